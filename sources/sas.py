"""SAS transport files (XPT 5 and 8) and sas7bdat."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import pandas as pd
import pyreadstat

from rtbmi.schemas.spelling import match_key
from rtbmi.sources.contents import Contents, Request
from rtbmi.sources.encoding import WESTERN, may_be_western, unknown_encoding

CARD = 80  # an XPT file is a deck of 80-byte records
CHUNK_CELLS = 4_000_000
# Latin-1 hands over each byte as it is, for `_decoded`. Dates stay SAS's day numbers, which cannot overflow.
AS_STORED: dict[str, Any] = {"encoding": "ISO-8859-1", "disable_datetime_conversion": True}


def _decode(text: str, encoding: str | None, notes: list[str]) -> str | None:
    """SAS cuts a value at its column's length, even within a character, so an unfinished last one is let go."""
    content = text.encode("latin-1")
    with suppress(UnicodeError):
        return content.decode(encoding or "utf-8")
    if not encoding and may_be_western(content):
        notes.append("Its text is not UTF-8, and was read as Windows-1252. If that is wrong, set data.encoding.")
        return content.decode(WESTERN)
    with suppress(UnicodeError):
        return codecs.getincrementaldecoder(encoding or "utf-8")().decode(content)
    return None


def _decoded(request: Request, frame: pd.DataFrame, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    for name in frame.select_dtypes(exclude="number"):
        if request.columns is None or match_key(name) in request.columns:
            found = {
                text: _decode(text, encoding, notes) for text in frame[name].dropna().unique() if not text.isascii()
            }
            if None in found.values():
                raise unknown_encoding(request.name, f"column {name}", encoding)
            frame[name] = frame[name].map(found).fillna(frame[name]) if found else frame[name]
    return frame


def _contents(request: Request, meta: Any, frames: Iterator[pd.DataFrame], declared: str | None = None) -> Contents:
    encoding, notes = request.form.encoding or declared, list[str]()
    labels = {name: _decode(label or "", encoding, []) for name, label in meta.column_names_to_labels.items()}
    names = [_decode(name, encoding, []) or name for name in meta.column_names]
    chunks = (_decoded(request, frame.set_axis(names, axis=1), encoding, notes) for frame in frames)
    return Contents(names, chunks=chunks, labels=labels, notes=notes)


def read_sas7bdat(request: Request, stream: Any) -> Contents:
    _, meta = pyreadstat.read_sas7bdat(stream, metadataonly=True, **AS_STORED)
    declared = None
    with suppress(LookupError, UnicodeError, pyreadstat.ReadstatError):
        stream.seek(0)
        declared = codecs.lookup(pyreadstat.read_sas7bdat(stream, metadataonly=True)[1].file_encoding or "").name

    def frames() -> Iterator[pd.DataFrame]:
        size, count = max(1, CHUNK_CELLS // len(meta.column_names)), 0
        for offset in range(0, meta.number_rows, size):
            stream.seek(0)
            frame, _ = pyreadstat.read_sas7bdat(stream, row_offset=offset, row_limit=size, **AS_STORED)
            count += len(frame)
            if count < min(offset + size, meta.number_rows):
                raise request.refuse(f"It declares {meta.number_rows} rows but holds {count}, so it may be cut short.")
            yield frame

    # A Western session labels whatever bytes it is given as Western, so that label is not trusted.
    return _contents(request, meta, frames(), None if declared in ("ascii", "iso8859-1", WESTERN) else declared)


def read_xpt(request: Request, stream: BinaryIO) -> Contents:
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
    meta: Any = pyreadstat.read_xport(io.BytesIO(header[:start]), metadataonly=True, **AS_STORED)[1]
    width, size = sum(meta.variable_storage_width.values()), stream.seek(0, os.SEEK_END)
    return _contents(request, meta, _xpt_frames(request, stream, header[:start], width, size, len(meta.column_names)))


def _xpt_frames(
    request: Request, stream: BinaryIO, header: bytes, width: int, size: int, columns: int
) -> Iterator[pd.DataFrame]:
    """Each chunk is read as a file of its own, since pyreadstat would parse all the rows before it again."""
    rows, rest = divmod(size - len(header), width)
    stream.seek(size - rest)
    whole = not size % CARD and rest < CARD and not stream.read().strip(b" \0")
    declared = header[-32:].split()[:1] if b"OBSV8" in header[-CARD:] else []
    short = bool(declared) and declared[0].isdigit() and int(declared[0][:15]) > rows
    stream.seek(len(header))
    for _ in range(0, rows, step := max(1, min(CHUNK_CELLS // columns, (1 << 26) // width))):
        data = stream.read(step * width)
        if b"HEADER RECORD*******MEMB" in data:
            raise request.refuse("It holds more than one dataset.", "Export each to a file of its own.")
        if short or not whole:
            continue
        data = data[: len(data) - len(data) % width]
        yield pyreadstat.read_xport(io.BytesIO(header + data + b" " * (-len(data) % CARD)), **AS_STORED)[0]
    if short or not whole:
        raise request.refuse("It is cut short.", place=f"after row {rows}")
