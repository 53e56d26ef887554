"""CSV files."""

import csv
from collections.abc import Iterator
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rtbmi.sources.table import Contents, unreadable


def read_delimited(name: str, stream: BinaryIO) -> Contents:
    header = next(csv.reader([stream.readline().decode("utf-8-sig")]))
    return Contents(header, _chunks(name, stream, len(header)), first_row=2)


def _chunks(name: str, stream: BinaryIO, width: int) -> Iterator[pd.DataFrame]:
    columns = [str(position) for position in range(width)]
    try:
        for batch in arrow_csv.open_csv(
            stream,
            arrow_csv.ReadOptions(column_names=columns, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string())),
        ):
            yield batch.to_pandas()
    except pa.ArrowInvalid as error:
        raise unreadable(name, f"Not a well-formed CSV file: {error}.") from error
