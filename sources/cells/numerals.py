"""Numbers written as text, with a decimal point or comma and perhaps thousands separators."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from rtbmi.schemas.limits import MAGNITUDE
from rtbmi.schemas.spelling import cell_text
from rtbmi.sources.cells.text import each_distinct, is_missing

UNDECIDED = ""  # a decimal mark: "1,234" could be either, so no text with a point or comma is read


def _form(mark: str, separators: str) -> re.Pattern[str]:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{s}]\d{{3}})+" for s in separators)
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"(?:\d+|{grouped}{lakhs})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?", re.ASCII)


FORMS = {".": _form(".", ", '"), ",": _form(",", ". '")}
_TYPESET = str.maketrans("−’", "-'")


def plain_text(value: object) -> str:
    # Not cell_text, which would make "1.000" a 1 before it is known whether the point is decimal.
    text = value.strip() if isinstance(value, str) else cell_text(value)
    if text.isascii():
        return text
    # Only width and spacing are folded, since "10²" is not 102.
    folded = (unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in text)
    return "".join(folded).translate(_TYPESET)


def number(value: object, mark: str) -> float:
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(str(value))  # by its shortest digits, so that a float32's 7.1 is 7.1
    text = plain_text(value)
    if is_missing(text):
        return np.nan
    if not FORMS[mark or "."].fullmatch(text) or (mark == UNDECIDED and re.search("[.,]", text)):
        return np.inf
    return float(re.sub("[. ']" if mark == "," else "[, ']", "", text).replace(",", "."))


def numbers(column: pd.Series, mark: str = ".") -> pd.Series:
    """NaN for a missing value, and infinity for anything that is not a finite number."""
    values = column if column.dtype == "float64" else each_distinct(column, lambda value: number(value, mark), float)
    return values.mask(values.abs() > MAGNITUDE, np.inf) if (np.abs(values.to_numpy()) > MAGNITUDE).any() else values
