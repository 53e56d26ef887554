"""Parquet files."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import pandas as pd

from rtbmi.schemas import limits
from rtbmi.sources.cells.column_types import from_arrow, readable_text
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import EXPORT_LESS, ReadRequest
from rtbmi.sources.readers.formats.r.columns import with_missing_codes
from rtbmi.sources.readers.formats.r.serialization import unserialize

CHUNK_CELLS = 4_000_000


def read_parquet(request: ReadRequest, stream: BinaryIO) -> RawTable:
    from pyarrow.parquet import ParquetFile

    # In microseconds, the dates of old files (INT96) cannot overflow.
    file = ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit="us")
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    if (
        max(sum(group.total_byte_size for group in groups), file.metadata.num_rows * file.metadata.num_columns)
        > limits.FILE_BYTES
    ):
        raise request.refuse(f"It unpacks to more than the limit of {limits.FILE_BYTES:,} bytes.", EXPORT_LESS)
    fields = [(field.name, field.metadata or {}) for field in file.schema_arrow]
    labels = {name: readable_text(metadata.get(b"label", b"")) for name, metadata in fields}
    raw = RawTable(file.schema_arrow.names, labels=labels)
    # R's arrow package keeps a column's class and attributes, and so its missing codes, in R's own format.
    from_r = {
        position: unserialize(metadata[b"ARROW:extension:metadata"])[0]
        for position, (name, metadata) in enumerate(fields)
        if metadata.get(b"ARROW:extension:name") == b"arrow.r.vctrs" and request.reads(name)
    }

    instants = {column.path for column in file.schema if column.physical_type == "INT96"}  # as Spark stores UTC

    def chunks() -> Iterator[pd.DataFrame]:
        for batch in file.iter_batches(max(1, CHUNK_CELLS // len(fields))):
            columns = dict(enumerate(map(from_arrow, batch.columns)))
            for position, (name, _) in enumerate(fields):
                if name in instants and columns[position].dtype.kind == "M":
                    columns[position] = columns[position].dt.tz_localize("UTC")
            for position, vector in from_r.items():
                columns[position] = with_missing_codes(request, raw, fields[position][0], vector, columns[position])
            yield pd.DataFrame(columns, copy=False)

    return replace(raw, chunks=chunks())
