"""Parquet, and R's rds: formats that a library reads with little help."""

import os
import warnings
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from rtbmi.schemas import limits
from rtbmi.sources.contents import Contents, Request


def read_parquet(request: Request, stream: BinaryIO) -> Contents:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    if (
        max(sum(group.total_byte_size for group in groups), file.metadata.num_rows * file.metadata.num_columns)
        > limits.FILE_BYTES
    ):
        raise request.refuse(f"It unpacks to more than the limit of {limits.FILE_BYTES:,} bytes.", "Export less.")
    labels = {field.name: (field.metadata or {}).get(b"label", b"").decode() for field in file.schema_arrow}
    batches = file.iter_batches(max(1, 4_000_000 // len(labels)))
    chunks = (batch.to_pandas(ignore_metadata=True, integer_object_nulls=True) for batch in batches)
    return Contents(file.schema_arrow.names, chunks=chunks, labels=labels)


def read_rds(request: Request, stream: Any) -> Contents:
    import rdata

    if (size := stream.seek(0, os.SEEK_END)) > limits.WHOLE_FILE_BYTES:
        problem = f"It unpacks to {size:,} bytes; the limit for rds is {limits.WHOLE_FILE_BYTES:,}."
        raise request.refuse(problem, "Save it as Parquet or CSV.")
    stream.seek(0)
    # Left as numbers, R's dates would pass for SAS's, ten years out.
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D").to_numpy(),
        "POSIXct": _local_time,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes such as tbl_df, which fall back to the right thing
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds")
        frame = rdata.conversion.convert(parsed, classes, default_encoding=request.form.encoding or "utf-8")
    if not isinstance(frame, pd.DataFrame):
        raise request.refuse("It does not hold a data frame.", "Save one with saveRDS().")
    return Contents(list(frame.columns), chunks=[frame])


def _local_time(seconds: Any, attributes: Any) -> Any:
    zone = next(iter(attributes.get("tzone", ())), "") or "UTC"
    times = pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s", utc=True)
    return times.tz_convert(str(zone)).tz_localize(None).to_numpy()
