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
    header = _read_header(request, stream)
    _, meta = readstat.read(pyreadstat.read_xport, io.BytesIO(header), metadataonly=True, **readstat.AS_STORED)
    widths = list(meta.variable_storage_width.values())
    width = sum(widths)  # of a row, in bytes
    rows = _row_count(stream, header, width)
    raw, decoded = readstat.raw_table(request, meta)
    size = stream.seek(0, os.SEEK_END) - len(header)
    padding = size - rows * width if rows else 0
    if padding >= CARD:
        raw.notes.append(f"Its last {padding:,} bytes are taken for padding. Check that it has {rows:,} rows.")
    parameter_at = parameter_position(request, raw.columns)

    def parse(data: bytes) -> pd.DataFrame:
        rest_of_last_card = b" " * (-len(data) % CARD)
        file = io.BytesIO(header + data + rest_of_last_card)
        frame, _ = readstat.read(pyreadstat.read_xport, file, **readstat.AS_STORED)
        return decoded(frame)

    def chunks() -> Iterator[pd.DataFrame | RowBlock]:
        """Yield chunks that are each parsed as a file, since pyreadstat would parse earlier rows again."""
        room_for_rows = request.work.total = size // width
        chunk_rows = max(1, min(readstat.CHUNK_CELLS // len(meta.column_names), CHUNK_BYTES // width))
        stream.seek(len(header))
        data = b""
        for first in range(0, room_for_rows, chunk_rows):
            last_card, data = data[-CARD:], stream.read(chunk_rows * width)
            request.work.advance(len(data) // width)
            if b"HEADER RECORD*******MEMB" in last_card + data:
                raise request.refuse("It holds more than one dataset.", "Export each to a file of its own.")
            if rows is not None and first < rows:
                unpadded = data[: (rows - first) * width]
                block = None if parameter_at is None else _block(unpadded, widths, parameter_at, parse)
                yield block or parse(unpadded)
        if rows is None:  # this waits until now, since a second dataset also makes a file seem cut short
            raise request.refuse("It is cut short.", place=f"after row {room_for_rows}")

    return replace(raw, chunks=chunks())


def _read_header(request: ReadRequest, stream: BinaryIO) -> bytes:
    """Return every card before the first row, with a name for each column: pyreadstat mishandles two with none."""
    start = stream.read(1 << 22)
    if start.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        remedy = "Only SAS can read that. Export it with the XPORT engine (libname out xport), or as sas7bdat."
        raise request.refuse("This is a CPORT file, not a transport (XPORT) file.", remedy)
    if not start.startswith(b"HEADER RECORD*******LIB"):
        raise request.refuse("This is not a SAS transport file.", "Check the file's format and its extension.")
    cards = range(0, len(start) - CARD + 1, CARD)
    last_card = next((at for at in cards if start.startswith(b"HEADER RECORD*******OBS", at)), None)
    if last_card is None:
        raise request.refuse("It is cut short, before its first row.")
    header = bytearray(start[: last_card + CARD])

    # Eight cards are followed by a description of each column. The 4th gives their size, and the 8th their number.
    size_field = header[4 * CARD - 5 : 4 * CARD - 2]
    count_field = header[8 * CARD - 32 : 8 * CARD - 22]
    description_size = 136 if size_field == b"136" else 140
    column_count = int(count_field) if count_field.isdigit() else 0
    for number in range(column_count):
        name_start = 8 * CARD + number * description_size + 8
        name = header[name_start : name_start + 8]
        if len(name) == 8 and not name.strip(b" \0"):
            header[name_start : name_start + 8] = b"_%07d" % number
    return bytes(header)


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

    fields = header[-32:].split() if b"OBSV8" in header[-CARD:] else []  # version 8 may give the number of rows there
    declared = int(fields[0][:15]) if fields and fields[0].isdigit() else 0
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
