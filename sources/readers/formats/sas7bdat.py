"""SAS datasets (sas7bdat)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import pandas as pd
import pyreadstat

from rtbmi.sources.cells.encoding import trusted_encoding
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.formats import readstat
from rtbmi.sources.readers.formats.sas7bdat_pages import Pages, find_pages

UNSPLIT_CELLS = 4_000_000  # in a chunk, for each of which pyreadstat goes through the file again
PIECE_BYTES = 1 << 26


def read_sas7bdat(request: ReadRequest, stream: BinaryIO) -> RawTable:
    pages = find_pages(stream)
    described = pages.file_with(0, 0) if pages else stream
    _, meta = readstat.read(pyreadstat.read_sas7bdat, described, metadataonly=True, **readstat.AS_STORED)
    raw, decoded = readstat.raw_table(request, meta, _declared_encoding(described))
    request.work.total = meta.number_rows
    is_split = pages and _has_the_declared_rows(pages, meta.number_rows)
    frames = _pieces(pages, meta) if pages and is_split else _chunks(request, stream, meta)

    def chunks() -> Iterator[pd.DataFrame]:
        for frame in frames:
            request.work.advance(len(frame))
            yield decoded(frame)

    return replace(raw, chunks=chunks())


def _declared_encoding(stream: BinaryIO) -> str | None:
    """pyreadstat tells it only when it is given none."""
    with suppress(UnicodeError, pyreadstat.ReadstatError):
        _, meta = readstat.read(pyreadstat.read_sas7bdat, stream, metadataonly=True)
        return trusted_encoding(meta.file_encoding)
    return None


def _rows(stream: BinaryIO, offset: int, count: int) -> pd.DataFrame:
    frame, _ = readstat.read(pyreadstat.read_sas7bdat, stream, row_offset=offset, row_limit=count, **readstat.AS_STORED)
    return frame


def _has_the_declared_rows(pages: Pages, declared: int) -> bool:
    """Whether the first pages hold exactly the rows that the others do not. If not, some would be lost or repeated."""

    def hold(count: int) -> bool:
        with suppress(pyreadstat.ReadstatError):
            return count == 0 or len(_rows(pages.file_with(0, 0), 0, count)) == count
        return False

    leading = declared - sum(pages.rows)
    return leading >= 0 and all(pages.rows) and hold(leading) and not hold(leading + 1)


def _pieces(pages: Pages, meta: Any) -> Iterator[pd.DataFrame]:
    leading = meta.number_rows - sum(pages.rows)
    page_cells = max(pages.rows) * len(meta.column_names)
    step = max(1, min(readstat.CHUNK_CELLS // page_cells, PIECE_BYTES // pages.size))
    for first in range(0, len(pages.rows), step):
        rows = pages.rows[first : first + step]
        skipped = leading if first else 0  # every piece starts with them
        yield _rows(pages.file_with(first, len(rows)), skipped, leading - skipped + sum(rows))


def _chunks(request: ReadRequest, stream: BinaryIO, meta: Any) -> Iterator[pd.DataFrame]:
    chunk_rows = max(1, UNSPLIT_CELLS // len(meta.column_names))
    count = 0
    for offset in range(0, meta.number_rows, chunk_rows):
        frame = _rows(stream, offset, chunk_rows)
        count += len(frame)
        expected = min(offset + chunk_rows, meta.number_rows)
        if count < expected:
            raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
        yield frame
