"""SAS datasets (sas7bdat)."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import pandas as pd
import pyreadstat

from rtbmi.sources.cells.encoding import trusted_encoding
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.formats import readstat


def read_sas7bdat(request: ReadRequest, stream: BinaryIO) -> RawTable:
    _, meta = readstat.read(pyreadstat.read_sas7bdat, stream, metadataonly=True, **readstat.AS_STORED)
    return readstat.raw_table(request, meta, _chunks(request, stream, meta), _declared_encoding(stream))


def _declared_encoding(stream: BinaryIO) -> str | None:
    """pyreadstat tells it only when it is given none."""
    with suppress(UnicodeError, pyreadstat.ReadstatError):
        _, meta = readstat.read(pyreadstat.read_sas7bdat, stream, metadataonly=True)
        return trusted_encoding(meta.file_encoding)
    return None


def _chunks(request: ReadRequest, stream: BinaryIO, meta: Any) -> Iterator[pd.DataFrame]:
    chunk_rows = max(1, readstat.CHUNK_CELLS // len(meta.column_names))
    count = 0
    for offset in range(0, meta.number_rows, chunk_rows):
        frame, _ = readstat.read(
            pyreadstat.read_sas7bdat, stream, row_offset=offset, row_limit=chunk_rows, **readstat.AS_STORED
        )
        count += len(frame)
        expected = min(offset + chunk_rows, meta.number_rows)
        if count < expected:
            raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
        yield frame
