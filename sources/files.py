"""A data file of any supported format to a table."""

import gzip
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.dataset_json import read_json, read_ndjson
from rtbmi.sources.delimited import read_delimited
from rtbmi.sources.sas import read_sas7bdat, read_xpt
from rtbmi.sources.table import Contents, Table, Wanted, gather, unreadable


@dataclass(frozen=True)
class Origin:
    """Where a table came from."""

    source: str
    sha256: str


def read_parquet(name: str, stream: BinaryIO) -> Contents:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stream)
    labels = {f.name: (f.metadata or {}).get(b"label", b"").decode() for f in file.schema_arrow}
    chunks = (batch.to_pandas(ignore_metadata=True, integer_object_nulls=True) for batch in file.iter_batches())
    return Contents(file.schema_arrow.names, chunks, labels)


READERS: dict[str, Callable[[str, BinaryIO], Contents]] = {
    ".csv": read_delimited,
    ".dsjc": lambda name, stream: read_ndjson(name, cast(BinaryIO, gzip.GzipFile(fileobj=stream))),
    ".json": read_json,
    ".ndjson": read_ndjson,
    ".parquet": read_parquet,
    ".sas7bdat": read_sas7bdat,
    ".xpt": read_xpt,
}


def read_file(path: Path, wanted: Wanted | None = None) -> tuple[Table, Origin]:
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise unreadable(path.name, "Its extension names no known format.", f"Use one of {quoted(READERS)}.")
    try:
        stream = path.open("rb")
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        remedy = "Check the path; in a study file it is relative to that file."
        raise unreadable(str(path), f"Cannot be read ({error.strerror}).", remedy) from error
    with stream:
        sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
        stream.seek(0)
        try:
            return gather(path.name, reader(path.name, stream), wanted), Origin(str(path), sha256)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno:
                raise  # the disk or the network, which may pass
            # Each library has its own exceptions for a damaged file, and none of them lists them.
            raise unreadable(path.name, f"Cannot be read as {path.suffix}: {error}.") from error
