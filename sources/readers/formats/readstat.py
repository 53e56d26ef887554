"""The readers of XPT and sas7bdat share these functions, which call pyreadstat and decode what it finds."""

import codecs
import re
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread
from typing import Any, BinaryIO

import pandas as pd

from rtbmi.methods.numerics.progress import result_of
from rtbmi.sources.cells.column_types import readable_text
from rtbmi.sources.cells.dates import SAS_DATE_FORMAT
from rtbmi.sources.cells.encoding import may_be_western
from rtbmi.sources.raw_table import RawTable, ReadRequest

CHUNK_CELLS = 2_000_000  # which pyreadstat reads in less than a second
# Latin-1 hands over each byte as it is, for `_decode`. Dates stay SAS's day numbers, which cannot overflow.
AS_STORED: dict[str, Any] = {"encoding": "ISO-8859-1", "disable_datetime_conversion": True}
_RENAMED = re.compile(r"_duplicated\d+$")  # what pyreadstat adds to a name that two columns have


def _decode(text: str, encodings: list[str]) -> str | bytes:
    """Return the text decoded, or else its bytes. SAS may cut a value within a character, which is then dropped."""
    content = text.encode("latin-1")
    for is_whole in (True, False):
        for encoding in encodings or ["utf-8"]:
            with suppress(UnicodeError):
                return codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
        if not encodings and may_be_western(content):
            break  # it stays bytes, so that the guess is noted
    return content


def raw_table(
    request: ReadRequest, meta: Any, declared_encoding: str | None = None
) -> tuple[RawTable, Callable[[pd.DataFrame], pd.DataFrame]]:
    """Return a raw table with no chunks yet, and the function that turns one of pyreadstat's frames into a chunk."""
    encoding = request.form.encoding or declared_encoding
    encodings = [encoding] if encoding else []
    if declared_encoding == "utf-8":  # other text is seldom valid UTF-8, so the setting is only for what is not
        encodings.insert(0, "utf-8")
    names, labels, dates, short_lengths = [], {}, [], {}
    for key in meta.column_names:
        name = readable_text(_decode(_RENAMED.sub("", key or ""), encodings)).upper()
        names.append(name)
        labels[name] = readable_text(_decode(meta.column_names_to_labels[key] or "", encodings))
        if meta.readstat_variable_types[key] == "string":
            continue
        if SAS_DATE_FORMAT.fullmatch(meta.original_variable_types[key] or ""):
            dates.append(name)
        length = meta.variable_storage_width[key]
        if 3 <= length < 8:
            short_lengths[name] = length

    def decoded(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.set_axis(range(len(names)), axis=1)
        for position, name in enumerate(names):
            column = frame[position]
            if (request.reads(name) or name == "STUDYID") and column.dtype.kind == "O":
                texts = {text: _decode(text, encodings) for text in column.dropna().unique() if not text.isascii()}
                if texts:
                    frame[position] = column.astype(object).map(texts).fillna(column)
        return frame

    return RawTable(names, labels=labels, encoding=encoding, sas_days=dates, lengths=short_lengths), decoded


def read(reader: Any, stream: BinaryIO, **options: Any) -> tuple[pd.DataFrame, Any]:
    """Return the frame and the metadata that one of pyreadstat's functions finds in the stream.

    pyreadstat cannot be interrupted, so it runs in another thread, which an interruption leaves behind.
    """
    reading = Future[tuple[pd.DataFrame, Any]]()

    def run() -> None:
        try:
            reading.set_result(reader(stream, **options))
        except BaseException as error:
            reading.set_exception(error)

    stream.seek(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is duplicated")  # validation says so, if the column is read
        Thread(target=run, daemon=True).start()
        return result_of(reading)
