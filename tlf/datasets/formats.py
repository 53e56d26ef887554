"""A dataset of stacked imputations, and the file that it becomes in each format of `output.imputed`."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
from numpy.typing import NDArray
from pyarrow import parquet

from rtbmi.methods.numerics.batches import pieces
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.imputed_data import LABEL_BYTES, TEXT_BYTES, XPT_LARGEST, XPT_SMALLEST
from rtbmi.sources.readers.formats.xpt import CARD
from rtbmi.tlf.datasets.csv_files import csv_bytes

# --- A dataset of stacked imputations, as the writers of files take it.

PIECE_ROWS = 100_000


@dataclass(frozen=True)
class Dataset:
    """Millions of rows are never one frame unless that is asked for. Text is as wide in every imputation."""

    name: str
    label: str
    labels: dict[str, str]  # of its columns, in their order
    imputations: int
    rows_each: int  # of one imputation
    rows_of: Callable[[range], pd.DataFrame]  # these imputations, counted from 0
    keys: tuple[str, ...] = ()  # the columns that together tell its rows apart

    def whole(self) -> pd.DataFrame:
        return self.rows_of(range(self.imputations))

    def first(self) -> pd.DataFrame:
        """The first imputation, which shows the columns' types and widths."""
        return self.rows_of(range(1))

    def in_pieces(self) -> Iterator[pd.DataFrame]:
        for imputations in pieces(self.imputations, PIECE_ROWS // self.rows_each):
            stop_if_asked()
            yield self.rows_of(imputations)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fi"


# --- A dataset as a SAS transport file of version 5.
#
# pyreadstat writes the header. The rows are packed here, since it takes over a minute for those of a large trial.

_LAST_HEADER = b"HEADER RECORD*******OBS     HEADER RECORD!!!!!!!"
_MISSING = ord(".") << 56


def write_xpt(dataset: Dataset, file: BytesIO) -> None:
    first = dataset.first()
    widths = {name: _width(first[name]) for name in dataset.labels if is_text(first[name])}
    file.write(_header(dataset, widths))
    for piece in dataset.in_pieces():
        columns = [
            _padded(piece[name], widths[name]) if name in widths else _ibm_floats(name, piece[name].to_numpy(float))
            for name in dataset.labels
        ]
        file.write(np.hstack(columns).tobytes())
    file.write(b" " * (-file.tell() % CARD))


def _cut(text: str, most_bytes: int) -> str:
    """Between characters. `export_checks` has warned of whatever this shortens."""
    return text.encode()[:most_bytes].decode(errors="ignore")


def _width(column: pd.Series) -> int:
    return max(1, *(len(_cut(text, TEXT_BYTES).encode()) for text in column.unique()))


def _header(dataset: Dataset, widths: Mapping[str, int]) -> bytes:
    """From a file of one row, whose text is as wide as any."""
    row = pd.DataFrame({name: ["x" * widths[name] if name in widths else 0.0] for name in dataset.labels})
    labels = [_cut(label, LABEL_BYTES) for label in dataset.labels.values()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "header.xpt")
        pyreadstat.write_xport(row, path, dataset.label, list(labels), dataset.name, file_format_version=5)
        content = path.read_bytes()
    return content[: content.rindex(_LAST_HEADER) + CARD]


def _padded(column: pd.Series, width: int) -> NDArray[np.uint8]:
    """(rows, width)."""
    codes, texts = pd.factorize(column)
    distinct = b"".join(_cut(text, width).encode().ljust(width) for text in texts)
    return np.frombuffer(distinct, np.uint8).reshape(-1, width)[codes]


def _ibm_floats(name: str, values: Floats) -> NDArray[np.uint8]:
    """(rows, 8): a bit for the sign, 7 for a power of 16 plus 64, and 56 for a fraction. A double loses no digit."""
    size = np.abs(values)
    if (size >= XPT_LARGEST).any():
        problem = f"{name} reaches {np.nanmax(size):.1e} in size, which XPT 5 cannot hold."
        raise InputError([Finding("The study file", "key output.imputed", problem, 'Use "json" or "parquet".')])
    is_number = size >= XPT_SMALLEST  # neither missing nor 0
    fraction, power_of_2 = np.frexp(np.where(is_number, size, 1.0))
    power_of_16 = -(-power_of_2 // 4)  # rounded up
    digits = np.ldexp(fraction, 56 + power_of_2 - 4 * power_of_16).astype(np.uint64)
    first_byte = (128 * (values < 0) + 64 + power_of_16).astype(np.uint64)
    words = np.where(is_number, first_byte << np.uint64(56) | digits, np.uint64(0))
    words[np.isnan(values)] = _MISSING
    return words.astype(">u8").view(np.uint8).reshape(-1, 8)


# --- A dataset as a file, in each format of `output.imputed`.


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
