"""These functions find a table among the rows of a text file or a sheet: its header, and its width."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any

from rtbmi.schemas.spelling import PLAIN_NUMBER, cell_text
from rtbmi.sources.cells.column_types import readable_text
from rtbmi.sources.raw_table import ReadRequest, Row, RowBlock, numbered

TITLE_ROWS = 50  # that may stand above the header


def filled_width(row: Row) -> int:
    """Return the row's length without its trailing empty cells."""
    size = len(row)
    while size and (row[size - 1] is None or not cell_text(row[size - 1])):
        size -= 1
    return size


def column_names(header: Row) -> list[str]:
    return ["" if column is None else readable_text(column).upper() for column in header]


def parameter_position(request: ReadRequest, header: Row) -> int | None:
    """Return the position of the first column that has the parameter column's name, or None."""
    names, name = column_names(header), request.parameter_column.upper()
    return names.index(name) if name and name in names else None


def find_header(rows: Sequence[Row], request: ReadRequest) -> tuple[int, bool]:
    """Return the header's position, and whether it has the subject column. Else it is the first nearly full row."""
    subject = request.subject.casefold()
    with_subject = []
    for position, row in enumerate(rows):
        names = (cell_text(cell).casefold() for cell in row)
        if filled_width(row) > 1 and subject in names:
            with_subject.append(position)
    if with_subject:  # a title may name the subject column too, but fewer of the others
        return max(with_subject, key=lambda position: sum(map(request.needs, rows[position]))), True

    counts = [sum(1 for cell in row if cell is not None and cell_text(cell)) for row in rows]
    nearly_full = 0.8 * max(counts, default=0)
    return next((position for position, count in enumerate(counts) if count >= nearly_full), 0), False


def may_be_split(row: Row) -> bool:
    """Return whether two cells of a comma-separated row could be the halves of a number with a decimal comma."""
    has_point = any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in row)
    return not has_point and any(re.fullmatch(r"-?\d+,\d+", f"{left},{right}") for left, right in pairwise(row))


def fit_to_header(
    request: ReadRequest, rows: Iterable[Any], header: Row, first_row: int, delimiter: str | None = None
) -> Iterator[Any]:
    """Yield the rows, each as wide as the header's names. A sheet has no `delimiter`, and its rows may end early.

    Cells past the last name are dropped if they are a column with no name, but refused if a stray separator may have
    pushed them there, since the cells before them would then be in the wrong columns. After the first `TITLE_ROWS` rows
    there may be blocks, which fit already.
    """
    width = filled_width(header)
    rows = iter(rows)
    top = list(islice(rows, TITLE_ROWS))
    sizes = [size for size in map(filled_width, top) if size]
    most_are_wider = sum(size > width for size in sizes) > len(sizes) / 2
    last_column = {cell_text(row[width - 1]) for row in top if width and filled_width(row) == width}

    def is_unnamed_column(row: Row) -> bool:
        if delimiter and len(row) != len(header):
            return False
        if most_are_wider:
            return not (delimiter == "," and may_be_split(row))
        # On a few rows it may be a remark, but not if it could have been pushed out of the last column.
        extra = cell_text(row[filled_width(row) - 1])
        is_number = PLAIN_NUMBER.fullmatch(extra.replace(",", "."))
        return not is_number and extra not in last_column

    for number, row in numbered(chain(top, rows), first_row):
        if len(row) == width or isinstance(row, RowBlock):
            yield row
            continue
        size = filled_width(row)
        if not size:
            yield ()
        elif len(row) > width and (size <= width or is_unnamed_column(row)):
            yield row[:width]
        elif len(row) < width and not delimiter:
            yield [*row, *[None] * (width - len(row))]
        elif size > width:
            remedy = (
                "If a separator has split a value, as a decimal comma does, export it again with values quoted. "
                "Only if every cell is under its right heading, give the last column a name."
            )
            raise request.refuse(f"It has {size} cells, and the header has {width}.", remedy, f"row {number}")
        else:
            remedy = "If the file is cut short, export it again; if this is a note, remove it."
            raise request.refuse(f"It has {len(row)} cells, and the header has {width}.", remedy, f"row {number}")
