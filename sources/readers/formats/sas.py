"""SAS transport files (XPT 5 and 8) and sas7bdat."""

import codecs
import io
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import pandas as pd
import pyreadstat

from rtbmi.schemas import limits
from rtbmi.sources.cells.column_types import readable_text
from rtbmi.sources.cells.dates import SAS_DATE_FORMAT
from rtbmi.sources.cells.encoding import may_be_western, trusted_encoding
from rtbmi.sources.raw_table import Declared, RawTable
from rtbmi.sources.read_request import ReadRequest

CARD = 80  # an XPT file is a deck of 80-byte records
CHUNK_CELLS = 4_000_000
# Latin-1 hands over each byte as it is, for `_decoded`. Dates stay SAS's day numbers, which cannot overflow.
AS_STORED: dict[str, Any] = {"encoding": "ISO-8859-1", "disable_datetime_conversion": True}
_RENAMED = re.compile(r"_duplicated\d+$")  # what pyreadstat adds to a name that two columns have


def _decode(text: str, encodings: list[str]) -> str | bytes:
    """SAS cuts a value at its column's length, even within a character, so an unfinished last one is let go."""
    content = text.encode("latin-1")
    for is_whole in (True, False):
        for encoding in encodings or ["utf-8"]:
            with suppress(UnicodeError):
                return codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
        if not encodings and may_be_western(content):
            break  # it stays bytes, so that the guess is noted
    return content


def _decoded(request: ReadRequest, frame: pd.DataFrame, names: list[str], encodings: list[str]) -> pd.DataFrame:
    frame = frame.set_axis(range(len(names)), axis=1)
    for position, name in enumerate(names):
        if request.reads(name) and (column := frame[position]).dtype.kind == "O":
            found = {text: _decode(text, encodings) for text in column.dropna().unique() if not text.isascii()}
            frame[position] = column.astype(object).map(found).fillna(column) if found else column
    return frame


def _contents(request: ReadRequest, meta: Any, frames: Iterator[pd.DataFrame], declared: str | None = None) -> RawTable:
    # Other text is seldom valid UTF-8, so where that is declared, the setting is only for what is not.
    setting = request.form.encoding
    encodings = [name for name in ((declared, setting) if declared == "utf-8" else (setting or declared,)) if name]
    names = {key: readable_text(_decode(_RENAMED.sub("", key or ""), encodings)).upper() for key in meta.column_names}
    numeric = [key for key in names if meta.readstat_variable_types[key] != "string"]
    columns = [names[key] for key in meta.column_names]
    return RawTable(
        columns,
        chunks=(_decoded(request, frame, columns, encodings) for frame in frames),
        labels={names[key]: readable_text(_decode(meta.column_names_to_labels[key] or "", encodings)) for key in names},
        declared=Declared(
            setting or declared,
            sas_days=[names[k] for k in numeric if SAS_DATE_FORMAT.fullmatch(meta.original_variable_types[k] or "")],
            lengths={names[k]: length for k in numeric if 3 <= (length := meta.variable_storage_width[k]) < 8},
        ),
    )


def _read(reader: Any, stream: Any, **options: Any) -> tuple[pd.DataFrame, Any]:
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is duplicated")  # validation says so, if the column is read
        frame, meta = reader(stream, **options)
    return frame, meta


