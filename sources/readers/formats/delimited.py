"""`read_delimited` reads text with commas, semicolons, tabs, pipes or spaces between its cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from statistics import mode
from typing import BinaryIO, NamedTuple

from rtbmi.schemas import limits
from rtbmi.sources.cells.encoding import marked_encoding
from rtbmi.sources.cells.numbers import UNDECIDED
from rtbmi.sources.raw_table import RawTable, ReadRequest, Row
from rtbmi.sources.readers.counting import counted
from rtbmi.sources.readers.header import (
    TITLE_ROWS,
    filled_width,
    find_header,
    fit_to_header,
    may_be_split,
    parameter_position,
)
from rtbmi.sources.readers.sieves import Dialect, TextBlocks, sift_csv

# The module's own limit would refuse a long comment. Lines have a limit of their own.
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))


def _cells(line: str, delimiter: str, padded: bool = True) -> list[str]:
    return next(csv.reader([line[:100_000].rstrip("\r\n")], delimiter=delimiter, skipinitialspace=padded))


class _Layout(NamedTuple):
    delimiter: str
    header_at: int  # the number of lines above the header
    has_subject: bool
    needed: int  # columns of the study's that the header has
    width: int


def _layout_with(request: ReadRequest, lines: list[str], delimiter: str) -> _Layout:
    rows = [_cells(line, delimiter) for line in lines]
    header_at, has_subject = find_header(rows, request)
    header = rows[header_at]
    needed = sum(map(request.needs, header)) if has_subject else 0
    return _Layout(delimiter, header_at, has_subject, needed, filled_width(header))


def _best_layout(request: ReadRequest, lines: list[str]) -> _Layout:
    """Return the layout whose delimiter finds the study's columns in the header, or else splits it the most."""
    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0])  # as Excel knows it
    stated = request.form.delimiter or (declared and declared.group(1))
    if stated:
        return _layout_with(request, lines, stated)

    layouts = [_layout_with(request, lines, delimiter) for delimiter in ",;\t|"]
    # Decimal commas can split the rows as often as semicolons do, but they do not split the header above them.
    best = max(layouts, key=lambda layout: (layout.has_subject, layout.needed, layout.width, -layout.header_at))
    if best.has_subject:
        return best
    spaced = _layout_with(request, lines, " ")  # spaces come last, since any title has them
    starts_with_quoted_names = re.fullmatch(r'("[^"]*" )+"[^"]*"\s*', lines[0])
    return spaced if spaced.needed > 1 or starts_with_quoted_names else best


def _rows(blocks: TextBlocks, lines: Iterable[str], delimiter: str, padded: bool, above: int) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded)
    lines_done = 0
    try:
        for row in reader:
            if reader.line_num > lines_done + 1:  # a cell of several lines must not have swallowed whole rows
                broken_cells = [cell for cell in row if "\n" in cell or "\r" in cell]
                if any(cell.count(delimiter) >= len(row) - 1 for cell in broken_cells):
                    raise csv.Error("a quotation mark is not closed")
            lines_done = reader.line_num
            yield [] if row == ["\x1a"] else row  # DOS's end-of-file mark
    except csv.Error as error:
        place = f"line {above + blocks.lines_sifted + lines_done + 1}"
        raise blocks.request.refuse(f"Not well-formed CSV: {error}.", "Check its quotation marks.", place) from None


def _with_quotes_doubled(line: str, delimiter: str, width: int) -> str:
    """Return the line with quotation marks doubled where R's write.table put a backslash. "C:\\" is left as it is."""
    if '\\"' not in line:
        return line
    for spelling in (line.replace('\\"', '""'), line):
        with suppress(csv.Error):
            cells = next(csv.reader([spelling], delimiter=delimiter, strict=True))
            if len(cells) in (width, width + 1):  # the row may have a name
                return spelling
    return line


def _has_row_names(request: ReadRequest, header: Row, rows: list[list[str]], lines: list[str], delimiter: str) -> bool:
    """Return whether each row starts with a name that has no heading, as R's write.table saves them."""
    rows = [row for row in rows if filled_width(row)]
    names = [row[0] for row in rows]
    all_have_one_more = {len(row) for row in rows} == {len(header) + 1}
    names_repeat = len(set(names)) < len(names)
    if not all_have_one_more or names_repeat:
        return False
    is_counted = names == [str(number) for number in range(1, len(names) + 1)]
    is_quoted = lines[0].startswith('"')
    if all(line.rstrip("\r\n").endswith(delimiter) for line in lines if line.strip()):
        # These are trailing separators, unless R wrote nothing for the missing values of the last column.
        subject_comes_first = header[0].casefold() == request.subject.casefold()
        second_cells_repeat = len({row[1] for row in rows}) < len(rows)  # as the subjects of a BDS do
        return is_counted and is_quoted and (not subject_comes_first or second_cells_repeat)
    if is_counted or is_quoted:
        return True
    # A decimal comma in every row would also give each one more cell.
    may_all_be_split = delimiter == "," and all(may_be_split(row[1:]) for row in rows)
    return all(map(str.isdigit, names)) and not may_all_be_split


def read_delimited(request: ReadRequest, stream: BinaryIO) -> RawTable:
    encoding = marked_encoding(stream) or request.form.encoding
    blocks = TextBlocks(request, counted(stream, request.work), encoding, has_quoted_lines=True)
    later_lines = blocks.text()
    first_lines = list(islice(later_lines, TITLE_ROWS)) or [""]
    layout = _best_layout(request, first_lines)
    delimiter, above = layout.delimiter, layout.header_at
    first_lines = first_lines[above:]  # the header is now the first

    mend = None
    if first_lines[0].startswith('"'):
        mend = partial(_with_quotes_doubled, delimiter=delimiter, width=len(_cells(first_lines[0], delimiter)))
        first_lines = list(map(mend, first_lines))
        later_lines = map(mend, later_lines)
    sample_lines = [line for line in first_lines[1:] if line.strip()]
    padded = True  # spaces before a cell are only padding
    if delimiter == " " and "  " not in first_lines[0]:  # or they enclose empty cells, if that gives rows of one length
        padded = len({len(_cells(line, " ", padded=False)) for line in sample_lines}) > 1

    rows = _rows(blocks, chain(first_lines, later_lines), delimiter, padded, above)
    header = next(rows, [])
    top_rows = list(islice(rows, TITLE_ROWS))
    if sample_lines and _has_row_names(request, header, top_rows, sample_lines, delimiter):
        header = ["", *header]

    def parse(lines: Iterable[str]) -> Iterator[Row]:
        cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded)
        return fit_to_header(request, cells, header, 0, delimiter)

    # Rows like the top ones are sifted, if they have a parameter and pyarrow can split them.
    parameter_at, width = parameter_position(request, header), filled_width(header)
    lengths = [len(row) for row in top_rows if len(row) >= width]
    is_aligned = delimiter == " " and padded
    if parameter_at is not None and width >= 2 and lengths and delimiter.isascii() and not is_aligned:
        dialect = Dialect(delimiter, mode(lengths), width, parameter_at, mend, parse)
        rows = blocks.sifting(rows, partial(sift_csv, dialect))
    first_row = above + 2  # counting from 1, after the header
    body = fit_to_header(request, chain(top_rows, rows), header, first_row, delimiter)
    usual_decimal = "." if delimiter == "," else UNDECIDED
    return RawTable(header[:width], body, first_row=first_row, usual_decimal=usual_decimal, encoding=encoding)
