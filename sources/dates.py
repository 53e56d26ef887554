"""Dates, as days since 1 January 1960, which is how SAS counts."""

from datetime import date

import numpy as np
import pandas as pd

from rtbmi.schemas.spelling import cell_text
from rtbmi.sources.cells import each_distinct, is_missing

EPOCH = date(1960, 1, 1)


def _day(value: object) -> float:
    text = cell_text(value)
    if is_missing(text):
        return np.nan
    try:
        return float((date.fromisoformat(text[:10]) - EPOCH).days)
    except ValueError:
        return np.inf


def days(column: pd.Series) -> pd.Series:
    """NaN for a missing date, and infinity for anything that is not one."""
    return each_distinct(column, _day, float)
