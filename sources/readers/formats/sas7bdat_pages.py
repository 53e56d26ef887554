"""A sas7bdat file as many small ones, since pyreadstat goes through all the rows before those that it is asked for.

The file is a header, pages that describe the columns and may hold the first rows, pages of rows alone, and perhaps
pages of amendments. A compressed file has no pages of rows alone, and cannot be split.
"""

import io
import os
from dataclasses import dataclass
from itertools import takewhile
from typing import BinaryIO, Literal

from rtbmi.methods.numerics.progress import stop_if_asked

ROWS_ALONE, AMENDMENTS = 0x0100, 0x0400  # kinds of page
MOST_OTHER_BYTES = 1 << 24  # in the pages that every small file repeats


@dataclass(frozen=True)
class Pages:
    stream: BinaryIO
    size: int  # of each, in bytes
    before: bytes  # the header, and the pages before those of rows alone
    after: bytes
    rows: list[int]  # in each page of rows alone
    other_pages: int
    count_field: slice  # where the header gives the number of pages
    byte_order: Literal["little", "big"]

    def file_with(self, first: int, count: int) -> BinaryIO:
        """With only some of the pages of rows alone. Its header still declares all the rows."""
        before, field = bytearray(self.before), self.count_field
        before[field] = (self.other_pages + count).to_bytes(field.stop - field.start, self.byte_order)
        self.stream.seek(len(before) + first * self.size)
        return io.BytesIO(before + self.stream.read(count * self.size) + self.after)


def find_pages(stream: BinaryIO) -> Pages | None:
    """None unless the file is whole, and is laid out just so."""
    stream.seek(0)
    start = stream.read(216).ljust(216)
    is_64_bit, shift = start[32] == 0x33, 4 * (start[35] == 0x33)
    byte_order: Literal["little", "big"] = "little" if start[37] == 1 else "big"
    count_field = slice(204 + shift, 204 + shift + (8 if is_64_bit else 4))
    header_size = int.from_bytes(start[196 + shift : 200 + shift], byte_order)
    size = int.from_bytes(start[200 + shift : 204 + shift], byte_order)
    count = int.from_bytes(start[count_field], byte_order)
    if min(header_size, size) < 1024 or header_size + count * size > stream.seek(0, os.SEEK_END):
        return None

    kinds, rows = [], []
    for page in range(count):
        stop_if_asked()
        stream.seek(header_size + page * size + (32 if is_64_bit else 16))
        kinds.append(int.from_bytes(stream.read(2), byte_order))
        rows.append(int.from_bytes(stream.read(2), byte_order))
    if ROWS_ALONE not in kinds:
        return None
    first = kinds.index(ROWS_ALONE)
    end = first + len(list(takewhile(lambda kind: kind == ROWS_ALONE, kinds[first:])))
    other_pages = count - (end - first)
    if set(kinds[end:]) - {AMENDMENTS} or header_size + other_pages * size > MOST_OTHER_BYTES:
        return None

    stream.seek(0)
    before = stream.read(header_size + first * size)
    stream.seek(header_size + end * size)
    after = stream.read((count - end) * size)
    return Pages(stream, size, before, after, rows[first:end], other_pages, count_field, byte_order)
