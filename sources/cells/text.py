"""These functions read cells as text, whatever format they came from."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.trial import Floats
from rtbmi.schemas.spelling import PLAIN_NUMBER, cell_text

_MISSING = re.compile(r"|\.[A-Z_]?|NA|N/A|#N/A|#NV|NAN|NULL|<NA>|\\N", re.IGNORECASE)


def each_distinct(column: pd.Series, convert: Callable[[Any], Any], dtype: type = object) -> pd.Series:
    """Return the column converted, with one call for each distinct value. An empty cell is passed as ""."""
    cells: Any = column.values if column.dtype in (object, "str") else column  # text is quicker as a bare array
    codes, values = pd.factorize(cells)
    # A float32 must stay one: widened first, 7.1 would read as 7.099999904632568.
    distinct = np.asarray(values) if column.dtype.kind == "f" else values.tolist()
    # An empty cell's code is -1, which picks the last of these.
    converted: NDArray[Any] = np.array([*map(convert, distinct), convert("")], dtype)
    return pd.Series(converted[codes], index=column.index, dtype=dtype, copy=False)


def distinct_cells(column: pd.Series) -> Any:
    """Return an array of the column's distinct values, less the empty one, in the order in which they first appear."""
    distinct = column.unique()
    is_empty = pd.isna(distinct)
    return distinct[~is_empty] if is_empty.any() else distinct


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def stored_alike(value: object) -> str:
    """Return text that is equal for 7.1 and "7.10", which are one value in two formats, but not for "007" and "7"."""
    text = cell_text(value)
    if "." in text and PLAIN_NUMBER.fullmatch(text):
        return cell_text(float(text))
    return text


def texts(column: pd.Series) -> pd.Series:
    return each_distinct(column, cell_text)


def names(column: pd.Series) -> pd.Series:
    """Return the cells as text, with "" for each way of writing a missing value."""

    def name(value: object) -> str:
        text = cell_text(value)
        return "" if is_missing(text) else text

    return each_distinct(column, name)


def decimals(values: Floats, most: int = 8) -> int:
    """Return the number of decimal places with which the values were recorded."""
    values = values[np.isfinite(values)]
    for places in range(most):
        rounded = values.round(places)
        if (np.abs(values - rounded) <= 1e-11 + 1e-12 * np.abs(rounded)).all():
            return places
    return most
