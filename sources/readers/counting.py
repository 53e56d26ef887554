"""`counted` wraps a stream, so that reading it advances the count of work done."""

import io
from typing import Any, BinaryIO

from rtbmi.methods.numerics.progress import Work


class _Counted(io.RawIOBase):
    """Closing this wrapper leaves its stream open."""

    def __init__(self, stream: BinaryIO, work: Work) -> None:
        self.stream, self.work = stream, work
        self.name = getattr(stream, "name", None)  # for a library's messages

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self.stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        size: int = self.stream.readinto(buffer)  # type: ignore[attr-defined]
        # A reader may look at the start or the end twice, which must not take it past its total.
        self.work.advance(min(size, (self.work.total or 0) - self.work.done))
        return size


def expect(work: Work, more: float) -> None:
    """Say how much is still to be done."""
    work.total = work.done + more


def counted(stream: BinaryIO, work: Work) -> io.BufferedReader:
    """Return the stream from its start, such that each byte read advances `work`, which expects one pass."""
    expect(work, stream.seek(0, io.SEEK_END))
    stream.seek(0)
    return io.BufferedReader(_Counted(stream, work), 1 << 10)  # small, since what is read from it again is not counted
