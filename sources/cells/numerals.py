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


def _number_pattern(mark: str, separators: str) -> re.Pattern[str]:
    """A number with that decimal mark, and with at most one of the `separators` between its thousands."""
    ways_to_group = [r"\d+"]  # 1234567
    for separator in separators:
        ways_to_group.append(rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+")  # 1,234,567
    if mark == ".":
        ways_to_group.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # 12,34,567, as in India
    whole = "|".join(ways_to_group)
    whole_and_fraction = rf"(?:{whole})(?:[{mark}]\d*)?"  # 7, 7. or 7.82
    fraction_alone = rf"[{mark}]\d+"  # .82
    exponent = r"[eE][+-]?\d{1,3}"
    return re.compile(rf"[+-]?(?:{whole_and_fraction}|{fraction_alone})(?:{exponent})?", re.ASCII)


FORMS = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}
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
    if mark == UNDECIDED and ("." in text or "," in text):
        return np.inf
    if not FORMS[mark or "."].fullmatch(text):
        return np.inf
    separators = "[. ']" if mark == "," else "[, ']"
    ungrouped = re.sub(separators, "", text)
    return float(ungrouped.replace(",", "."))


def numbers(column: pd.Series, mark: str = ".") -> pd.Series:
    """NaN for a missing value, and infinity for anything that is not a finite number."""
    values = column if column.dtype == "float64" else each_distinct(column, lambda value: number(value, mark), float)
    is_too_large = np.abs(values.to_numpy()) > MAGNITUDE
    return values.mask(is_too_large, np.inf) if is_too_large.any() else values
