"""A data file of any supported format to a table."""

import gzip
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    sha256: str  # of the file, or of the rows kept from a database
    ends_line: bool = False  # a text file's last line is finished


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


def read_file(path: Path, wanted: Wanted | None = None, settle: float = 0) -> tuple[Table, Origin]:
    """The file must stay as it is while it is read, and until it is `settle` seconds old."""
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise unreadable(path.name, "Its extension names no known format.", f"Use one of {quoted(READERS)}.")
    try:
        stream = path.open("rb")
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        remedy = "Check the path; in a study file it is relative to that file."
        raise unreadable(str(path), f"Cannot be read ({error.strerror}).", remedy) from error
    with stream, _unchanged(path.name, os.dup(stream.fileno()), settle):
        sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
        stream.seek(max(stream.tell() - 2, 0))
        origin = Origin(str(path), sha256, reader is read_delimited and stream.read().rstrip(b"\0")[-1:] in b"\r\n")
        stream.seek(0)
        try:
            return gather(path.name, reader(path.name, stream), wanted), origin
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno:
                raise  # the disk or the network, which may pass
            # Each library has its own exceptions for a damaged file, and none of them lists them.
            raise unreadable(path.name, f"Cannot be read as {path.suffix}: {error}.") from error


@contextmanager
def _unchanged(name: str, descriptor: int, settle: float) -> Iterator[None]:
    before = os.fstat(descriptor)
    try:
        time.sleep(min(settle, max(0, before.st_mtime + settle - time.time())))
        yield
    finally:
        after = os.fstat(descriptor)
        os.close(descriptor)
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise OSError(f"{name} is still being written. Try again when its export has finished.")
