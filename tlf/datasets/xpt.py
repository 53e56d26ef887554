"""A dataset as a SAS transport file of version 5.

pyreadstat writes the header. The rows are packed here, since it takes over a minute for those of a large trial.
"""

import tempfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
from numpy.typing import NDArray

from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.imputed_data import LABEL_BYTES, TEXT_BYTES, XPT_LARGEST, XPT_SMALLEST
from rtbmi.sources.readers.formats.xpt import CARD
from rtbmi.tlf.datasets.dataset import Dataset, is_text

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
