"""What the manual needs beyond Sphinx: its navigation, pages of source code, and mathematics with no script."""

import re
import shutil
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import ClassVar

from docutils import nodes
from math_core import LatexError, LatexToMathML
from pygments.lexer import RegexLexer, bygroups
from pygments.token import Generic, Text
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

LOGGER = logging.getLogger(__name__)
MATHML = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
LEXERS = {".py": "python", ".toml": "toml", ".R": "r", ".css": "css", ".txt": "text", "": "text"}


class Console(RegexLexer):
    """Commands and their output. Pygments' own lexer would take a line of output that starts with # for a command."""

    tokens: ClassVar = {"root": [(r"(\$ )(.*\n)", bygroups(Generic.Prompt, Generic.Strong)), (r".*\n", Text)]}


def add_navigation(app: Sphinx, page: str, text: list[str]) -> None:
    """Append Sphinx's tables of contents to the first page, so that the README itself stays plain Markdown."""
    if page == app.config.root_doc:
        for group, pages in app.config.navigation.items():
            text[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {group}", *pages, "```", ""])


def refuse_anchors_in_files(app: Sphinx, page: str, text: list[str]) -> None:
    """Warn of a link such as `impute.py#L40`. Nothing could tell when its line had moved."""
    for target in re.findall(r"\]\(([^):#\s]+(?<!\.md)#[^)]*)\)", text[0]):
        LOGGER.warning("Only a page has anchors, so link to the whole file: %s", target, location=page)


def link_to_sources(app: Sphinx, doctree: nodes.document) -> None:
    """Point each link to a source file or folder at a page that shows it.

    Sphinx deals with every other link. It offers a file such as a PDF for download, and warns if there is no file.
    """
    page, checkout = app.env.docname, Path(app.srcdir)
    for link in [*doctree.findall(addnodes.download_reference), *doctree.findall(addnodes.pending_xref)]:
        if link["refdomain"] == "doc" or not link["reftarget"]:
            continue
        path = ((checkout / page).parent / link["reftarget"]).resolve()
        if not path.is_relative_to(checkout):
            LOGGER.warning("The link leads out of the repository: %s", link["reftarget"], location=link)
        elif path.is_dir() or (path.is_file() and path.suffix in LEXERS):
            name = path.relative_to(checkout).as_posix()
            app.env.metadata[page].setdefault("sources", []).append(name)
            address = app.builder.get_relative_uri(page, f"source/{name}") + anchor_of(link.astext(), path)
            link.replace_self(nodes.reference("", "", *link[0].children, refuri=address, internal=True))


def anchor_of(name: str, path: Path) -> str:
    """Return the anchor of the line that defines a function, class or constant, or "" if the file has no such line."""
    lines = path.read_text("utf-8").splitlines() if path.suffix == ".py" else []
    definition = re.compile(rf"\s*(def|class) {re.escape(name)}\b|{re.escape(name)}(:| =)")
    return next((f"#line-{number}" for number, line in enumerate(lines, 1) if definition.match(line)), "")


def source_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield a page for each linked file, with its highlighted code, and for each linked folder, with its files."""
    checkout = Path(app.srcdir)
    linked = {checkout / name for page in app.env.metadata.values() for name in page.get("sources", [])}
    folders = {path: files_to_show(path) for path in linked if path.is_dir()}
    for path in sorted(linked.union(*folders.values())):
        name = path.relative_to(checkout).as_posix()
        if path in folders:
            files = (escape(file.relative_to(path).as_posix()) for file in folders[path])
            body = "".join(f'<p><a href="{escape(path.name)}/{file}.html">{file}</a></p>' for file in files)
        else:
            code, lexer = path.read_text("utf-8"), LEXERS[path.suffix]
            body = app.builder.highlighter.highlight_block(code, lexer, force=True, linenos="inline", linespans="line")
        yield f"source/{name}", {"title": escape(name), "body": f"<h1>{escape(name)}</h1>{body}"}, "page.html"


def files_to_show(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.suffix in LEXERS)


def write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write a formula as MathML, which a browser draws by itself. A formula that does not parse is a warning."""
    is_displayed = isinstance(node, nodes.math_block)
    latex = node.astext().strip("`")  # GitHub also allows $`x`$
    try:
        mathml = MATHML.convert_with_local_state(latex, displaystyle=is_displayed)
    except LatexError as error:
        LOGGER.warning("The formula %s cannot be read: %s", latex, error, location=node)
    else:
        writer.body.append(f'<div class="formula">{mathml}</div>' if is_displayed else mathml)
    raise nodes.SkipNode


def write_index(app: Sphinx, error: Exception | None) -> None:
    """Copy the first page to index.html, where a reader or a web server looks for it."""
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.add_lexer("console", Console)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_navigation)
    app.connect("source-read", refuse_anchors_in_files)
    app.connect("doctree-read", link_to_sources, priority=400)  # before Sphinx collects the files to download
    app.connect("html-collect-pages", source_pages)
    app.connect("build-finished", write_index)
