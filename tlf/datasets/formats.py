"""A dataset as a file, in each format of `output.imputed`."""

import json
from datetime import UTC, datetime
from importlib.metadata import version
from io import BytesIO
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.datasets.dataset import Dataset, is_text
from rtbmi.tlf.datasets.xpt import write_xpt


def file_bytes(dataset: Dataset, form: str) -> bytes:
    writers = {"csv": _write_csv, "parquet": _write_parquet, "xpt": write_xpt, "json": _write_dataset_json}
    file = BytesIO()
    writers[form](dataset, file)
    return file.getvalue()


def _write_csv(dataset: Dataset, file: BytesIO) -> None:
    header = csv_bytes(dataset.first()[:0])
    file.write(header)
    for piece in dataset.in_pieces():
        file.write(csv_bytes(piece).removeprefix(header))


def _write_parquet(dataset: Dataset, file: BytesIO) -> None:
    plain = pa.Schema.from_pandas(dataset.first(), preserve_index=False)
    schema = pa.schema([field.with_metadata({"label": dataset.labels[field.name]}) for field in plain])
    with parquet.ParquetWriter(file, schema) as writer:
        for piece in dataset.in_pieces():
            writer.write_table(pa.Table.from_pandas(piece, preserve_index=False).cast(schema))


def _write_dataset_json(dataset: Dataset, file: BytesIO) -> None:
    """Version 1.1, with its attributes in the order that the specification recommends."""
    first = dataset.first()
    metadata = {
        "datasetJSONCreationDateTime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "datasetJSONVersion": "1.1.0",
        "sourceSystem": {"name": "rtbmi", "version": version("rtbmi")},
        "itemGroupOID": f"IG.{dataset.name}",
        "records": dataset.imputations * dataset.rows_each,
        "name": dataset.name,
        "label": dataset.label,
        "columns": [_json_column(dataset, name, first[name]) for name in dataset.labels],
    }
    file.write(_json(metadata).removesuffix(b"}") + b',"rows":[')
    for number, piece in enumerate(dataset.in_pieces()):
        columns = [_json_values(column) for _, column in piece.items()]
        without_brackets = _json(list(zip(*columns, strict=True)))[1:-1]
        file.write(b"," + without_brackets if number else without_brackets)
    file.write(b"]}\n")


def _json_values(column: pd.Series) -> list[Any]:
    values = column.to_numpy(object, copy=True)
    values[column.isna().to_numpy()] = None
    return list(values)


def _json(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()


def _json_column(dataset: Dataset, name: str, column: pd.Series) -> dict[str, Any]:
    described: dict[str, Any] = {"itemOID": f"IT.{dataset.name}.{name}", "name": name, "label": dataset.labels[name]}
    if is_text(column):
        described |= {"dataType": "string", "length": max(1, int(column.str.len().max()))}
    else:
        described["dataType"] = "integer" if column.dtype.kind == "i" else "double"
    if name in dataset.keys:
        described["keySequence"] = dataset.keys.index(name) + 1
    return described
