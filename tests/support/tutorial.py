"""Follow docs/tutorial.md as a reader would. Run this file to put the product's output and pictures into the manual.

In a `console` block, a line that starts with `$ ` is a command, and the lines after it are its output. Any other
block is a file if its first line is `# NAME`, or the end of one if that line is `# Added to NAME`.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pdfplumber
from PIL.Image import Quantize
from PIL.PngImagePlugin import PngInfo

from manual import DOCS

TUTORIAL = DOCS / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"# (Added to )?(\S+\.\w+)\n")
PROGRESS = re.compile(r"\[ *[\d.]+ s\] ")
WIDTH = 120  # at which a long line is wrapped, as on a terminal
END = "<end of output>"

# Each picture is a page of a report: the run folder's parent, which run of those there, and words on that page alone.
REPORT_PAGES = {
    "first-page.png": ("rtbmi-demo/reports", 0, "Primary result"),  # the README's
    "tutorial/first-page.png": ("tutorial/reports", 0, "Primary result"),
    "tutorial/primary-table.png": ("tutorial/reports", 0, "Imputed at Week 26"),
    "tutorial/first-page-with-sensitivity.png": ("tutorial/reports", 1, "Primary result"),
}


def commands_in(block):
    return re.findall(r"^\$ (.*)", block, re.MULTILINE)


def as_script(page):
    """The page's steps for one shell, which prints END after each command."""
    lines = []
    for language, block in BLOCK.findall(page):
        if language == "console":
            lines += [f"{command}\necho '{END}'" for command in commands_in(block)]
        elif file := FILE.match(block):
            text, redirect = (f"\n{block}", ">>") if file[1] else (block, ">")
            lines.append(f"printf %s {shlex.quote(text)} {redirect} {file[2]}")
    return "\n".join(lines)


def follow(page, folder, variables):
    """Carry out the page's steps in the folder, and return the page with the output that they gave."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {**os.environ, **variables, "PATH": path, "RTBMI_HOME": str(folder / "cache"), "PYTHONUTF8": "1"}
    env = {name: value for name, value in env.items() if name not in ("COLUMNS", "FORCE_COLOR")}
    script = f"exec 2>&1\n{as_script(page)}"
    shell = subprocess.run(["bash", "-euc", script], cwd=folder, env=env, capture_output=True, encoding="utf-8")
    assert shell.returncode == 0, shell.stdout
    outputs = iter(shell.stdout.replace(str(folder.resolve()), "/trials").split(f"{END}\n"))

    def with_output(match):
        if match[1] != "console":
            return match[0]
        lines = [line for command in commands_in(match[2]) for line in (f"$ {command}", *next(outputs).splitlines())]
        shown = "\n".join(textwrap.fill(line, WIDTH) for line in lines if not PROGRESS.match(line))
        return f"```console\n{shown.rstrip()}\n```"

    return BLOCK.sub(with_output, page)


def without_run_names(text):
    """A run's name and start, which are a time and a hash, differ each time."""
    return re.sub(r"\d{8}T\d{6}Z-[0-9a-f]{6}|\d{4}-\d\d-\d\d \d\d:\d\d UTC", "RUN", text)


def report_page(folder, picture):
    """Return the text of the page that a picture shows, and the image of it above the page's number."""
    parent, run, words = REPORT_PAGES[picture]
    with pdfplumber.open(sorted((folder / parent).glob("*/report.pdf"))[run]) as report:
        page = next(page for page in report.pages if words in page.extract_text())
        page = page.crop((0, 0, page.width, page.search(r"Page \d+ of \d+")[-1]["top"] - 1))
        bottom = max(character["bottom"] for character in page.chars)
        image = page.crop((40, 40, page.width - 40, min(bottom + 12, page.height))).to_image(130, antialias=True)
        return page.extract_text(), image.original


def figures_in(page):
    """The names of the SVG files that the page shows, which its own program saves."""
    return re.findall(r"\]\(tutorial/([\w-]+\.svg)\)", page)


def refresh():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        page = follow(TUTORIAL.read_text("utf-8"), folder, {})
        TUTORIAL.write_text(page, "utf-8")
        for figure in figures_in(page):
            shutil.copy(folder / "tutorial" / figure, DOCS / "tutorial")
        for picture in REPORT_PAGES:
            text, image = report_page(folder, picture)
            notes = PngInfo()
            notes.add_itxt("Description", text)  # what the test compares, since pixels depend on the libraries
            image.quantize(method=Quantize.FASTOCTREE).save(DOCS / picture, pnginfo=notes, optimize=True)


if __name__ == "__main__":
    refresh()
