"""A dataset as it was read: the rows that the study needs, and a count of the others."""

import hashlib
import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rtbmi.sources.cells import dates, numerals
from rtbmi.sources.cells.text import stored_alike
from rtbmi.sources.raw_table import ReadWarning


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame  # indexed by row number; column names are in upper case
    rows_read: int
    parameters: dict[str, int]  # rows of each, kept or not; empty without a parameter column
    labels: dict[str, str]
    repeated: tuple[str, ...] = ()  # names that more than one column has
    decimal_marks: dict[str, str] = field(default_factory=dict)  # where it is not the point
    date_order: str | None = None
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    warnings: tuple[ReadWarning, ...] = ()  # what may have been read wrongly
    sas_days: tuple[str, ...] = ()  # columns that are declared to be SAS's dates

    def has(self, column: str) -> bool:
        return column.upper() in self.frame.columns

    def cells(self, column: str, rows: pd.Index | None = None) -> pd.Series:
        whole = self.frame[column.upper()]
        return whole if rows is None or rows.equals(whole.index) else whole.loc[rows]

    def numbers(self, cells: pd.Series) -> pd.Series:
        """From some cells of one column, as are `days`."""
        return numerals.numbers(cells, self.decimal_marks.get(str(cells.name), "."))

    def days(self, cells: pd.Series) -> pd.Series:
        order = self.date_order or dates.order_shown(self.frame[cells.name].dropna().unique())
        return dates.days(cells, order, cells.name in self.sas_days)


def content_hash(frame: pd.DataFrame) -> str:
    """The same whatever the order of rows and columns, and whether numbers were stored as numbers or as text."""
    digest, ranks = hashlib.sha256(), []
    for name in sorted(frame.columns):
        codes, values = pd.factorize(frame[name])
        distinct, rank = np.unique(np.array([*map(stored_alike, values.tolist()), ""], object), return_inverse=True)
        digest.update(json.dumps([name, distinct.tolist()]).encode())
        ranks.append(rank.astype("<i4")[codes])
    order = np.lexsort(ranks) if ranks else np.arange(0)
    for rank in ranks:
        digest.update(rank[order].tobytes())
    return digest.hexdigest()
