"""Sieves are the fast way through a large text file, most of whose rows are of parameters that are not analysed.

`TextBlocks` cuts the file into blocks of whole lines. A sieve, `sift_csv` or `sift_json`, checks that a block is sound
and finds each row's parameter, so that only the wanted rows are parsed. A sieve refuses nothing: a block that leaves
any doubt goes to the format's own reader, which explains what is wrong.
"""

import codecs
import io
import json
import math
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas import limits
from rtbmi.sources.cells.encoding import unknown_encoding
from rtbmi.sources.raw_table import ReadRequest, Row, RowBlock

HOLE = "\0" * 256  # more zero bytes than pad a cell: a part of the file that was never written


def _text_lines(request: ReadRequest, stream: BinaryIO, encoding: str | None, size: int, above: int) -> Iterator[str]:
    """Yield the stream's lines, or with a `size`, pieces of that many characters. `above` lines came before them.

    Bytes that cannot be decoded are passed on, since they matter only in a column that is read.
    """
    text = io.TextIOWrapper(stream, encoding or "utf-8", "surrogateescape", newline="")
    number = above
    try:
        while line := text.read(size) if size else text.readline(limits.LINE_CHARACTERS):
            number += 1
            if "\0" in line:
                rest = line.rstrip("\0")
                trailing_zeros = len(line) - len(rest)
                may_be_padding = 0 < trailing_zeros <= limits.PADDING_BYTES and HOLE not in rest
                ends_mid_line = not size and bool(rest)  # a CSV's last line must be whole
                if may_be_padding and not ends_mid_line:
                    at, following = text.tell(), text.read(limits.PADDING_BYTES)
                    if len(following) < limits.PADDING_BYTES and not following.strip("\0"):
                        yield rest
                        return
                    text.seek(at)
                starts_as_binary = number == 1 and "\0" in line[:80]
                if HOLE in line or starts_as_binary:
                    remedy = "Check the file's format and its extension, and that the export finished."
                    raise request.refuse("This is not text.", remedy, "" if size else f"line {number}")
            if len(line) == limits.LINE_CHARACTERS:
                problem = f"It is over the limit of {len(line):,} characters."
                raise request.refuse(problem, "Check the file's format and its extension.", f"line {number}")
            yield line
    except UnicodeError:
        raise unknown_encoding(request.name, "" if size else f"after line {number}", encoding) from None
    finally:
        with suppress(ValueError):  # unless it is closed already
            text.detach()  # the stream is the caller's to close


# --- Cutting a file into blocks.

FIRST_BLOCK = 1 << 16  # bytes; it has the header, so it is never sifted
BLOCK = 1 << 21
MOST_THREADS = 8
CELL_LINES = 100  # that a block may grow by, so as not to end within a quoted cell
# Encodings in which a byte below 128 is always the ASCII character, as it is not in UTF-16 or Shift JIS.
_LIKE_ASCII = re.compile(r"utf-8(-sig)?|ascii|iso8859-\d+|cp125\d")


# A sieve is given a block, at whose start a row is assumed to start, and its encoding. It returns None if in doubt.
Sieve = Callable[[bytes, str], RowBlock | None]


def _positions_of(character: str, content: bytes) -> NDArray[np.intp]:
    return np.flatnonzero(np.frombuffer(content, np.uint8) == ord(character))


def _whole_lines(stream: BinaryIO, size: int) -> bytes:
    """Read about `size` bytes, up to the end of a line. Nothing is read if no line ends within reach."""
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


def _sift(sieve: Sieve, content: bytes, encoding: str) -> RowBlock | None:
    """Run the sieve, unless the block has zero bytes or may have an overlong line, which `_text_lines` judges."""
    if b"\0" in content or len(content) >= limits.LINE_CHARACTERS:
        return None
    try:
        return sieve(content, encoding)
    except pa.ArrowInvalid:  # such as a row of the wrong length
        return None


