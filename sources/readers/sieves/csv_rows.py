"""A sieve for delimited text. It vouches only for what pyarrow and Python's csv module are sure to split alike."""

import codecs
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from rtbmi.sources.raw_table import Row, RowBlock
from rtbmi.sources.readers.sieves.blocks import Sifted, positions_of

Offsets = NDArray[np.intp]


@dataclass(frozen=True)
class Dialect:
    """What the reader has learnt from the top of the file."""

    delimiter: str
    cells: int  # in each row
    width: int  # those past this have no name
    parameter_at: int
    mend: Callable[[str], str] | None  # a line that has \" in it
    parse: Callable[[Iterable[str]], Iterable[Row]]


def _has_bare_return(content: bytes) -> bool:
    """One that no line feed follows."""
    if b"\r" not in content:
        return False
    following = np.frombuffer(content, np.uint8)[positions_of("\r", content) + 1]
    return bool((following != ord("\n")).any())


def _mended(content: bytes, encoding: str, mend: Callable[[str], str]) -> bytes:
    if b"\\" not in content:
        return content
    lines = content.split(b"\n")
    for at, line in enumerate(lines):
        if b'\\"' in line:
            mended = mend(line.decode(encoding, "surrogateescape") + "\n")
            lines[at] = mended[:-1].encode(encoding, "surrogateescape")
    return b"\n".join(lines)


def _ends_row(content: bytes, line_ends: Offsets, delimiter: str) -> NDArray[np.bool_] | None:
    """Whether each line's end is outside quotes. None unless the quotation marks come in pairs that open a cell."""
    quotes = positions_of('"', content)
    # What is before the block's first byte is taken from its last, which is also a line feed.
    before_opening = np.frombuffer(content, np.uint8)[quotes[::2] - 1]
    is_doubled = before_opening == ord('"')
    opens_cell = (before_opening == ord(delimiter)) | (before_opening == ord("\n"))
    if len(quotes) % 2 or not (opens_cell | is_doubled).all():
        return None
    is_outside: NDArray[np.bool_] = np.searchsorted(quotes, line_ends) % 2 == 0
    return is_outside


def _may_have_swallowed_rows(content: bytes, bounds: Offsets, broken_rows: Offsets, dialect: Dialect) -> bool:
    """Whether a row of several lines has delimiters enough for two rows."""
    delimiter = dialect.delimiter.encode()
    spans = zip(bounds[broken_rows].tolist(), bounds[broken_rows + 1].tolist(), strict=True)
    return any(content.count(delimiter, start, end) >= 2 * (dialect.cells - 1) for start, end in spans)


def _columns(content: bytes, dialect: Dialect) -> pa.Table:
    """The parameter's, then those with no name. pyarrow raises an error at a row with another number of cells."""
    names = [str(at) for at in range(dialect.cells)]
    wanted = [names[dialect.parameter_at], *names[dialect.width :]]
    return csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())),
    )


def sift_csv(dialect: Dialect, content: bytes, encoding: str) -> Sifted | None:
    if content.startswith(codecs.BOM_UTF8) or _has_bare_return(content):  # pyarrow would drop the mark
        return None
    if dialect.mend:
        content = _mended(content, encoding, dialect.mend)
    line_ends = positions_of("\n", content) + 1
    ends_row = _ends_row(content, line_ends, dialect.delimiter)
    if ends_row is None:
        return None
    bounds = np.append(0, line_ends[ends_row])
    broken_rows = np.unique(np.cumsum(ends_row, dtype=np.intp)[~ends_row])
    if _may_have_swallowed_rows(content, bounds, broken_rows, dialect):
        return None

    parameters, *unnamed = _columns(content, dialect).columns
    if len(parameters) != len(bounds) - 1 or any(pc.max(pc.binary_length(cells)).as_py() for cells in unnamed):
        return None

    def read(rows: Offsets) -> Iterable[Row]:
        spans = zip(bounds[rows].tolist(), bounds[rows + 1].tolist(), strict=True)
        return dialect.parse(content[start:end].decode(encoding, "surrogateescape") for start, end in spans)

    coded = parameters.combine_chunks().dictionary_encode()
    distinct = [cell.decode(encoding, "surrogateescape") for cell in coded.dictionary.to_pylist()]
    return Sifted(RowBlock(distinct, coded.indices.to_numpy(), read), len(line_ends))
