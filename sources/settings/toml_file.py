"""These functions read a TOML file as editors save it, and find the files that it names."""

import json
import os
import re
import tomllib
from io import BytesIO
from pathlib import Path
from typing import Any

from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.cells.encoding import detect_encoding

_WINDOWS_PATH = re.compile(r'''(\b(?:adsl|bds|path|templates)["']?[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"''')
# The keys of data.datasets are the user's own, so its paths are known by their place: its table, or its line.
_DATASETS = re.compile(
    r"^[ \t]*(?:\[[ \t]*data\.datasets[ \t]*\].*(?:\n(?![ \t]*\[).*)*|(?:data\.)?datasets[ \t]*[.=].*)", re.MULTILINE
)
_NOT_A_PATH = r"(?!(?:delimiter|query|sheet|table)\b)"
_DATASET_PATH = re.compile(rf"""((?:\b{_NOT_A_PATH}\w+|["'])[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*\.\w+)\"""")
# A string or a comment. One that is never closed ends with its line or with the file, and the parser says so.
_TEXT = re.compile(
    r'''"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|"(?:[^"\\\n]|\\[^\n])*"?|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*""",
    re.DOTALL,
)
_TEXT_OR_ODD_SPACE = re.compile(rf"({_TEXT.pattern})|[\xa0\u2000-\u200a\u202f\u3000]", re.DOTALL)
_OVERLONG_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{limits.KEY_PARTS}}}")


def read_toml(path: Path) -> tuple[dict[str, Any], bytes]:
    """Return the file's keys, and its bytes as they are."""

    def refuse(problem: str, remedy: str, place: str = "") -> InputError:
        return InputError([Finding(str(path), place, problem, remedy)])

    try:
        with path.open("rb") as file:
            content = file.read(limits.STUDY_FILE_BYTES + 1)
    except OSError as error:
        raise refuse(f"Cannot be read ({error.strerror}).", "Check the path.") from None
    if len(content) > limits.STUDY_FILE_BYTES:
        raise refuse(f"It is over the limit of {limits.STUDY_FILE_BYTES:,} bytes.", "Name a study file, not the data.")
    try:
        encoding = detect_encoding(path.name, BytesIO(content), None)
        text = content.decode(encoding)
    except (InputError, UnicodeError):
        raise refuse("It is not text in UTF-8, UTF-16 or Windows-1252.", "Save it as UTF-8.") from None
    text = re.sub("\r\n?", "\n", text)
    # Word puts in no-break spaces, which TOML allows only within a string or a comment.
    text = _TEXT_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    if line := _line_of_overlong_key(text):
        problem = f"A dotted key has more than {limits.KEY_PARTS} parts, which is the limit."
        raise refuse(problem, "Correct it; a key has a few parts, as in report.outputs.summary.title.", f"line {line}")
    text = _WINDOWS_PATH.sub(_path_as_typed, text)
    text = _DATASETS.sub(lambda datasets: _DATASET_PATH.sub(_path_as_typed, datasets.group()), text)
    try:
        return tomllib.loads(text), content
    except (ValueError, RecursionError) as error:
        remedy = 'Use plain quotation marks, ".' if re.search("[“”„]", text) else "Correct that line."
        raise refuse(f"Not valid TOML: {error}.", remedy) from None


def _line_of_overlong_key(text: str) -> int | None:
    """Return the number of the line of a key with too many parts, or None. A quoted part counts as one."""
    bare = _TEXT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)
    found = _OVERLONG_KEY.search(bare)
    return bare.count("\n", 0, found.start()) + 1 if found else None


def _path_as_typed(found: re.Match[str]) -> str:
    """Return the key and its path, with lone backslashes escaped. TOML would see a tab in "data\\trial.csv"."""
    key_and_equals, path = found.groups()
    without_escapes = re.sub(r"\\\\|\\u[0-9A-Fa-f]{4}", "", path)
    if "\\" not in without_escapes:  # it is written as TOML asks
        return found.group()
    return key_and_equals + json.dumps(path, ensure_ascii=False)


def resolve(folder: Path, path: str) -> Path:
    """Return the path that a study file in `folder` means, even if it was written on Windows."""
    parts = re.split(r"[\\/]", path)
    has_overlong_part = any(len(part.encode(errors="replace")) > 255 for part in parts)
    if "\0" in path or has_overlong_part:
        raise InputError([Finding("", "", f"{path[:60]!r} is not a possible path.", "Correct it.")])
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib raises for "~$book.xlsx")
