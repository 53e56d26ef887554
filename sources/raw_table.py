"""Every reader is given a `ReadRequest`, and returns a `RawTable` of cells as they are stored."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.numerics.progress import Work
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Form

# The columns that a study will surely read, for when there is no study file yet.
_ESSENTIAL = re.compile("subj|patient|^trt|^arm|treat|therapy|group|visit|^aval$|^base$|^paramcd$")

EXPORT_LESS = "Export only the parameters that the study analyses, with all their rows."


@dataclass(frozen=True)
class ReadRequest:
    """A request says which columns and parameters the study reads, and how its data are written."""

    name: str  # for messages
    form: Form = field(default_factory=Form)
    sheet: str | None = None  # of a workbook, or an object in an R file
    subject: str = "USUBJID"  # the column by which a header row is known
    columns: frozenset[str] | None = None  # the `match_key` of each that the study reads; None if that is not known
    parameter_column: str = ""
    parameters: frozenset[str | None] = frozenset()  # whose rows to keep; None is for the first one met
    value: str = "AVAL"
    baseline: str = "BASE"
    covariates: frozenset[str] = frozenset()  # by `match_key`
    visits: frozenset[str] = frozenset()  # likewise; in wide data, they are the columns of values
    # Columns that the study does not read are kept too, to explain faults by. With a pattern, only those it matches.
    others_kept: re.Pattern[str] | None = None
    qualifier: str = ""  # follows the name of its file or table, if another of the study's sources has that name too
    work: Work = field(default_factory=lambda: Work("", None), compare=False)  # the reader says how far it has got

    def reads(self, column: object) -> bool:
        return self.columns is None or match_key(column) in self.columns

    def keeps(self, column: str) -> bool:
        return self.others_kept is None or self.reads(column) or bool(self.others_kept.fullmatch(column))

    def needs(self, column: object) -> bool:
        """Return whether the study is sure to read the column, so that a flaw in it is a reason to refuse."""
        return bool(_ESSENTIAL.search(match_key(column))) if self.columns is None else self.reads(column)

    def measures(self, column: object) -> bool:
        """Return whether the study reads the column as numbers, and not as names or dates."""
        outcomes = map(match_key, (self.value, self.baseline, "CHG"))
        return match_key(column) in {*outcomes, *self.covariates, *self.visits}

    def refuse(self, problem: str, remedy: str = "Export it again.", place: str = "") -> InputError:
        return InputError([Finding(self.name, place, problem, remedy)])


Row = Sequence[Any]
ReadWarning = tuple[str, str, str]  # a warning's place, problem and remedy


@dataclass(frozen=True)
class FlawedCell:
    """This replaces a cell whose value cannot be known. It is refused only in a row and column that are read."""

    problem: str
    remedy: str
    place: str = ""  # if there is a better name for it than its row and column


@dataclass(frozen=True)
class RowBlock:
    """A block stands for many sound rows. Only their parameter has been parsed, since few are needed whole."""

    parameters: Sequence[object]  # the distinct cells of that column, in the order in which they first come
    codes: NDArray[np.integer]  # each row's position in `parameters`
    read: Callable[[NDArray[np.intp]], Any]  # parses those at the positions given, into rows or a chunk
    lines: int = 0  # that they take up in a text file

    def __len__(self) -> int:
        return len(self.codes)


def numbered(rows: Iterable[Any], first: int) -> Iterator[tuple[int, Any]]:
    """Yield each row with its number, and each block with the number of its first row."""
    for row in rows:
        yield first, row
        first += len(row) if isinstance(row, RowBlock) else 1


@dataclass(frozen=True)
class RawTable:
    """A raw table gives its rows one by one or in chunks, so that a large file is never in memory whole.

    Text that a reader could not decode is given as bytes, or with Python's "surrogateescape".
    """

    columns: Sequence[object]
    rows: Iterable[Row | RowBlock] = ()  # each as long as `columns`, or empty
    chunks: Iterable[pd.DataFrame | RowBlock] = ()  # their columns are taken by position
    labels: Mapping[str, str | None] = field(default_factory=dict)
    first_row: int = 1  # what the user's own tools call the first row of data
    usual_decimal: str = "."
    hidden_rows: Collection[int] = ()
    notes: list[str] = field(default_factory=list)  # these two may grow as the rows are read
    warnings: list[ReadWarning] = field(default_factory=list)

    # The rest is what the format declares, of columns by their upper-case names. It outranks any guess from the values.
    encoding: str | None = None
    decimal_points: Collection[str] = ()  # numbers that are written as text
    sas_days: Collection[str] = ()  # dates that are counted from 1960
    lengths: Mapping[str, int] = field(default_factory=dict)  # of SAS's numbers, in bytes
    no_zone: Collection[str] = ()  # instants that are given in UTC only because their own zone was not stored
