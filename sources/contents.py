"""What every reader is asked for, and what it gives."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import cell_text
from rtbmi.schemas.study import Form

TITLE_ROWS = 50  # that may stand above the header

Row = Sequence[Any]


@dataclass(frozen=True)
class Request:
    name: str  # for messages
    form: Form = field(default_factory=Form)
    sheet: str | None = None
    subject: str = "USUBJID"  # the column by which a header row is known
    columns: frozenset[str] | None = None  # the `match_key` of each that the study reads; None if that is not known
    parameter_column: str = ""
    parameters: frozenset[str | None] = frozenset()  # whose rows to keep; None is for the first one met

    def refuse(self, problem: str, remedy: str = "Export it again.", place: str = "") -> InputError:
        return InputError([Finding(self.name, place, problem, remedy)])


@dataclass(frozen=True)
class Contents:
    """Rows one by one or in chunks, so that a large file is never in memory whole."""

    columns: Sequence[object]
    rows: Iterable[Row] = ()  # each as long as `columns`, or empty
    chunks: Iterable[pd.DataFrame] = ()  # their columns are taken by position
    labels: Mapping[str, str | None] = field(default_factory=dict)
    first_row: int = 1  # what the user's own tools call the first row of data
    usual_decimal: str = "."
    notes: list[str] = field(default_factory=list)  # may grow as the rows are read


def filled(row: Row) -> int:
    """The row's length without its trailing empty cells."""
    size = len(row)
    while size and (row[size - 1] is None or not cell_text(row[size - 1])):
        size -= 1
    return size


def find_header(rows: Sequence[Row], subject: str) -> tuple[int, bool]:
    """The header's position, and whether it has the subject column. If no row has, it is the first full one."""
    for position, row in enumerate(rows):
        if filled(row) > 1 and subject.casefold() in (cell_text(cell).casefold() for cell in row):
            return position, True
    counts = [sum(cell is not None and bool(cell_text(cell)) for cell in row) for row in rows]
    return next((position for position, count in enumerate(counts) if count >= 0.8 * max(counts)), 0), False


def squared(request: Request, rows: Iterable[Row], width: int, first_row: int, pad: bool = False) -> Iterator[Row]:
    """Rows of the header's width. Empty cells beyond it are dropped; anything else out of line is refused."""
    for number, row in enumerate(rows, first_row):
        if len(row) == width:
            yield row
        elif not (size := filled(row)):
            yield ()
        elif size <= width and (pad or len(row) > width):
            yield [*row[:width], *[None] * (width - len(row))]
        else:
            problem = f"It has {size if size > width else len(row)} cells, and the header has {width}."
            if size > width:
                remedy = "Name every column, and quote any value that holds the separator, such as a decimal comma."
            else:
                remedy = "If the file is cut short, export it again; if this is a note, remove it."
            raise request.refuse(problem, remedy, f"row {number}")
