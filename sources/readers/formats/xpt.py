"""`read_xpt` reads SAS transport files, of versions 5 and 8: a header, then rows of one width, then padding."""

import io
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyreadstat
from numpy.typing import NDArray

from rtbmi.schemas import limits
from rtbmi.sources.raw_table import RawTable, ReadRequest, RowBlock
from rtbmi.sources.readers.formats import readstat
from rtbmi.sources.readers.header import parameter_position

CARD = 80  # an XPT file is a deck of 80-byte records
CHUNK_BYTES = 1 << 26


def read_xpt(request: ReadRequest, stream: BinaryIO) -> RawTable:
    header = _with_every_column_named(_read_header(request, stream))
    _, meta = readstat.read(pyreadstat.read_xport, io.BytesIO(header), metadataonly=True, **readstat.AS_STORED)
    widths = list(meta.variable_storage_width.values())
    width = sum(widths)  # of a row, in bytes
    rows = _row_count(stream, header, width)
    raw, decoded = readstat.raw_table(request, meta)
    if rows:
        padding = stream.seek(0, os.SEEK_END) - len(header) - rows * width
        if padding >= CARD:
            raw.notes.append(f"Its last {padding:,} bytes are taken for padding. Check that it has {rows:,} rows.")
    parameter_at = parameter_position(request, raw.columns)

    def parse(data: bytes) -> pd.DataFrame:
        return decoded(_parse_rows(header, data))

    def chunks() -> Iterator[pd.DataFrame | RowBlock]:
        for data in _stored_rows(request, stream, header, width, len(meta.column_names), rows):
            block = None if parameter_at is None else _block(data, widths, parameter_at, parse)
            yield block or parse(data)

    return replace(raw, chunks=chunks())


def _read_header(request: ReadRequest, stream: BinaryIO) -> bytes:
    """Return every card before the first row."""
    start = stream.read(1 << 22)
    if start.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        remedy = "Only SAS can read that. Export it with the XPORT engine (libname out xport), or as sas7bdat."
        raise request.refuse("This is a CPORT file, not a transport (XPORT) file.", remedy)
    if not start.startswith(b"HEADER RECORD*******LIB"):
        raise request.refuse("This is not a SAS transport file.", "Check the file's format and its extension.")
    for at in range(0, len(start) - CARD + 1, CARD):
        if start.startswith(b"HEADER RECORD*******OBS", at):
            return start[: at + CARD]
    raise request.refuse("It is cut short, before its first row.")


def _with_every_column_named(header: bytes) -> bytes:
    """Return the header with a name for each column. pyreadstat would lose the width of a second one with none."""
    # Eight cards are followed by a description of each column. The 4th gives their size, and the 8th their number.
    first_description = 8 * CARD
    size_field = header[4 * CARD - 5 : 4 * CARD - 2]
    count_field = header[8 * CARD - 32 : 8 * CARD - 22]
    description_size = 136 if size_field == b"136" else 140
    column_count = int(count_field) if count_field.isdigit() else 0

    named = bytearray(header)
    for number in range(column_count):
        name_start = first_description + number * description_size + 8
        name = header[name_start : name_start + 8]
        if len(name) == 8 and not name.strip(b" \0"):
            named[name_start : name_start + 8] = b"_%07d" % number
    return bytes(named)


def _declared_rows(header: bytes) -> int:
    """Return the number of rows that XPT 8 may give on the header's last card, or 0 if none is given."""
    if b"OBSV8" not in header[-CARD:]:
        return 0
    fields = header[-32:].split()
    return int(fields[0][:15]) if fields and fields[0].isdigit() else 0


def _row_count(stream: BinaryIO, header: bytes, width: int) -> int | None:
    """Count the rows, or return None if the file is cut short.

    The size alone does not tell, since the last card is filled with blanks or zeros, in which narrow rows would fit.
    """
    size = stream.seek(0, os.SEEK_END)
    tail_start = stream.seek(max(len(header), size - limits.PADDING_BYTES - width))
    tail = stream.read()

    # The last row is the one with the last byte that is neither blank nor zero.
    content_end = tail_start + len(tail.rstrip(b" \0"))
    rows = math.ceil((content_end - len(header)) / width)
    rows_end = len(header) + rows * width
    last_rows = tail[: rows_end - tail_start]
    padding = tail[rows_end - tail_start :]

    declared = _declared_rows(header)
    room_for_rows, bytes_left_over = divmod(size - len(header), width)
    if rows_end > size or declared > room_for_rows or len(padding) >= limits.PADDING_BYTES:
        return None
    if b"\0" not in padding or len(padding) < CARD:
        ends_with_a_whole_card = size % CARD == 0
        return rows if ends_with_a_whole_card and bytes_left_over < CARD else None

    # Zeros past the last card fill a block of the disk or tape, or else stand where rows were never written.
    if declared:
        is_finished = declared == rows
    else:
        zeros_begin_in_a_row = last_rows.endswith(b"\0" * 8) and not padding.startswith(b" ")
        is_finished = not zeros_begin_in_a_row
    rest_of_last_card = -rows_end % CARD
    return rows if is_finished and len(padding) >= rest_of_last_card else None


def _stored_rows(
    request: ReadRequest, stream: BinaryIO, header: bytes, width: int, columns: int, rows: int | None
) -> Iterator[bytes]:
    """Yield the rows' bytes in chunks, each to be parsed as a file, since pyreadstat would parse earlier rows again.

    A file that seems cut short is still looked through, since a second dataset may be the reason.
    """
    room_for_rows = (stream.seek(0, os.SEEK_END) - len(header)) // width
    chunk_rows = max(1, min(readstat.CHUNK_CELLS // columns, CHUNK_BYTES // width))
    request.work.total = room_for_rows
    stream.seek(len(header))
    data = b""
    for first in range(0, room_for_rows, chunk_rows):
        last_card, data = data[-CARD:], stream.read(chunk_rows * width)
        request.work.advance(len(data) // width)
        if b"HEADER RECORD*******MEMB" in last_card + data:
            raise request.refuse("It holds more than one dataset.", "Export each to a file of its own.")
        if rows is not None and first < rows:
            yield data[: (rows - first) * width]  # without the file's padding
    if rows is None:
        raise request.refuse("It is cut short.", place=f"after row {room_for_rows}")


def _block(
    data: bytes, widths: list[int], parameter_at: int, parse: Callable[[bytes], pd.DataFrame]
) -> RowBlock | None:
    """Return the rows grouped by their parameter, or None if one is all blank, which pyreadstat takes for padding."""
    rows = np.frombuffer(data, np.uint8).reshape(-1, sum(widths))
    start, width = sum(widths[:parameter_at]), widths[parameter_at]
    if not width or (rows == ord(" ")).all(axis=1).any():
        return None
    stored = np.ascontiguousarray(rows[:, start : start + width]).view(f"S{width}").ravel()
    codes, _ = pd.factorize(stored)
    _, first_of_each = np.unique(codes, return_index=True)

    def read(positions: NDArray[np.intp]) -> pd.DataFrame:
        return parse(rows[positions].tobytes())

    parameters = read(first_of_each)[parameter_at].tolist()
    return RowBlock([None if pd.isna(parameter) else parameter for parameter in parameters], codes, read)


def _parse_rows(header: bytes, data: bytes) -> pd.DataFrame:
    rest_of_last_card = b" " * (-len(data) % CARD)
    file = io.BytesIO(header + data + rest_of_last_card)
    frame, _ = readstat.read(pyreadstat.read_xport, file, **readstat.AS_STORED)
    return frame
