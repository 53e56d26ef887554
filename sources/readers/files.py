"""A data file of any supported format to a table."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

from rtbmi.methods.numerics.progress import working
from rtbmi.schemas import limits
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.machine.faults import is_bad_name, is_held_open, is_of_the_drive, remedy_for
from rtbmi.sources.machine.paths import names_a_foreign_drive
from rtbmi.sources.read_request import EXPORT_LESS, ReadRequest
from rtbmi.sources.readers.compression import SUFFIXES, decompressed
from rtbmi.sources.readers.counting import counted
from rtbmi.sources.readers.formats.registry import FORMATS, FileFormat
from rtbmi.sources.readers.to_table import build_table
from rtbmi.sources.table import Origin, Table


def _format_of(request: ReadRequest, path: Path) -> FileFormat:
    name = path.stem if path.suffix.lower() in SUFFIXES else path.name  # adlb.csv.gz is a CSV file
    known = list[str]()
    for file_format in FORMATS:
        if name.lower().endswith(file_format.extensions):
            return file_format
        known += file_format.extensions
    remedy = f"Save it in one of these formats, with its extension: {quoted(known)}."
    raise request.refuse("Its extension names no known format.", remedy)


def _open(request: ReadRequest, path: Path) -> BufferedReader:
    request = replace(request, name=str(path))
    remedy = "Check the path; in a study file it is relative to that file."
    if names_a_foreign_drive(path):
        remedy = "This machine has no Windows drives. Give a path relative to the study file."
    try:
        if path.exists() and not path.is_file():
            raise request.refuse("This is not a file.", remedy)
        size = path.stat().st_size
        if not size:
            raise request.refuse("The file is empty.", "Check that the export finished.")
        if size > limits.FILE_BYTES:
            raise request.refuse(f"It has {size:,} bytes; the limit is {limits.FILE_BYTES:,}.", EXPORT_LESS)
        return path.open("rb")
    except OSError as error:
        if is_held_open(path):  # which may pass
            raise OSError(f"{path} is open in another program. Close it there, or let its export finish.") from error
        if isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError) or is_bad_name(error):
            raise request.refuse(f"Cannot be read ({error.strerror}).", remedy_for(error) or remedy) from error
        raise


def read_file(request: ReadRequest, path: Path, settle: float = 0) -> tuple[Table, Origin]:
    """The file must stay as it is while it is read, and until it is `settle` seconds old."""
    file_format = _format_of(request, path)
    # Not adlb.dsjc.gz, whose name promises a header.
    may_be_bare = file_format.may_be_bare_zlib and path.suffix.lower() in file_format.extensions
    with _open(request, path) as stream, _unchanged(request.name, stream.fileno(), settle):
        try:
            with decompressed(request, stream, may_be_bare) as content, working(f"Reading {path.name}") as work:
                request = replace(request, work=work)
                raw = file_format.read(request, content)
                table = build_table(request, raw)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and is_of_the_drive(error):
                raise  # the disk or the network, which may pass
            # Each library has its own exceptions for a damaged file, and none of them lists them.
            raise request.refuse(f"Cannot be read as {path.suffix}: {str(error) or type(error).__name__}.") from error
        with working(f"Taking the checksum of {path.name}") as work:
            sha256 = hashlib.file_digest(counted(stream, work), "sha256").hexdigest()
        is_compressed = content is not stream
        ends_line = file_format.is_plain_text and not is_compressed and _ends_line(stream)
        return table, Origin(str(path), sha256, ends_line)


def _ends_line(stream: BinaryIO) -> bool:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(max(size - 2, 0))
    ending = stream.read().rstrip(b"\0")  # in UTF-16, a zero follows the line break
    return ending[-1:] in (b"\r", b"\n", b"")


@contextmanager
def _unchanged(name: str, descriptor: int, settle: float) -> Iterator[None]:
    before = os.fstat(descriptor)
    try:
        until_settled = before.st_mtime + settle - time.time()
        time.sleep(min(settle, max(0, until_settled)))
        yield
    finally:
        after = os.fstat(descriptor)
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise OSError(f"{name} is still being written. Try again when its export has finished.")
