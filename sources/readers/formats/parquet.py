"""`read_parquet` reads a Parquet file, with the labels and missing codes that R may have stored in it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import pandas as pd

from rtbmi.schemas import limits
from rtbmi.sources.cells.column_types import from_arrow, readable_text
from rtbmi.sources.raw_table import EXPORT_LESS, RawTable, ReadRequest
from rtbmi.sources.readers.formats.r_serialization import RObject, unserialize
from rtbmi.sources.readers.formats.rds import with_missing_codes

CHUNK_CELLS = 4_000_000


def read_parquet(request: ReadRequest, stream: BinaryIO) -> RawTable:
    from pyarrow.parquet import ParquetFile

    # In microseconds, the dates of old files (INT96) cannot overflow.
    file = ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit="us")
    unpacked_bytes = sum(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))
    cells = file.metadata.num_rows * file.metadata.num_columns  # a repeated value takes no room until it is read
    if max(unpacked_bytes, cells) > limits.FILE_BYTES:
        raise request.refuse(f"It unpacks to more than the limit of {limits.FILE_BYTES:,} bytes.", EXPORT_LESS)

    schema = file.schema_arrow
    names = schema.names
    labels = {}
    r_vectors: dict[int, RObject] = {}  # by position
    for position, field in enumerate(schema):
        metadata = field.metadata or {}
        labels[field.name] = readable_text(metadata.get(b"label", b""))
        # R's arrow package keeps a column's class and attributes, and so its missing codes, in R's own format.
        if metadata.get(b"ARROW:extension:name") == b"arrow.r.vctrs" and request.reads(field.name):
            r_vectors[position], _ = unserialize(metadata[b"ARROW:extension:metadata"])
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}  # as Spark stores UTC
    raw = RawTable(names, labels=labels)

    def chunks() -> Iterator[pd.DataFrame]:
        chunk_rows = max(1, CHUNK_CELLS // len(names))
        request.work.total = file.metadata.num_rows
        for batch in file.iter_batches(chunk_rows):
            request.work.advance(len(batch))
            columns = dict(enumerate(map(from_arrow, batch.columns)))
            for position, name in enumerate(names):
                if name in instants and columns[position].dtype.kind == "M":
                    columns[position] = columns[position].dt.tz_localize("UTC")
            for position, vector in r_vectors.items():
                columns[position] = with_missing_codes(request, raw, names[position], vector, columns[position])
            yield pd.DataFrame(columns, copy=False)

    return replace(raw, chunks=chunks())
