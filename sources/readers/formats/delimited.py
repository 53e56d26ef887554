"""Text with commas, semicolons, tabs, pipes or spaces between its cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import BinaryIO

from rtbmi.schemas import limits
from rtbmi.sources.cells.encoding import marked_encoding, unknown_encoding
from rtbmi.sources.cells.numerals import UNDECIDED
from rtbmi.sources.raw_table import Declared, RawTable, Row
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.header import TITLE_ROWS, filled_width, find_header, fit_to_header, may_be_split

HOLE = "\0" * 256  # more zero bytes than pad a cell: a part of the file that was never written

# The module's own limit would refuse a long comment. Lines have a limit of their own.
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))


def text_lines(request: ReadRequest, stream: BinaryIO, encoding: str | None, size: int = 0) -> Iterator[str]:
    """The stream's lines, or with a `size`, pieces of that many characters.

    Bytes that cannot be decoded are passed on, since they matter only in a column that is read.
    """
    text, number = io.TextIOWrapper(stream, encoding or "utf-8", "surrogateescape", newline=""), 0
    try:
        while line := text.read(size) if size else text.readline(limits.LINE_CHARACTERS):
            number += 1
            if "\0" in line:
                rest = line.rstrip("\0")
                may_be_padding = 0 < len(line) - len(rest) <= limits.PADDING_BYTES and HOLE not in rest
                if may_be_padding and (size or not rest) and _only_padding(text):  # a CSV's last line must be whole
                    yield rest
                    return
                if HOLE in line or (number == 1 and "\0" in line[:80]):
                    remedy = "Check the file's format and its extension, and that the export finished."
                    raise request.refuse("This is not text.", remedy, "" if size else f"line {number}")
            if len(line) == limits.LINE_CHARACTERS:
                problem = f"It is over the limit of {len(line):,} characters."
                raise request.refuse(problem, "Check the file's format and its extension.", f"line {number}")
            yield line
    except UnicodeError:
        raise unknown_encoding(request.name, "" if size else f"after line {number}", encoding) from None
    finally:
        with suppress(ValueError):  # unless it is closed already
            text.detach()  # the stream is the caller's to close


def _only_padding(text: io.TextIOWrapper) -> bool:
    at = text.tell()
    rest = text.read(limits.PADDING_BYTES)
    if rest.strip("\0") or len(rest) == limits.PADDING_BYTES:
        text.seek(at)
        return False
    return True


def _cells(line: str, delimiter: str, padded: bool = True) -> list[str]:
    return next(csv.reader([line[:100_000].rstrip("\r\n")], delimiter=delimiter, skipinitialspace=padded))


def _delimiter(request: ReadRequest, lines: list[str]) -> tuple[int, str]:
    """The header's line, and the delimiter that finds the study's columns in it or else splits it the most."""

    def merit(delimiter: str) -> tuple[bool, int, int, int, str]:
        rows = [_cells(line, delimiter) for line in lines]
        position, has_subject = find_header(rows, request)
        needed = sum(map(request.needs, rows[position])) if has_subject else 0
        return has_subject, needed, filled_width(rows[position]), position, delimiter

    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0])  # as Excel knows it
    candidates = request.form.delimiter or (declared[1] if declared else ",;\t|")
    best = max(map(merit, candidates), key=lambda found: found[:3])
    if len(candidates) > 1 and not best[0]:  # spaces come last, since any title has them
        spaced = merit(" ")
        if spaced[1] > 1 or re.fullmatch(r'("[^"]*" )+"[^"]*"\s*', lines[0]):
            best = spaced
    return best[3:]


def _rows(request: ReadRequest, lines: Iterable[str], delimiter: str, padded: bool, above: int) -> Iterator[list[str]]:
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded), 0
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows after it without a word.
            if reader.line_num > start + 1 and any(
                cell.count(delimiter) >= len(row) - 1 and "\n" in cell.replace("\r", "\n") for cell in row
            ):
                raise csv.Error("a quotation mark is not closed")
            start = reader.line_num
            yield [] if row == ["\x1a"] else row  # DOS's end-of-file mark
    except csv.Error as error:
        raise request.refuse(
            f"Not well-formed CSV: {error}.", "Check its quotation marks.", f"line {above + start + 1}"
        ) from None


def _with_quotes_doubled(line: str, delimiter: str, width: int) -> str:
    """R's write.table puts a backslash before a quotation mark, where CSV doubles it. "C:\\" is left as it is."""
    if '\\"' not in line:
        return line
    for spelling in (line.replace('\\"', '""'), line):
        with suppress(csv.Error):
            if len(next(csv.reader([spelling], delimiter=delimiter, strict=True))) in (width, width + 1):
                return spelling
    return line


def _has_row_names(request: ReadRequest, header: Row, rows: list[list[str]], lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table saves them."""
    rows = [row for row in rows if filled_width(row)]
    names = [row[0] for row in rows]
    if not rows or {len(row) for row in rows} != {len(header) + 1} or len(set(names)) < len(names):
        return False
    is_counted = names == [str(number) for number in range(1, len(names) + 1)]
    is_quoted = lines[0].startswith('"')
    if all(line.rstrip("\r\n").endswith(delimiter) for line in lines if line.strip()):
        # These are trailing separators, unless R wrote nothing for the missing values of the last column.
        subject_comes_first = header[0].casefold() == request.subject.casefold()
        return is_counted and is_quoted and (not subject_comes_first or len({row[1] for row in rows}) < len(rows))
    if is_counted or is_quoted:
        return True
    return all(map(str.isdigit, names)) and not (delimiter == "," and all(may_be_split(row[1:]) for row in rows))


def read_delimited(request: ReadRequest, stream: BinaryIO) -> RawTable:
    marked = marked_encoding(stream)
    encoding = request.form.encoding if marked is None else marked
    lines = text_lines(request, stream, encoding)
    first = list(islice(lines, TITLE_ROWS)) or [""]
    above, delimiter = _delimiter(request, first)
    if first[above].startswith('"'):
        mended = partial(_with_quotes_doubled, delimiter=delimiter, width=len(_cells(first[above], delimiter)))
        first, lines = list(map(mended, first)), map(mended, lines)
    # Between spaces, an empty cell looks like padding. It is one if the rows are then all of a length.
    sample = [line for line in first[above + 1 :] if line.strip()]
    padded = delimiter != " " or "  " in first[above] or len({len(_cells(line, " ", False)) for line in sample}) > 1
    rows = _rows(request, chain(first[above:], lines), delimiter, padded, above)
    header, top = next(rows, []), list(islice(rows, TITLE_ROWS))
    if sample and _has_row_names(request, header, top, sample, delimiter):
        header = ["", *header]
    return RawTable(
        header[: filled_width(header)],
        fit_to_header(request, chain(top, rows), header, above + 2, delimiter),
        first_row=above + 2,
        usual_decimal="." if delimiter == "," else UNDECIDED,
        declared=Declared(encoding),
    )
