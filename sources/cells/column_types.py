"""`plain_column` turns a column of whatever a reader found into plain numbers, dates and text."""

from collections.abc import Collection
from contextlib import suppress
from functools import cache
from typing import Any

import pandas as pd
import pyarrow as pa

from rtbmi.schemas.spelling import cell_text
from rtbmi.sources.cells.encoding import READ_AS_WESTERN, guess_text, unknown_encoding
from rtbmi.sources.raw_table import FlawedCell, RawTable, ReadRequest

NO_SUCH_DATE = "outside the calendar"
_PLAIN_KINDS = ("boolean", "date", "datetime", "decimal", "empty", "integer", "mixed-integer-float", "time")


def _as_bytes(text: str | bytes) -> bytes:
    if isinstance(text, bytes):
        return text
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeError:  # half of a character, which JSON can spell
        return text.encode(errors="replace")


def readable_text(cell: object) -> str:
    """Return the cell's text, guessing its encoding. Bytes that fit no guess are spelled out."""
    if isinstance(cell, str | bytes):
        content = _as_bytes(cell).rstrip(b"\0")
        cell = guess_text(content) or content
    return cell_text(cell)


def _arrow_cell(scalar: Any) -> object:
    try:
        return scalar.as_py()
    except UnicodeDecodeError as error:
        return error.object
    except (ValueError, OverflowError, LookupError):
        return FlawedCell(
            f"This is not a valid value of the type {scalar.type}.", "Correct it where the data are made."
        )


def from_arrow(array: Any) -> pd.Series:
    """Return an Arrow array as a column, cell by cell if need be, so that a bad cell matters only where it is read."""
    try:
        array.validate(full=True)  # bytes that are not UTF-8 would otherwise show only later
        column: pd.Series = array.to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, ValueError, OverflowError, LookupError):
        column = pd.Series(list(map(_arrow_cell, array)), dtype=object)
    return column


def _within_calendar(times: pd.Series) -> pd.Series:
    """Return the times with text, which validation can quote, for any outside Python's years 1 to 9999."""
    is_outside = (times.dt.year < 1) | (times.dt.year > 9999)
    if not is_outside.any():
        return times
    return times.mask(is_outside).astype(object).mask(is_outside, NO_SUCH_DATE)


def plain_column(request: ReadRequest, raw: RawTable, name: str, column: pd.Series) -> pd.Series:
    """Return the column as a typed array, if it is all of a kind. Whole numbers stay exact, since they may be names."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "fiub":
        column = from_arrow(pa.array(column)).set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype == object:
        column = column.astype(object)
    if column.dtype.kind == "M":
        return _within_calendar(column)
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "floating":
        return column.astype(float)
    if kind == "string":
        with suppress(UnicodeError):
            return column.astype("str")
    if kind in _PLAIN_KINDS:
        return column
    column = _cell_by_cell(request, raw, name, column)
    return column.astype("str") if pd.api.types.infer_dtype(column) == "string" else column


def _cell_by_cell(request: ReadRequest, raw: RawTable, name: str, column: pd.Series) -> pd.Series:
    """Return the column with its text decoded, or refuse a flawed cell if the study needs the column.

    Each column is decoded apart, so that bad bytes in one do not change how another is read.
    """
    needed = request.needs(name)
    encoding = raw.declared.encoding or request.form.encoding

    @cache
    def decoded(text: str | bytes) -> str | None:
        content = _as_bytes(text)
        is_undecoded = isinstance(text, bytes)
        with suppress(UnicodeError):
            return content.decode(encoding if encoding and is_undecoded else "utf-8")
        if encoding:  # a stated encoding is never overruled by a guess
            return None
        guess = guess_text(content)
        if guess and needed:
            raw.notes.append(READ_AS_WESTERN)
        return guess

    def plain(row: object, cell: object) -> object:
        if isinstance(cell, bytearray | memoryview):
            cell = bytes(cell)
        if isinstance(cell, str | bytes):
            text = decoded(cell)
            if text is None and needed:
                raise unknown_encoding(request.name, f"row {row}, column {name}", encoding)
            return readable_text(cell) if text is None else text
        if isinstance(cell, FlawedCell):
            if needed:
                raise request.refuse(cell.problem, cell.remedy, cell.place or f"row {row}, column {name}")
            return None
        is_compound = isinstance(cell, Collection) or type(cell).__hash__ is None  # such as a list
        return readable_text(str(cell)) if is_compound else cell

    return pd.Series(list(map(plain, column.index, column)), column.index, object)
