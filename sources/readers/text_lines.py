"""A stream of bytes as lines of text, for any format that is text."""

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from rtbmi.schemas import limits
from rtbmi.sources.cells.encoding import unknown_encoding
from rtbmi.sources.read_request import ReadRequest

HOLE = "\0" * 256  # more zero bytes than pad a cell: a part of the file that was never written


def text_lines(
    request: ReadRequest, stream: BinaryIO, encoding: str | None, size: int = 0, above: int = 0
) -> Iterator[str]:
    """The stream's lines, or with a `size`, pieces of that many characters. The file has `above` lines before them.

    Bytes that cannot be decoded are passed on, since they matter only in a column that is read.
    """
    text = io.TextIOWrapper(stream, encoding or "utf-8", "surrogateescape", newline="")
    number = above
    try:
        while True:
            line = text.read(size) if size else text.readline(limits.LINE_CHARACTERS)
            if not line:
                return
            number += 1
            if "\0" in line:
                rest = line.rstrip("\0")
                trailing_zeros = len(line) - len(rest)
                may_be_padding = 0 < trailing_zeros <= limits.PADDING_BYTES and HOLE not in rest
                ends_mid_line = not size and bool(rest)  # a CSV's last line must be whole
                if may_be_padding and not ends_mid_line and _only_padding(text):
                    yield rest
                    return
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


def _only_padding(text: io.TextIOWrapper) -> bool:
    """Whether only a few zeros are left. If more is, the text stays where it was."""
    at = text.tell()
    rest = text.read(limits.PADDING_BYTES)
    if rest.strip("\0") or len(rest) == limits.PADDING_BYTES:
        text.seek(at)
        return False
    return True