def read_sas7bdat(request: ReadRequest, stream: Any) -> RawTable:
    _, meta = _read(pyreadstat.read_sas7bdat, stream, metadataonly=True, **AS_STORED)
    declared = None
    with suppress(UnicodeError, pyreadstat.ReadstatError):
        declared = trusted_encoding(_read(pyreadstat.read_sas7bdat, stream, metadataonly=True)[1].file_encoding)

    def frames() -> Iterator[pd.DataFrame]:
        size, count = max(1, CHUNK_CELLS // len(meta.column_names)), 0
        for offset in range(0, meta.number_rows, size):
            frame, _ = _read(pyreadstat.read_sas7bdat, stream, row_offset=offset, row_limit=size, **AS_STORED)
            count += len(frame)
            if count < min(offset + size, meta.number_rows):
                raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
            yield frame

    return _contents(request, meta, frames(), declared)


def read_xpt(request: ReadRequest, stream: BinaryIO) -> RawTable:
    header = stream.read(1 << 22)
    if header.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        remedy = "Only SAS can read that. Export it with the XPORT engine (libname out xport), or as sas7bdat."
        raise request.refuse("This is a CPORT file, not a transport (XPORT) file.", remedy)
    if not header.startswith(b"HEADER RECORD*******LIB"):
        raise request.refuse("This is not a SAS transport file.", "Check the file's format and its extension.")
    cards = range(0, len(header) - CARD + 1, CARD)
    start = next((at + CARD for at in cards if header.startswith(b"HEADER RECORD*******OBS", at)), None)
    if start is None:
        raise request.refuse("It is cut short, before its first row.")
    header = _with_every_column_named(header[:start])
    _, meta = _read(pyreadstat.read_xport, io.BytesIO(header), metadataonly=True, **AS_STORED)
    width = sum(meta.variable_storage_width.values())
    rows = _row_count(stream, header, width)
    raw = _contents(request, meta, _xpt_frames(request, stream, header, width, len(meta.column_names), rows))
    if rows and (padding := stream.seek(0, os.SEEK_END) - len(header) - rows * width) >= CARD:
        raw.notes.append(f"Its last {padding:,} bytes are taken for padding. Check that it has {rows:,} rows.")
    return raw


def _with_every_column_named(header: bytes) -> bytes:
    """pyreadstat would lose the width of a second column with no name."""
    first, named = 8 * CARD, bytearray(header)  # then come the columns, each with its name from its 9th byte
    count = header[first - 32 : first - 22]
    size = 136 if header[4 * CARD - 5 : 4 * CARD - 2] == b"136" else 140
    for number in range(int(count) if count.isdigit() else 0):
        at = first + number * size + 8
        if at + 8 <= len(header) and not header[at : at + 8].strip(b" \0"):
            named[at : at + 8] = b"_%07d" % number
    return bytes(named)


def _row_count(stream: BinaryIO, header: bytes, width: int) -> int | None:
    """None if the file is cut short. Its last card is filled with blanks or zeros, which narrow rows would fit in."""
    size = stream.seek(0, os.SEEK_END)
    tail_start = stream.seek(max(len(header), size - limits.PADDING_BYTES - width))
    tail = stream.read()
    rows = math.ceil((tail_start + len(tail.rstrip(b" \0")) - len(header)) / width)
    end = len(header) + rows * width
    padding, last_row = tail[end - tail_start :], tail[: end - tail_start]
    declared = header[-32:].split()[:1] if b"OBSV8" in header[-CARD:] else []
    counted = int(declared[0][:15]) if declared and declared[0].isdigit() else 0
    if end > size or counted > (size - len(header)) // width or len(padding) >= limits.PADDING_BYTES:
        return None
    if b"\0" not in padding or len(padding) < CARD:
        return rows if not size % CARD and (size - len(header)) % width < CARD else None
    # Zeros past the last card fill a block of the disk or tape, or else stand where rows were never written.
    is_finished = counted == rows if counted else not last_row.endswith(b"\0" * 8) or padding.startswith(b" ")
    return rows if is_finished and len(padding) >= -end % CARD else None


def _xpt_frames(
    request: ReadRequest, stream: BinaryIO, header: bytes, width: int, columns: int, rows: int | None
) -> Iterator[pd.DataFrame]:
    """Each chunk is read as a file of its own, since pyreadstat would parse all the rows before it again."""
    there = (stream.seek(0, os.SEEK_END) - len(header)) // width
    stream.seek(len(header))
    for first in range(0, there, step := max(1, min(CHUNK_CELLS // columns, (1 << 26) // width))):
        data = stream.read(step * width)
        if b"HEADER RECORD*******MEMB" in data:
            raise request.refuse("It holds more than one dataset.", "Export each to a file of its own.")
        if rows is not None and first < rows:
            data = data[: (rows - first) * width]
            yield _read(pyreadstat.read_xport, io.BytesIO(header + data + b" " * (-len(data) % CARD)), **AS_STORED)[0]
    if rows is None:
        raise request.refuse("It is cut short.", place=f"after row {there}")
