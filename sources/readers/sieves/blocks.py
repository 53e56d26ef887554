"""A text file in blocks of whole lines, each of which is either sifted or given to the format's reader."""

import codecs
import io
import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas import limits
from rtbmi.sources.raw_table import RowBlock
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.text_lines import text_lines

FIRST_BLOCK = 1 << 16  # bytes; it has the header, so it is never sifted
BLOCK = 1 << 21
MOST_THREADS = 8
CELL_LINES = 100  # that a block may grow by, so as not to end within a quoted cell
# Encodings in which a byte below 128 is always the ASCII character, as it is not in UTF-16 or Shift JIS.
_LIKE_ASCII = re.compile(r"utf-8(-sig)?|ascii|iso8859-\d+|cp125\d")


class Sifted(NamedTuple):
    rows: RowBlock
    lines: int


# Is given a block, on the assumption that a row starts there, and its encoding. None if there is any doubt about it.
Sieve = Callable[[bytes, str], Sifted | None]


def positions_of(character: str, content: bytes) -> NDArray[np.intp]:
    return np.flatnonzero(np.frombuffer(content, np.uint8) == ord(character))


def _whole_lines(stream: BinaryIO, size: int) -> bytes:
    """About `size` bytes. Nothing is read if they do not reach the end of a line."""
    content = stream.read(size) + stream.readline(limits.LINE_CHARACTERS)
    if content.endswith(b"\n"):
        return content
    whole = content[: content.rfind(b"\n") + 1]
    stream.seek(len(whole) - len(content), io.SEEK_CUR)
    return whole


def _blocks(stream: BinaryIO, has_quoted_lines: bool) -> Iterator[bytes]:
    size = FIRST_BLOCK
    while content := _whole_lines(stream, size):
        parts = [content]
        quotes = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord('"'))) if has_quoted_lines else 0
        while quotes % 2 and len(parts) <= CELL_LINES and (line := _whole_lines(stream, 0)):
            parts.append(line)
            quotes += line.count(b'"')
        yield b"".join(parts)
        size = BLOCK


def _sift(sieve: Sieve, content: bytes, encoding: str) -> Sifted | None:
    """`text_lines` has rules for zero bytes and long lines, so those are left to it."""
    if b"\0" in content or len(content) >= limits.LINE_CHARACTERS:
        return None
    try:
        return sieve(content, encoding)
    except pa.ArrowInvalid:  # such as a row of the wrong length
        return None


class TextBlocks:
    """The format's reader takes its `text`, and its rows go through `sifting`."""

    def __init__(self, request: ReadRequest, stream: BinaryIO, encoding: str | None, has_quoted_lines: bool = False):
        self.request, self.stream, self.encoding = request, stream, encoding
        self.lines_sifted = 0
        self._codec = codecs.lookup(encoding or "utf-8").name
        self._blocks = _blocks(stream, has_quoted_lines) if _LIKE_ASCII.fullmatch(self._codec) else iter(())
        self._ahead = deque[tuple[bytes, Future[Sifted | None]]]()
        self._characters_left = math.inf  # in the block that the reader is in

    def text(self, size: int = 0) -> Iterator[str]:
        """As `text_lines` gives it, without the blocks that are sifted."""
        encoding, given = self.encoding, 0
        while content := self._ahead.popleft()[0] if self._ahead else next(self._blocks, b""):
            stop_if_asked()
            self._characters_left = len(content.decode(self._codec, "surrogateescape"))
            for line in text_lines(self.request, io.BytesIO(content), encoding, size, given + self.lines_sifted):
                self._characters_left -= len(line)
                given += 1
                yield line
            encoding = self._codec = self._codec.removesuffix("-sig")  # only a file's start has a byte-order mark
        self._characters_left = math.inf
        yield from text_lines(self.request, self.stream, encoding, size, given + self.lines_sifted)

    def sifting(self, rows: Iterable[Any], sieve: Sieve, is_ready: Callable[[], bool] = lambda: True) -> Iterator[Any]:
        """The reader's rows. Where one ends a block, the sound blocks that follow are put in, each as a `RowBlock`.

        `is_ready` is for a reader that may hold text beyond the row that it has just given.
        """
        threads = min(pa.cpu_count(), MOST_THREADS)
        pool = ThreadPoolExecutor(threads)
        try:
            for row in rows:
                yield row
                while not self._characters_left and is_ready():
                    stop_if_asked()
                    while len(self._ahead) < 2 * threads and (content := next(self._blocks, b"")):
                        verdict = pool.submit(_sift, sieve, content, self._codec.removesuffix("-sig"))
                        self._ahead.append((content, verdict))
                    sifted = self._ahead[0][1].result() if self._ahead else None
                    if sifted is None:
                        break
                    self._ahead.popleft()
                    self.lines_sifted += sifted.lines
                    yield sifted.rows
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
