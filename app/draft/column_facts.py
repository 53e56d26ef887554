"""What a column's name and cells show, for the guesses to go by.

Patterns are for a whole name, less its punctuation, and come with the likeliest first.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table, Tables

WRITTEN_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{1,2}[/.-]?(\d{1,2}[/.-]|[A-Za-z]{3}-?)\d{4}")


def name_rank(name: str, patterns: Sequence[str]) -> int:
    """The position of the first pattern that the name fits; the number of patterns if it fits none."""
    bare = bare_name(name)
    for position, pattern in enumerate(patterns):
        if re.fullmatch(pattern, bare):
            return position
    return len(patterns)


def name_fits(name: str, patterns: Sequence[str]) -> bool:
    return name_rank(name, patterns) < len(patterns)


def columns_named(table: Table, patterns: Sequence[str]) -> list[str]:
    """The columns that fit a pattern, the likeliest first."""
    fitting = [str(column) for column in table.frame.columns if name_fits(column, patterns)]
    return sorted(fitting, key=lambda column: name_rank(column, patterns))


def levels(table: Table, column: str) -> list[str]:
    """Its distinct values, in order of their first row."""
    distinct = names(table.cells(column).drop_duplicates()).unique()
    return [level for level in distinct if level]


def home_of(tables: Tables, column: str) -> Table | None:
    if tables.adsl and tables.adsl.has(column):
        return tables.adsl
    return tables.bds if tables.bds.has(column) else None


def sorted_levels(tables: Tables, column: str) -> list[str]:
    """Empty if neither table has the column."""
    table = home_of(tables, column)
    return sorted(levels(table, column), key=natural_key) if table else []


def numbers_in(table: Table, column: str) -> pd.Series | None:
    """None unless the column is mostly numbers, and not all the same."""
    if not table.has(column):
        return None
    cells = table.cells(column)
    sample = cells.dropna().drop_duplicates()[:50]
    if not np.isfinite(table.numbers(sample)).any():
        return None
    values = table.numbers(cells)
    finite = values.where(np.isfinite(values))
    mostly_numbers = finite.count() >= 0.8 * values.count()
    return finite if mostly_numbers and finite.nunique() > 1 else None


def holds_dates(table: Table, column: str) -> bool:
    sample = names(table.cells(column).dropna()[:5])
    return any(WRITTEN_DATE.match(text) for text in sample)


def share_varying(values: pd.Series, ids: pd.Series) -> float:
    """The share of subjects who have more than one of the values."""
    distinct_in_subject = values.groupby(ids).nunique()
    return float((distinct_in_subject > 1).mean())
