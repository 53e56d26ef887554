"""Compressed files."""

import bz2
import gzip
import lzma
import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from pyarrow import CompressedInputStream

from rtbmi.methods.numerics.progress import Work, working
from rtbmi.schemas import limits
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.counting import counted

BLOCK = 1 << 22
ALWAYS_PLAUSIBLE = 100 * 10**6  # bytes that a file may unpack to, however small it is
SUFFIXES = (".gz", ".bz2", ".xz", ".zst")


def _open_zstd(stream: BinaryIO) -> Any:
    """Python has no zstd before 3.14. Arrow closes what it reads from, so it is given a wrapper of the stream."""
    return CompressedInputStream(counted(stream, Work("", None)), "zstd")


OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def _inflates(start: bytes, window: int) -> bool:
    try:
        return bool(zlib.decompressobj(window).decompress(start, BLOCK))
    except zlib.error:
        return False


def _inflated(stream: BinaryIO, window: int) -> Iterator[bytes]:
    """Several streams may follow one another, and zeros may follow the last."""
    packed = stream.read(1 << 16)
    while packed:
        unpacker = zlib.decompressobj(window)
        while not unpacker.eof:
            block = unpacker.decompress(packed, BLOCK)
            if not block and not packed:
                raise EOFError("it is cut short")
            yield block
            if unpacker.eof:
                packed = unpacker.unused_data  # the start of the next stream
            elif unpacker.unconsumed_tail:
                packed = unpacker.unconsumed_tail
            else:
                packed = stream.read(1 << 16)
        packed += stream.read(1 << 16)
        if not packed.strip(b"\0\r\n"):
            return


def _opened(stream: BinaryIO, opener: Any) -> Iterator[bytes]:
    with opener(stream) as file:
        yield from iter(lambda: file.read(BLOCK), b"")


def _blocks(stream: BinaryIO, may_be_bare: bool) -> Iterator[bytes] | None:
    """None if the stream is not compressed."""
    start = stream.read(1 << 16)
    stream.seek(0)
    for magic, opener in OPENERS.items():
        if start.startswith(magic):
            return _opened(stream, opener)
    # zlib's first bytes vary with its level and window, and text can start as they do, so only a trial tells.
    windows = [zlib.MAX_WBITS]
    if may_be_bare:
        windows.append(-zlib.MAX_WBITS)  # which tells zlib to expect no header
    for window in windows:
        if _inflates(start, window):
            return _inflated(stream, window)
    return None


def _check_size(request: ReadRequest, packed: int, unpacked: int) -> None:
    plausible_size = max(limits.PACKING * packed, ALWAYS_PLAUSIBLE)
    if unpacked > min(limits.FILE_BYTES, plausible_size):
        problem = f"It unpacks past the limit of {limits.FILE_BYTES:,} bytes or {limits.PACKING} times its size."
        raise request.refuse(problem, "If it is sound, unpack it yourself.")


@contextmanager
def decompressed(request: ReadRequest, stream: BinaryIO, may_be_bare: bool = False) -> Iterator[BinaryIO]:
    """The stream itself if it is not compressed; else a private temporary file, since readers need to seek.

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
                    _check_size(request, original.tell(), file.tell())
                    work.advance(stream.tell() - work.done)
            file.seek(0)
            stream, may_be_bare = file, False
        yield stream
