"""What a cell means, whatever format it came from: text, a name to match, or a number."""

import re
from collections.abc import Callable
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.trial import Floats

_WHOLE = re.compile(r"(-?\d+)\.0+")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"|\.[A-Z_]?|NA|N/A|#N/A|NAN|NULL|<NA>", re.IGNORECASE)


def each_distinct(column: pd.Series, convert: Callable[[Any], Any], dtype: type = object) -> pd.Series:
    """Convert each distinct value once. An empty cell is passed as ""."""
    codes, values = pd.factorize(column)
    # A float32 must stay one: widened first, 7.1 would read as 7.099999904632568.
    distinct = np.asarray(values) if column.dtype.kind == "f" else values.tolist()
    converted: NDArray[Any] = np.array([*map(convert, distinct), convert("")], dtype)
    return pd.Series(converted[codes], index=column.index, dtype=dtype)


def cell_text(value: object) -> str:
    """Without padding, and without the ".0" that storage as a number gives to 1503."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def match_key(value: object) -> str:
    """Equal for spellings of one name: 4, 4.0 and "04"; "Week 8" and " WEEK  8"."""
    text = cell_text(value)
    if _PLAIN_NUMBER.fullmatch(text) and len(text) < 16 and "e" not in text.lower():
        return repr(float(text))
    return " ".join(text.split()).casefold()


def stored_alike(value: object) -> str:
    """Equal for 7.1 and "7.10", which are one value in two formats, but not for "007" and "7"."""
    text = cell_text(value)
    return cell_text(float(text)) if "." in text and _PLAIN_NUMBER.fullmatch(text) else text


def natural_key(text: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts 2 before 10, and 0002 where 2 goes, so that padding cannot change the order of subjects."""
    parts = re.split(r"([0-9]+)", text)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)], text


def texts(column: pd.Series) -> pd.Series:
    return each_distinct(column, cell_text)


def names(column: pd.Series) -> pd.Series:
    """Text, with "" for each way of writing that there is none."""
    return each_distinct(column, lambda value: "" if is_missing(text := cell_text(value)) else text)


def _number(value: object) -> float:
    text = cell_text(value)
    if is_missing(text):
        return np.nan
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else np.inf


def numbers(column: pd.Series) -> pd.Series:
    """NaN for a missing value, and infinity for anything that is not a finite number."""
    if column.dtype == "float64":
        return column
    return each_distinct(column, _number, float)


def decimals(values: Floats, most: int = 8) -> int:
    """How many decimal places the values were recorded with."""
    values = values[np.isfinite(values)]
    exact = (d for d in range(most) if np.allclose(values, values.round(d), rtol=1e-12, atol=1e-11))
    return next(exact, most)
