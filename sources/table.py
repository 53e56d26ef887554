"""A `Table` is a dataset as it was read: the rows that the study needs, and a count of the others."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.schemas.findings import Finding
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.cells import dates, numbers
from rtbmi.sources.cells.text import distinct_cells, stored_alike
from rtbmi.sources.raw_table import ReadWarning


def on_rows(column: pd.Series, rows: pd.Index) -> pd.Series:
    """Return the column's cells on these rows. They are often all its rows, which then need not be looked up."""
    return column if rows.equals(column.index) else column.loc[rows]


def rows_marked(frame: pd.DataFrame, marked: NDArray[np.bool_]) -> pd.DataFrame:
    """Return the frame's rows that are marked. They are often all its rows, which then need not be copied."""
    return frame if marked.all() else frame[marked]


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
    unread: tuple[str, ...] = ()  # the names of other columns, which a blinded study does not read, for messages

    def has(self, column: str) -> bool:
        return column.upper() in self.frame.columns

    def column_named(self, column: str) -> str:
        """Return the words with which an output cites this column as its source."""
        return f"{self.name}, column {column.upper()}"

    def cells(self, column: str, rows: pd.Index | None = None) -> pd.Series:
        whole = self.frame[column.upper()]
        return whole if rows is None else on_rows(whole, rows)

    def numbers(self, cells: pd.Series) -> pd.Series:
        """Return some cells of one column as numbers: NaN where one is missing, and infinity where it is no number."""
        return numbers.numbers(cells, self.decimal_marks.get(str(cells.name), "."))

    def days(self, cells: pd.Series) -> pd.Series:
        """Return some cells of one column as SAS's days: NaN where one is missing, and infinity if it is no date."""
        name = str(cells.name)
        if name not in self._days_by_column:
            # The whole column may show the order of day and month where these cells do not.
            order = self.date_order or dates.order_shown(distinct_cells(self.frame[name]))
            self._days_by_column[name] = dates.days(self.frame[name], order, from_sas=name in self.sas_days)
        return on_rows(self._days_by_column[name], cells.index).copy(deep=False)

    @cached_property
    def _days_by_column(self) -> dict[str, pd.Series]:
        """Return the columns that `days` has read so far. Dates are slow to read, and many steps ask for them."""
        return {}


@dataclass(frozen=True)
class Tables:
    """These are the tables that one analysis reads."""

    bds: Table
    adsl: Table | None = None


@dataclass(frozen=True)
class StudyTables:
    by_role: dict[str, Table]  # the datasets in order of first use, then ADSL if there is one
    findings: tuple[Finding, ...] = ()  # of data that no analysis uses
    bds_stands_alone: bool = False  # it is a frame that was given without an ADSL, and the study's is not for it

    @property
    def bds(self) -> Table:
        return self.by_role["bds"]

    @property
    def adsl(self) -> Table | None:
        return self.by_role.get("adsl")

    @property
    def names(self) -> list[str]:
        return [table.name for table in self.by_role.values()]

    def of(self, dataset: str | None) -> Tables:
        """Return the tables of an analysis that has this `dataset` key."""
        stands_alone = dataset is None and self.bds_stands_alone
        return Tables(self.by_role[role_of(dataset)], None if stands_alone else self.adsl)


@dataclass(frozen=True)
class Origin:
    source: str
    sha256: str  # of the file, or of the rows kept from a database
    ends_line: bool = False  # a text file's last line is finished


def content_hash(frame: pd.DataFrame) -> str:
    """Return a SHA-256 that depends neither on the order of rows and columns, nor on how numbers were stored."""
    digest = hashlib.sha256()
    # A column is hashed as its distinct texts in sorted order, and each cell as its rank among them.
    ranks_by_column = []
    for name in sorted(frame.columns):
        codes, values = pd.factorize(frame[name])
        texts = [stored_alike(value) for value in values.tolist()]
        texts.append("")  # for an empty cell, whose code is -1
        sorted_texts, rank_of_code = np.unique(np.array(texts, object), return_inverse=True)
        digest.update(json.dumps([name, sorted_texts.tolist()]).encode())
        ranks_by_column.append(rank_of_code.astype("<i4")[codes])
    row_order = np.lexsort(ranks_by_column) if ranks_by_column else np.arange(0)
    for ranks in ranks_by_column:
        digest.update(ranks[row_order].tobytes())
    return digest.hexdigest()
