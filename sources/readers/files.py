"""A data file of any supported format to a table."""

import errno
import hashlib
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

from rtbmi.schemas import limits
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import EXPORT_LESS, ReadRequest
from rtbmi.sources.readers.compression import SUFFIXES, decompressed
from rtbmi.sources.readers.formats.dataset_json import read_dataset_json
from rtbmi.sources.readers.formats.delimited import read_delimited
from rtbmi.sources.readers.formats.parquet import read_parquet
from rtbmi.sources.readers.formats.r.rds import read_rds
from rtbmi.sources.readers.formats.sas import read_sas7bdat, read_xpt
from rtbmi.sources.readers.formats.xlsx import read_xlsx
from rtbmi.sources.readers.to_table import build_table
from rtbmi.sources.table import Table

Reader = Callable[[ReadRequest, BinaryIO], RawTable]

READERS: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".psv", ".tab", ".tsv", ".txt"), read_delimited),
    **dict.fromkeys((".dsjc", ".json", ".jsonl", ".ndjson"), read_dataset_json),
    ".parquet": read_parquet,
    **dict.fromkeys((".rda", ".rdata", ".rds"), read_rds),
    ".sas7bdat": read_sas7bdat,
    ".xlsx": read_xlsx,
    ".xpt": read_xpt,
}


@dataclass(frozen=True)
class Origin:
    """Where a table came from."""

    source: str
    sha256: str  # of the file, or of the rows kept from a database
    ends_line: bool = False  # a text file's last line is finished


def _reader(request: ReadRequest, path: Path) -> Reader:
    name = path.stem if path.suffix.lower() in SUFFIXES else path.name
    reader = next((reader for extension, reader in READERS.items() if name.lower().endswith(extension)), None)
    if reader is None:
        remedy = f"Save it in one of these formats, with its extension: {quoted(READERS)}."
        raise request.refuse("Its extension names no known format.", remedy)
    return reader


def _open(request: ReadRequest, path: Path) -> BufferedReader:
    request, remedy = replace(request, name=str(path)), "Check the path; in a study file it is relative to that file."
    if os.name != "nt" and re.search(r"(^|/)[A-Za-z]:/", path.as_posix()):
        remedy = "This machine has no Windows drives. Give a path relative to the study file."
    try:
        if path.exists() and not path.is_file():
            raise request.refuse("This is not a file.", remedy)
        if not (size := path.stat().st_size):
            raise request.refuse("The file is empty.", "Check that the export finished.")
        if size > limits.FILE_BYTES:
            raise request.refuse(f"It has {size:,} bytes; the limit is {limits.FILE_BYTES:,}.", EXPORT_LESS)
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise request.refuse(f"Cannot be read ({error.strerror}).", remedy) from error


def read_file(request: ReadRequest, path: Path, settle: float = 0) -> tuple[Table, Origin]:
    """The file must stay as it is while it is read, and until it is `settle` seconds old."""
    reader = _reader(request, path)
    with _open(request, path) as stream, _unchanged(path.name, stream.fileno(), settle):
        try:
            with decompressed(request, stream, path.suffix.lower() == ".dsjc") as content:
                table = build_table(request, reader(request, content))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # the disk or the network, which may pass
            # Each library has its own exceptions for a damaged file, and none of them lists them.
            raise request.refuse(f"Cannot be read as {path.suffix}: {str(error) or type(error).__name__}.") from error
        stream.seek(0)
        sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
        stream.seek(max(stream.tell() - 2, 0))
        plain_text = reader is read_delimited and content is stream
        return table, Origin(str(path), sha256, plain_text and stream.read().rstrip(b"\0")[-1:] in b"\r\n")


@contextmanager
def _unchanged(name: str, descriptor: int, settle: float) -> Iterator[None]:
    before = os.fstat(descriptor)
    try:
        time.sleep(min(settle, max(0, before.st_mtime + settle - time.time())))
        yield
    finally:
        after = os.fstat(descriptor)
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise OSError(f"{name} is still being written. Try again when its export has finished.")
