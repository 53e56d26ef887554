"""`read_sas7bdat` reads a SAS dataset a few pages at a time.

pyreadstat goes through all the rows before those that it is asked for, so it is given many small files in place of one.
A file is a header, pages that describe the columns and may hold the first rows, pages of rows alone, and perhaps pages
of amendments. A compressed file has no pages of rows alone, and cannot be split.
"""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, BinaryIO, Literal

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


@dataclass(frozen=True)
class Pages:
    stream: BinaryIO
    size: int  # of each, in bytes
    before: bytes  # the header, and the pages before those of rows alone
    after: bytes
    rows: list[int]  # in each page of rows alone
    other_pages: int
    count_field: slice  # where the header gives the number of pages
    byte_order: Literal["little", "big"]

    def file_with(self, first: int, count: int) -> BinaryIO:
        """Return a file that has only some of the pages of rows alone. Its header still declares all the rows."""
        before, field = bytearray(self.before), self.count_field
        before[field] = (self.other_pages + count).to_bytes(field.stop - field.start, self.byte_order)
        self.stream.seek(len(before) + first * self.size)
        return io.BytesIO(before + self.stream.read(count * self.size) + self.after)


def find_pages(stream: BinaryIO) -> Pages | None:
    """Return the file's pages, or None if it is cut short or is not laid out as expected."""
    stream.seek(0)
    start = stream.read(216).ljust(216)
    is_64_bit, shift = start[32] == 0x33, 4 * (start[35] == 0x33)
    byte_order: Literal["little", "big"] = "little" if start[37] == 1 else "big"
    count_field = slice(204 + shift, 204 + shift + (8 if is_64_bit else 4))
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
    return Pages(stream, size, before, after, rows[first:end], other_pages, count_field, byte_order)


def read_sas7bdat(request: ReadRequest, stream: BinaryIO) -> RawTable:
    pages = find_pages(stream)
    described = pages.file_with(0, 0) if pages else stream
    _, meta = readstat.read(pyreadstat.read_sas7bdat, described, metadataonly=True, **readstat.AS_STORED)
    raw, decoded = readstat.raw_table(request, meta, _declared_encoding(described))
    request.work.total = meta.number_rows
    frames = _pieces(pages, meta) if pages and _has_the_declared_rows(pages, meta.number_rows) else None

    def chunks() -> Iterator[pd.DataFrame]:
        for frame in frames or _chunks(request, stream, meta):
            request.work.advance(len(frame))
            yield decoded(frame)

    return replace(raw, chunks=chunks())


def _declared_encoding(stream: BinaryIO) -> str | None:
    """Return the file's own encoding, if it can be trusted. pyreadstat tells it only when it is given none."""
    with suppress(UnicodeError, pyreadstat.ReadstatError):
        _, meta = readstat.read(pyreadstat.read_sas7bdat, stream, metadataonly=True)
        return trusted_encoding(meta.file_encoding)
    return None


def _rows(stream: BinaryIO, offset: int, count: int) -> pd.DataFrame:
    frame, _ = readstat.read(pyreadstat.read_sas7bdat, stream, row_offset=offset, row_limit=count, **readstat.AS_STORED)
    return frame


def _has_the_declared_rows(pages: Pages, declared: int) -> bool:
    """Return whether the first pages hold just the rows that the others lack, so that none is lost or repeated."""

    def hold(count: int) -> bool:
        with suppress(pyreadstat.ReadstatError):
            return count == 0 or len(_rows(pages.file_with(0, 0), 0, count)) == count
        return False

    leading = declared - sum(pages.rows)
    return leading >= 0 and all(pages.rows) and hold(leading) and not hold(leading + 1)


def _pieces(pages: Pages, meta: Any) -> Iterator[pd.DataFrame]:
    """Yield the rows of a file that is split, a few pages at a time."""
    leading = meta.number_rows - sum(pages.rows)
    page_cells = max(pages.rows) * len(meta.column_names)
    step = max(1, min(readstat.CHUNK_CELLS // page_cells, PIECE_BYTES // pages.size))
    for first in range(0, len(pages.rows), step):
        rows = pages.rows[first : first + step]
        skipped = leading if first else 0  # every piece starts with them
        yield _rows(pages.file_with(first, len(rows)), skipped, leading - skipped + sum(rows))


def _chunks(request: ReadRequest, stream: BinaryIO, meta: Any) -> Iterator[pd.DataFrame]:
    """Yield the rows of a file that cannot be split."""
    chunk_rows = max(1, UNSPLIT_CELLS // len(meta.column_names))
    count = 0
    for offset in range(0, meta.number_rows, chunk_rows):
        frame = _rows(stream, offset, chunk_rows)
        count += len(frame)
        expected = min(offset + chunk_rows, meta.number_rows)
        if count < expected:
            raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
        yield frame
