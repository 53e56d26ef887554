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


def from_arrow(array: Any) -> pd.Series:
    """Return an Arrow array as a column, cell by cell if need be, so that a bad cell matters only where it is read."""
    with suppress(pa.ArrowException, ValueError, OverflowError, LookupError):
        array.validate(full=True)  # bytes that are not UTF-8 would otherwise show only later
        column: pd.Series = array.to_pandas(integer_object_nulls=True)
        return column
    cells = []
    for scalar in array:
        try:
            cells.append(scalar.as_py())
        except UnicodeDecodeError as error:
            cells.append(error.object)
        except (ValueError, OverflowError, LookupError):
            problem = f"This is not a valid value of the type {scalar.type}."
            cells.append(FlawedCell(problem, "Correct it where the data are made."))
    return pd.Series(cells, dtype=object)


def plain_column(request: ReadRequest, raw: RawTable, name: str, column: pd.Series) -> pd.Series:
    """Return the column as a typed array, if it is all of a kind. Whole numbers stay exact, since they may be names."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "fiub":
        column = from_arrow(pa.array(column)).set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype == object:
        column = column.astype(object)
    if column.dtype.kind == "M":
        # A time outside Python's years becomes text, which validation can quote.
        is_outside = (column.dt.year < 1) | (column.dt.year > 9999)
        return column.mask(is_outside).astype(object).mask(is_outside, NO_SUCH_DATE) if is_outside.any() else column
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
    encoding = raw.encoding or request.form.encoding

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
