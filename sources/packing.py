"""Compressed files."""

import bz2
import gzip
import lzma
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from rtbmi.schemas import limits
from rtbmi.sources.contents import Request

BLOCK = 1 << 22
OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")  # what a .dsjc should be, though CDISC's own are gzip


def _blocks(stream: BinaryIO, start: bytes) -> Iterator[bytes]:
    if start.startswith(ZLIB):
        unpacker = zlib.decompressobj()
        while not unpacker.eof:
            packed = unpacker.unconsumed_tail or stream.read(1 << 16)
            if not (block := unpacker.decompress(packed, BLOCK)) and not packed:
                raise EOFError("it is cut short")
            yield block
    else:
        with next(opener for magic, opener in OPENERS.items() if start.startswith(magic))(stream) as file:
            yield from iter(lambda: file.read(BLOCK), b"")


@contextmanager
def unpacked(request: Request, stream: BinaryIO) -> Iterator[BinaryIO]:
    """The stream itself if it is not compressed; else a private temporary file, since readers need to seek."""
    start = stream.read(6)
    stream.seek(0)
    if not start.startswith((*OPENERS, *ZLIB)):
        yield stream
        return
    with tempfile.TemporaryFile() as file:
        for block in _blocks(stream, start):
            file.write(block)
            if file.tell() > min(limits.FILE_BYTES, max(limits.PACKING * stream.tell(), 100 * 10**6)):
                problem = (
                    f"It unpacks past the limit of {limits.FILE_BYTES:,} bytes or {limits.PACKING} times its size."
                )
                raise request.refuse(problem, "If it is sound, unpack it yourself.")
        file.seek(0)
        yield file
