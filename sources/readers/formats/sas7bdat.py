"""`read_sas7bdat` reads a SAS dataset a few pages at a time.

pyreadstat goes through all the rows before those that it is asked for, so it is given many small files in place of one.
A file is a header, pages that describe the columns and may hold the first rows, pages of rows alone, and perhaps pages
of amendments. A compressed file has no pages of rows alone, and cannot be split.
"""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any, BinaryIO, Literal, NamedTuple

import pandas as pd
import pyreadstat

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.sources.cells.encoding import trusted_encoding
from rtbmi.sources.raw_table import RawTable, ReadRequest
from rtbmi.sources.readers.formats import readstat

ROWS_ALONE, AMENDMENTS = 0x0100, 0x0400  # kinds of page
MOST_OTHER_BYTES = 1 << 24  # in the pages that every small file repeats
PIECE_BYTES = 1 << 26  # of rows, in a small file
UNSPLIT_CELLS = 4_000_000  # in a chunk of a file that cannot be split, for each of which pyreadstat starts again


class Pages(NamedTuple):
    size: int  # of each, in bytes
    rows: list[int]  # in each page of rows alone
    file_with: Callable[[int, int], BinaryIO]


def find_pages(stream: BinaryIO) -> Pages | None:
    """Return the file's pages, or None if it is cut short or is not laid out as expected."""
    stream.seek(0)
    start = stream.read(216).ljust(216)
    is_64_bit, shift = start[32] == 0x33, 4 * (start[35] == 0x33)
    byte_order: Literal["little", "big"] = "little" if start[37] == 1 else "big"
    count_field = slice(204 + shift, 204 + shift + (8 if is_64_bit else 4))  # the header's number of pages
    header_size = int.from_bytes(start[196 + shift : 200 + shift], byte_order)
    size = int.from_bytes(start[200 + shift : 204 + shift], byte_order)
    count = int.from_bytes(start[count_field], byte_order)
    if min(header_size, size) < 1024 or header_size + count * size > stream.seek(0, os.SEEK_END):
        return None

    kinds, rows = [], []
    for page in range(count):
        stop_if_asked()
        stream.seek(header_size + page * size + (32 if is_64_bit else 16))
        kinds.append(int.from_bytes(stream.read(2), byte_order))
        rows.append(int.from_bytes(stream.read(2), byte_order))
    if ROWS_ALONE not in kinds:
        return None
    first = kinds.index(ROWS_ALONE)
    end = first + len(list(takewhile(lambda kind: kind == ROWS_ALONE, kinds[first:])))
    other_pages = count - (end - first)
    if set(kinds[end:]) - {AMENDMENTS} or header_size + other_pages * size > MOST_OTHER_BYTES:
        return None

    stream.seek(0)
    before = stream.read(header_size + first * size)
    stream.seek(header_size + end * size)
    after = stream.read((count - end) * size)

    def file_with(first_page: int, page_count: int) -> BinaryIO:
        """Return a file that has only some of the pages of rows alone. Its header still declares all the rows."""
        top = bytearray(before)
        top[count_field] = (other_pages + page_count).to_bytes(count_field.stop - count_field.start, byte_order)
        stream.seek(len(before) + first_page * size)
        return io.BytesIO(top + stream.read(page_count * size) + after)

    return Pages(size, rows[first:end], file_with)


def read_sas7bdat(request: ReadRequest, stream: BinaryIO) -> RawTable:
    pages = find_pages(stream)
    described = pages.file_with(0, 0) if pages else stream
    _, meta = readstat.read(pyreadstat.read_sas7bdat, described, metadataonly=True, **readstat.AS_STORED)
    encoding = None
    with suppress(UnicodeError, pyreadstat.ReadstatError):  # pyreadstat tells the file's own only if it is given none
        _, own_meta = readstat.read(pyreadstat.read_sas7bdat, described, metadataonly=True)
        encoding = trusted_encoding(own_meta.file_encoding)
    raw, decoded = readstat.raw_table(request, meta, encoding)
    request.work.total = meta.number_rows

    def chunks() -> Iterator[pd.DataFrame]:
        for frame in _frames(request, stream, pages, meta):
            request.work.advance(len(frame))
            yield decoded(frame)

    return replace(raw, chunks=chunks())


def _rows(stream: BinaryIO, offset: int, count: int) -> pd.DataFrame:
    frame, _ = readstat.read(pyreadstat.read_sas7bdat, stream, row_offset=offset, row_limit=count, **readstat.AS_STORED)
    return frame


def _frames(request: ReadRequest, stream: BinaryIO, pages: Pages | None, meta: Any) -> Iterator[pd.DataFrame]:
    """Yield the rows a few pages at a time if the file can be split, and else in chunks of the whole file."""

    def first_pages_hold(count: int) -> bool:
        with suppress(pyreadstat.ReadstatError):
            return count == 0 or (pages is not None and len(_rows(pages.file_with(0, 0), 0, count)) == count)
        return False

    # The first pages must hold just the rows that the others lack, so that none is lost or repeated.
    leading = meta.number_rows - sum(pages.rows) if pages else 0
    if pages and leading >= 0 and all(pages.rows) and first_pages_hold(leading) and not first_pages_hold(leading + 1):
        page_cells = max(pages.rows) * len(meta.column_names)
        step = max(1, min(readstat.CHUNK_CELLS // page_cells, PIECE_BYTES // pages.size))
        for first in range(0, len(pages.rows), step):
            rows = pages.rows[first : first + step]
            skipped = leading if first else 0  # every piece starts with them
            yield _rows(pages.file_with(first, len(rows)), skipped, leading - skipped + sum(rows))
        return

    chunk_rows, count = max(1, UNSPLIT_CELLS // len(meta.column_names)), 0
    for offset in range(0, meta.number_rows, chunk_rows):
        frame = _rows(stream, offset, chunk_rows)
        count += len(frame)
        if count < min(offset + chunk_rows, meta.number_rows):
            raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
        yield frame
