"""Text with commas, semicolons, tabs or pipes between its cells."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import BinaryIO

from rtbmi.schemas import limits
from rtbmi.sources.contents import TITLE_ROWS, Contents, Request, filled, find_header, squared
from rtbmi.sources.encoding import WESTERN, detect_encoding, unknown_encoding
from rtbmi.sources.numerals import UNDECIDED


def text_lines(request: Request, stream: BinaryIO, notes: list[str], size: int = 0) -> Iterator[str]:
    """The stream's lines, or with a `size`, pieces of that many characters."""
    encoding = detect_encoding(request.name, stream, request.form.encoding)
    if encoding == WESTERN and not request.form.encoding:
        notes.append("It is not UTF-8, and was read as Windows-1252. If that is wrong, set data.encoding.")
    text, number = io.TextIOWrapper(stream, encoding, newline=""), 0
    try:
        while line := text.read(size) if size else text.readline(limits.LINE_CHARACTERS):
            number += 1
            if len(line) == limits.LINE_CHARACTERS or "\0" in line:
                problem = "This is not text." if "\0" in line else f"It is over the limit of {len(line):,} characters."
                raise request.refuse(
                    problem, "Check the file's format and its extension.", "" if size else f"line {number}"
                )
            yield line
    except UnicodeError:
        raise unknown_encoding(request.name, "" if size else f"after line {number}", encoding) from None
    finally:
        with suppress(ValueError):  # unless it is closed already
            text.detach()  # the stream is the caller's to close


def _delimiter(request: Request, lines: list[str]) -> tuple[int, str]:
    """The header's line, and the delimiter that finds the subject column in it or else splits it the most."""

    def merit(delimiter: str) -> tuple[bool, int, int, str]:
        rows = [
            next(csv.reader([line[:100_000].rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True))
            for line in lines
        ]
        position, has_subject = find_header(rows, request.subject)
        return has_subject, filled(rows[position]), position, delimiter

    return max(map(merit, request.form.delimiter or ",;\t|"), key=lambda found: found[:2])[2:]


def _rows(request: Request, lines: Iterable[str], delimiter: str, above: int) -> Iterator[list[str]]:
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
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


def read_delimited(request: Request, stream: BinaryIO) -> Contents:
    notes: list[str] = []
    lines = text_lines(request, stream, notes)
    first = list(islice(lines, TITLE_ROWS))
    above, delimiter = _delimiter(request, first or [""])
    rows = _rows(request, chain(first[above:], lines), delimiter, above)
    header = next(rows, [])
    width = filled(header)
    body = squared(request, rows, width, above + 2)
    usual = "." if delimiter == "," else UNDECIDED
    return Contents(header[:width], body, first_row=above + 2, usual_decimal=usual, notes=notes)