class TextBlocks:
    """A format's reader takes its lines from `text`, and passes the rows that it makes of them through `sifting`."""

    def __init__(self, request: ReadRequest, stream: BinaryIO, encoding: str | None, has_quoted_lines: bool = False):
        self.request, self.stream, self.encoding = request, stream, encoding
        self.lines_sifted = 0
        self._codec = codecs.lookup(encoding or "utf-8").name
        self._blocks = _blocks(stream, has_quoted_lines) if _LIKE_ASCII.fullmatch(self._codec) else iter(())
        self._ahead = deque[tuple[bytes, Future[RowBlock | None]]]()
        self._characters_left = math.inf  # in the block that the reader is in

    def text(self, size: int = 0) -> Iterator[str]:
        """Yield the file's lines, or pieces of `size` characters, without the blocks that are sifted."""
        encoding, given = self.encoding, 0
        while content := self._ahead.popleft()[0] if self._ahead else next(self._blocks, b""):
            stop_if_asked()
            self._characters_left = len(content.decode(self._codec, "surrogateescape"))
            for line in _text_lines(self.request, io.BytesIO(content), encoding, size, given + self.lines_sifted):
                self._characters_left -= len(line)
                given += 1
                yield line
            encoding = self._codec = self._codec.removesuffix("-sig")  # only a file's start has a byte-order mark
        self._characters_left = math.inf
        yield from _text_lines(self.request, self.stream, encoding, size, given + self.lines_sifted)

    def sifting(self, rows: Iterable[Any], sieve: Sieve, is_ready: Callable[[], bool] = lambda: True) -> Iterator[Any]:
        """Yield the reader's rows. Where one ends a block, yield the sound blocks that follow, each as a `RowBlock`.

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
                    yield sifted
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


# --- A sieve for delimited text. It vouches only for what pyarrow and Python's csv module are sure to split alike.


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    cells: int  # in each row
    width: int  # those past this have no name
    parameter_at: int
    mend: Callable[[str], str] | None  # rewrites a line that has \" in it
    parse: Callable[[Iterable[str]], Iterable[Row]]


def _has_bare_return(content: bytes) -> bool:
    """Return whether the block has a carriage return that no line feed follows."""
    if b"\r" not in content:
        return False
    following = np.frombuffer(content, np.uint8)[_positions_of("\r", content) + 1]
    return bool((following != ord("\n")).any())


def _mended(content: bytes, encoding: str, mend: Callable[[str], str]) -> bytes:
    lines = content.split(b"\n")
    for at, line in enumerate(lines):
        if b'\\"' in line:
            mended = mend(line.decode(encoding, "surrogateescape") + "\n")
            lines[at] = mended[:-1].encode(encoding, "surrogateescape")
    return b"\n".join(lines)


def _ends_row(content: bytes, line_ends: NDArray[np.intp], delimiter: str) -> NDArray[np.bool_] | None:
    """Mark the line ends that are outside quotes. Return None unless quotation marks come in pairs that open a cell."""
    quotes = _positions_of('"', content)
    # What is before the block's first byte is taken from its last, which is also a line feed.
    before_opening = np.frombuffer(content, np.uint8)[quotes[::2] - 1]
    is_doubled = before_opening == ord('"')
    opens_cell = (before_opening == ord(delimiter)) | (before_opening == ord("\n"))
    if len(quotes) % 2 or not (opens_cell | is_doubled).all():
        return None
    is_outside: NDArray[np.bool_] = np.searchsorted(quotes, line_ends) % 2 == 0
    return is_outside


def sift_csv(dialect: Dialect, content: bytes, encoding: str) -> RowBlock | None:
    if content.startswith(codecs.BOM_UTF8) or _has_bare_return(content):  # pyarrow would drop the mark
        return None
    if dialect.mend and b"\\" in content:
        content = _mended(content, encoding, dialect.mend)
    line_ends = _positions_of("\n", content) + 1
    ends_row = _ends_row(content, line_ends, dialect.delimiter)
    if ends_row is None:
        return None
    bounds = np.append(0, line_ends[ends_row])
    # A row of several lines may have swallowed others, if it has enough delimiters for two.
    for row in np.unique(np.cumsum(ends_row, dtype=np.intp)[~ends_row]).tolist():
        if content.count(dialect.delimiter.encode(), bounds[row], bounds[row + 1]) >= 2 * (dialect.cells - 1):
            return None

    # pyarrow reads the parameter's column and those with no name, and raises at a row with another number of cells.
    names = [str(at) for at in range(dialect.cells)]
    wanted = [names[dialect.parameter_at], *names[dialect.width :]]
    parameters, *unnamed = csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())),
    ).columns
    if len(parameters) != len(bounds) - 1 or any(pc.max(pc.binary_length(cells)).as_py() for cells in unnamed):
        return None

    def read(rows: NDArray[np.intp]) -> Iterable[Row]:
        spans = zip(bounds[rows].tolist(), bounds[rows + 1].tolist(), strict=True)
        return dialect.parse(content[start:end].decode(encoding, "surrogateescape") for start, end in spans)

    coded = parameters.combine_chunks().dictionary_encode()
    distinct = [cell.decode(encoding, "surrogateescape") for cell in coded.dictionary.to_pylist()]
    return RowBlock(distinct, coded.indices.to_numpy(), read, len(line_ends))


# --- A sieve for JSON with a row on each line.
#
# pyarrow.json cannot read a list that mixes text and numbers, which Dataset-JSON's rows do. So each line is matched, by
# pyarrow's regular expressions, against JSON's grammar for a list or an object of plain values.

DECODER = json.JSONDecoder(strict=False)  # a raw tab or line break in a comment does no harm

_SPACE = r"[ \t\r\n]*"
_STRING = r'"(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*"'
_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_PLAIN = rf"(?:{_STRING}|{_NUMBER}|null|true|false|NaN|-?Infinity)"
_VALUE = _SPACE + _PLAIN + _SPACE


def _key(names: Iterable[str], encoding: str) -> str:
    """Return a pattern for any of the names, with its letters as they are or as escapes, and then a colon."""
    spellings = set()
    for name in names:
        spellings.add(json.dumps(name).encode())
        with suppress(UnicodeError):
            spellings.add(json.dumps(name, ensure_ascii=False).encode(encoding))
    literals = ("".join(f"\\x{byte:02x}" for byte in spelling) for spelling in sorted(spellings))
    return f"{_SPACE}(?:{'|'.join(literals)}){_SPACE}:"


def sift_json(names: Sequence[str], parameter_at: int | None, content: bytes, encoding: str) -> RowBlock | None:
    """Sift a block of JSON rows. A list must have a value for each name, and an object must have no other names."""
    offsets = np.append(0, _positions_of("\n", content) + 1).astype(np.int32)
    lines = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)])
    rows = lines.filter(pc.match_substring_regex(lines, r"[^ \t\r\n]"))
    if not len(rows) or not names:
        return None
    are_objects = rows[0].as_py().lstrip().startswith(b"{")
    if are_objects:
        member = _key(names, encoding) + _VALUE
        members = rf"^{_SPACE}\{{(?:{member},)*"  # as many as can be, since Python takes the last of two with one name
        whole_line = rf"{members}{member}\}}{_SPACE}$"
        before_parameter = members + _key([names[parameter_at or 0]], encoding)
    else:
        items = rf"^{_SPACE}\[(?:{_VALUE},)"
        whole_line = rf"{items}{{{len(names) - 1}}}{_VALUE}\]{_SPACE}$"
        before_parameter = f"{items}{{{parameter_at}}}"
    if not pc.all(pc.match_substring_regex(rows, whole_line)).as_py():
        return None
    most_digits = sys.get_int_max_str_digits()  # that Python reads in a whole number; any limit is at least 640
    long_rows = rows.filter(pc.greater(pc.binary_length(rows), most_digits)) if most_digits else rows[:0]
    if pc.any(pc.match_substring_regex(long_rows, "[0-9]{640}")).as_py():
        return None

    def parsed(texts: Any) -> list[Any]:
        return [text and DECODER.decode(text.decode(encoding, "surrogateescape")) for text in texts.to_pylist()]

    def read(positions: NDArray[np.intp]) -> list[Any]:
        return [list(map(row.get, names)) if are_objects else row for row in parsed(rows.take(positions))]

    if parameter_at is None:
        return RowBlock([None], np.zeros(len(rows), int), read, len(lines))
    from_parameter = pc.replace_substring_regex(rows, before_parameter, "")
    # This is null for an object that has no parameter, whose brace is still there.
    parameters = pc.struct_field(pc.extract_regex(from_parameter, f"^{_SPACE}(?P<cell>{_PLAIN})"), "cell")
    coded = parameters.dictionary_encode(null_encoding="encode")
    return RowBlock(parsed(coded.dictionary), coded.indices.to_numpy(), read, len(lines))
