"""`read_file` reads a data file of any supported format, compressed or not, as a table."""

import bz2
import gzip
import hashlib
import lzma
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO

from pyarrow import CompressedInputStream

from rtbmi.methods.numerics.progress import Work, working
from rtbmi.schemas import limits
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.machine.faults import is_bad_name, is_held_open, is_of_the_drive, remedy_for
from rtbmi.sources.machine.system import names_a_foreign_drive
from rtbmi.sources.raw_table import EXPORT_LESS, ReadRequest
from rtbmi.sources.readers.counting import counted
from rtbmi.sources.readers.formats.registry import FORMATS
from rtbmi.sources.readers.to_table import build_table
from rtbmi.sources.table import Origin, Table

BLOCK = 1 << 22
ALWAYS_PLAUSIBLE = 100 * 10**6  # bytes that a file may unpack to, however small it is
SUFFIXES = (".gz", ".bz2", ".xz", ".zst")

OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    # Python has no zstd before 3.14. Arrow closes what it reads, so it gets a wrapper.
    b"\x28\xb5\x2f\xfd": lambda stream: CompressedInputStream(counted(stream, Work("", None)), "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def _inflated(stream: BinaryIO, window: int) -> Iterator[bytes]:
    """Yield the unpacked blocks of zlib data. Several streams may follow one another, and zeros may follow the last."""
    packed = stream.read(1 << 16)
    while packed:
        unpacker = zlib.decompressobj(window)
        while not unpacker.eof:
            block = unpacker.decompress(packed, BLOCK)
            if not block and not packed:
                raise EOFError("it is cut short")
            yield block
            # What is left at the end of one stream is the start of the next.
            packed = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail or stream.read(1 << 16)
        packed += stream.read(1 << 16)
        if not packed.strip(b"\0\r\n"):
            return


def _blocks(stream: BinaryIO, may_be_bare: bool) -> Iterator[bytes] | None:
    """Return the stream's unpacked blocks, or None if it is not compressed."""
    start = stream.read(1 << 16)
    stream.seek(0)
    for magic, opener in OPENERS.items():
        if start.startswith(magic):
            return iter(partial(opener(stream).read, BLOCK), b"")
    # zlib's first bytes vary with its level and window, and text can start as they do, so only a trial tells.
    # A negative window tells zlib to expect no header.
    windows = [zlib.MAX_WBITS, -zlib.MAX_WBITS] if may_be_bare else [zlib.MAX_WBITS]
    for window in windows:
        with suppress(zlib.error):
            if zlib.decompressobj(window).decompress(start, BLOCK):
                return _inflated(stream, window)
    return None


@contextmanager
def _decompressed(request: ReadRequest, stream: BinaryIO, may_be_bare: bool) -> Iterator[BinaryIO]:
    """Yield the stream if it is not compressed, and else its content in a private file, since readers need to seek.

    `may_be_bare` allows zlib's format with no header.
    """
    original = stream
    with ExitStack() as stack:
        for _ in range(2):  # an rds file, which is packed already, may be packed again
            blocks = _blocks(stream, may_be_bare)
            if blocks is None:
                break
            file: Any = stack.enter_context(tempfile.TemporaryFile())
            file = getattr(file, "file", file)  # Windows gives a wrapper, which not every library takes for a file
            with working(f"Unpacking {request.name}", os.fstat(stream.fileno()).st_size) as work:
                for block in blocks:
                    file.write(block)
                    plausible_size = max(limits.PACKING * original.tell(), ALWAYS_PLAUSIBLE)
                    if file.tell() > min(limits.FILE_BYTES, plausible_size):
                        limit = f"{limits.FILE_BYTES:,} bytes or {limits.PACKING} times its size"
                        remedy = "If it is sound, unpack it yourself."
                        raise request.refuse(f"It unpacks past the limit of {limit}.", remedy)
                    work.advance(stream.tell() - work.done)
            file.seek(0)
            stream, may_be_bare = file, False
        yield stream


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
    """Return a file's table and origin. The file must not change while it is read, or for `settle` seconds."""
    name = path.stem if path.suffix.lower() in SUFFIXES else path.name  # adlb.csv.gz is a CSV file
    file_format = next((each for each in FORMATS if name.lower().endswith(each.extensions)), None)
    if file_format is None:
        known = [extension for each in FORMATS for extension in each.extensions]
        remedy = f"Save it in one of these formats, with its extension: {quoted(known)}."
        raise request.refuse("Its extension names no known format.", remedy)

    # A name such as adlb.dsjc.gz promises a header, so that file may not be bare.
    may_be_bare = file_format.may_be_bare_zlib and path.suffix.lower() in file_format.extensions
    with _open(request, path) as stream, _unchanged(request.name, stream.fileno(), settle):
        try:
            with _decompressed(request, stream, may_be_bare) as content, working(f"Reading {path.name}") as work:
                request = replace(request, work=work)
                table = build_table(request, file_format.read(request, content))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and is_of_the_drive(error):
                raise  # the disk or the network, which may pass
            # Each library has its own exceptions for a damaged file, and none of them lists them.
            raise request.refuse(f"Cannot be read as {path.suffix}: {str(error) or type(error).__name__}.") from error
        with working(f"Taking the checksum of {path.name}") as work:
            sha256 = hashlib.file_digest(counted(stream, work), "sha256").hexdigest()
        if not file_format.is_plain_text or content is not stream:
            return table, Origin(str(path), sha256)
        stream.seek(max(stream.seek(0, os.SEEK_END) - 2, 0))
        ending = stream.read().rstrip(b"\0")  # in UTF-16, a zero follows the line break
        return table, Origin(str(path), sha256, ends_line=ending[-1:] in (b"\r", b"\n", b""))


@contextmanager
def _unchanged(name: str, descriptor: int, settle: float) -> Iterator[None]:
    """Wait until the file is `settle` seconds old, and raise an OSError at the end if it has changed meanwhile."""
    before = os.fstat(descriptor)
    try:
        until_settled = before.st_mtime + settle - time.time()
        time.sleep(min(settle, max(0, until_settled)))
        yield
    finally:
        after = os.fstat(descriptor)
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise OSError(f"{name} is still being written. Try again when its export has finished.")
