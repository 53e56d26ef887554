"""Numbers written as text, with a decimal point or comma and perhaps thousands separators."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from rtbmi.schemas.limits import MAGNITUDE
from rtbmi.schemas.spelling import cell_text
from rtbmi.sources.cells import each_distinct, is_missing

UNDECIDED = ""  # a decimal mark: "1,234" could be either, so no text with a point or comma is read


def _form(mark: str, separators: str) -> re.Pattern[str]:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{s}]\d{{3}})+" for s in separators)
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"(?:\d+|{grouped}{lakhs})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?", re.ASCII)


_FORMS = {".": _form(".", ", '"), ",": _form(",", ". '")}
_TYPESET = str.maketrans("−’", "-'")


def _plain(value: object) -> str:
    # Not cell_text, which would make "1.000" a 1 before it is known whether the point is decimal.
    text = value.strip() if isinstance(value, str) else cell_text(value)
    if text.isascii():
        return text
    # Only width and spacing are folded, since "10²" is not 102.
    folded = (unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in text)
    return "".join(folded).translate(_TYPESET)


def _number(value: object, mark: str) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(str(value))  # by its shortest digits, so that a float32's 7.1 is 7.1
    text = _plain(value)
    if is_missing(text):
        return np.nan
    if not _FORMS[mark or "."].fullmatch(text) or (mark == UNDECIDED and re.search("[.,]", text)):
        return np.inf
    return float(re.sub("[. ']" if mark == "," else "[, ']", "", text).replace(",", "."))


def numbers(column: pd.Series, mark: str = ".") -> pd.Series:
    """NaN for a missing value, and infinity for anything that is not a finite number."""
    values = column if column.dtype == "float64" else each_distinct(column, lambda value: _number(value, mark), float)
    return values.mask(values.abs() > MAGNITUDE, np.inf) if (np.abs(values.to_numpy()) > MAGNITUDE).any() else values


def _evidence(values: Iterable[object]) -> tuple[int, int, str] | None:
    """How many values can only have a decimal point, how many only a comma, and the marks in the others.

    None for a column that is mostly not numbers.
    """
    points, commas, unclear, words = 0, 0, set[str](), 0
    for count, value in enumerate(values, 1):
        text = _plain(value)
        as_point, as_comma = (bool(_FORMS[mark].fullmatch(text)) for mark in ".,")
        points, commas = points + (as_point and not as_comma), commas + (as_comma and not as_point)
        unclear |= set(text) & set(".,") if as_point and as_comma else set()
        words += not (as_point or as_comma or is_missing(text))
        if count == 200 and words > 100:
            return None
        if count >= 5000 and points + commas:
            break
    return points, commas, "".join(sorted(unclear))


def decimal_marks(frame: pd.DataFrame, setting: str | None, usual: str) -> Mapping[str, str]:
    """For each column of text whose mark is not the point.

    A column's own values decide; failing that, the other columns', if they agree; failing that, `usual`, but
    only for values that have that mark.
    """
    text = {str(name): column.dropna().unique() for name, column in frame.items() if column.dtype.kind == "O"}
    text = {
        name: values for name, values in text.items() if not any(isinstance(value, float) for value in values[:5000])
    }
    if setting:
        return dict.fromkeys(text if setting == "," else (), setting)
    found = {name: evidence for name, values in text.items() if (evidence := _evidence(values))}
    sure = {name: "," if commas > points else "." for name, (points, commas, _) in found.items() if points or commas}
    others = set(sure.values())
    marks = {
        name: sure.get(name) or (min(others) if len(others) == 1 else usual if unclear == usual else UNDECIDED)
        for name, (_, _, unclear) in found.items()
        if name in sure or unclear
    }
    return {name: mark for name, mark in marks.items() if mark != "."}
