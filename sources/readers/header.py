"""Where a table lies among the rows of a text file or a sheet: its header, and its width."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise

from rtbmi.schemas.spelling import PLAIN_NUMBER, cell_text
from rtbmi.sources.raw_table import Row
from rtbmi.sources.read_request import ReadRequest

TITLE_ROWS = 50  # that may stand above the header


def filled_width(row: Row) -> int:
    """The row's length without its trailing empty cells."""
    size = len(row)
    while size and (row[size - 1] is None or not cell_text(row[size - 1])):
        size -= 1
    return size


def find_header(rows: Sequence[Row], request: ReadRequest) -> tuple[int, bool]:
    """The header's position, and whether it has the subject column. If no row has, it is the first full one."""
    subject = request.subject.casefold()
    named = [
        position
        for position, row in enumerate(rows)
        if filled_width(row) > 1 and subject in (cell_text(cell).casefold() for cell in row)
    ]
    if named:  # a title may name the subject column too, but fewer of the others
        return max(named, key=lambda position: sum(map(request.needs, rows[position]))), True
    counts = [sum(cell is not None and bool(cell_text(cell)) for cell in row) for row in rows]
    return next((position for position, count in enumerate(counts) if count >= 0.8 * max(counts)), 0), False


def may_be_split(row: Row) -> bool:
    """Whether two cells of a comma-separated row could be the halves of a number with a decimal comma."""
    has_point = any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in row)
    return not has_point and any(re.fullmatch(r"-?\d+,\d+", f"{left},{right}") for left, right in pairwise(row))


def fit_to_header(
    request: ReadRequest, rows: Iterable[Row], header: Row, first_row: int, delimiter: str | None = None
) -> Iterator[Row]:
    """Rows as wide as the header's names. A sheet has no `delimiter`, and its rows may end early.

    Cells past the last name are dropped if they are a column with no name, but refused if a stray separator may have
    pushed them there, since the cells before them would then be in the wrong columns.
    """
    width, rows = filled_width(header), iter(rows)
    top = list(islice(rows, TITLE_ROWS))
    sizes = [size for size in map(filled_width, top) if size]
    is_usual = sum(size > width for size in sizes) > len(sizes) / 2
    last_column = {cell_text(row[width - 1]) for row in top if filled_width(row) == width > 0}

    def is_unnamed_column(row: Row) -> bool:
        if delimiter and len(row) != len(header):
            return False
        if is_usual:
            return not (delimiter == "," and may_be_split(row))
        extra = cell_text(row[filled_width(row) - 1])
        return not PLAIN_NUMBER.fullmatch(extra.replace(",", ".")) and extra not in last_column  # a remark

    for number, row in enumerate(chain(top, rows), first_row):
        if len(row) == width:
            yield row
        elif not (size := filled_width(row)):
            yield ()
        elif len(row) > width and (size <= width or is_unnamed_column(row)):
            yield row[:width]
        elif len(row) < width and not delimiter:
            yield [*row, *[None] * (width - len(row))]
        else:
            problem = f"It has {size if size > width else len(row)} cells, and the header has {width}."
            if size > width:
                remedy = (
                    "If a separator has split a value, as a decimal comma does, export it again with values quoted. "
                    "Only if every cell is under its right heading, give the last column a name."
                )
            else:
                remedy = "If the file is cut short, export it again; if this is a note, remove it."
            raise request.refuse(problem, remedy, f"row {number}")
