"""An R vector as a column. Its class and attributes say what its stored numbers mean."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import quoted
from rtbmi.sources.cells.column_types import NO_SUCH_DATE, readable_text
from rtbmi.sources.raw_table import FlawedCell, RawTable
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.formats.r.serialization import CHARACTER, DOUBLE, INTEGER, LIST, LOGICAL, NA_INTEGER, RObject

# Classes under which a number is what it seems.
PLAIN_CLASSES = {
    *("AsIs", "array", "matrix", "table", "ts", "numeric", "double", "integer", "vctrs_vctr", "pillar_num"),
    *("pillar_vctr", "labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "avector"),
    *("difftime", "hms", "ITime", "units"),
}
FIRST_SECOND, LAST_SECOND = -62_135_510_400, 253_402_250_400  # from 1970, for the years 1 to 9999
_MEANS_MISSING = re.compile(
    r"missing|unknown|refused|not (done|app|avail|assess|measured|collected|answered)|n.t know|^n/?[ad]$", re.I
)


def zone_of(vector: RObject) -> ZoneInfo | None:
    """None if a POSIXct is in the zone of whichever computer opens it."""
    with suppress(LookupError, ValueError, TypeError, OSError):
        return ZoneInfo(vector.attribute("tzone")[0])
    return None


def _numbers(vector: RObject) -> Floats:
    values = np.asarray(vector.values, float)
    is_na = np.isnan(values) if vector.type == DOUBLE else values == NA_INTEGER
    return np.where(is_na, np.nan, values)  # R's NA is a NaN that can trap


def _strings(values: Sequence[Any], encodings: list[str]) -> pd.Series:
    """Bytes that fit none of the encodings stay bytes."""
    if not encodings or pd.api.types.infer_dtype(values) in ("string", "empty"):
        return pd.Series(values, dtype=object, copy=False)

    @cache
    def decoded(content: bytes) -> str | bytes:
        for encoding in encodings:
            with suppress(UnicodeError):
                return content.decode(encoding)
        return content

    return pd.Series([decoded(value) if isinstance(value, bytes) else value for value in values], dtype=object)


def _times(seconds: Floats, zone: ZoneInfo | str | None) -> pd.Series:
    """Left as numbers, R's dates would pass for SAS's, ten years out."""
    is_outside = (seconds < FIRST_SECOND) | (seconds > LAST_SECOND)  # Inf, as max() gives
    whole_seconds = np.floor(np.where(is_outside, np.nan, seconds))
    times = pd.Series(whole_seconds.astype("datetime64[s]"))
    if zone:
        times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return times.astype(object).mask(is_outside, NO_SUCH_DATE) if is_outside.any() else times


def _calendar_dates(vector: RObject) -> pd.Series:
    """A POSIXlt is a list of the local time's fields."""
    fields = dict(zip(vector.attribute("names"), vector.values, strict=True))

    def day(year: float, month: float, day: float) -> date | str | None:
        with suppress(ValueError):
            return None if np.isnan(year) else date(int(year) + 1900, int(month) + 1, int(day))
        return NO_SUCH_DATE

    years, months, days = _numbers(fields["year"]), _numbers(fields["mon"]), _numbers(fields["mday"])
    return pd.Series(list(map(day, years, months, days)), dtype=object)


def _list_cells(vector: RObject, encodings: list[str]) -> pd.Series | None:
    """None unless each of the list's elements is one plain value, or empty."""
    elements = [_cells(item, encodings) if len(item.values) else pd.Series([None]) for item in vector.values]
    values = []
    for element in elements:
        if element is None or len(element) != 1:
            return None
        values.append(element.iloc[0])
    return pd.Series(values, dtype=object)


def _cells(vector: RObject, encodings: list[str]) -> pd.Series | None:
    """None unless it has one plain value for each of its elements."""
    classes = vector.classes
    if vector.type == CHARACTER:
        return _strings(vector.values, encodings)
    if "POSIXlt" in classes:
        return _calendar_dates(vector)
    if vector.type == LIST and set(classes) <= {"AsIs", "list", "vctrs_list_of", "vctrs_vctr"}:
        return _list_cells(vector, encodings)
    if vector.type not in (LOGICAL, INTEGER, DOUBLE):
        return None
    if "integer64" in classes:  # whole numbers, in the bits of doubles
        whole = vector.values.view(np.int64)
        is_na = whole == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(whole, is_na))
    numbers = _numbers(vector)
    if "factor" in classes:
        levels = _strings([None, *vector.attribute("levels")], encodings)
        codes = np.nan_to_num(numbers).astype(int)  # they count from 1, which leaves 0 for NA
        return levels.iloc[codes].reset_index(drop=True)
    if "Date" in classes:
        days = np.floor(numbers.clip(-1e9, 1e9))
        return _times(86_400 * days, None)
    if "POSIXct" in classes:
        return _times(numbers, zone_of(vector) or "UTC")
    return pd.Series(numbers, dtype={LOGICAL: "boolean", INTEGER: "Int64", DOUBLE: "float64"}[vector.type])


def with_missing_codes(request: ReadRequest, raw: RawTable, name: str, vector: RObject, cells: pd.Series) -> pd.Series:
    """The cells without the values that haven's attributes declare to be missing."""
    is_code = cells.isin(vector.attribute("na_values"))
    bounds = vector.attribute("na_range")
    if len(bounds) == 2:
        is_in_range = cells.dropna().between(*bounds)
        is_code |= is_in_range.reindex(cells.index, fill_value=False).astype(bool)
    if is_code.any():
        cells = cells.mask(is_code)
        raw.notes.append(f"{name.upper()} has codes that it declares to be missing, and they are read as missing.")
    labels = vector.attributes.get("labels", RObject(LIST))
    for code, label in zip(labels.values, map(readable_text, labels.attribute("names")), strict=False):
        if request.measures(name) and _MEANS_MISSING.search(label) and cells.dropna().isin([code]).any():
            problem = (
                f'{readable_text(code)} is labelled "{label}", but is not declared missing, so it is read as a value.'
            )
            raw.warnings.append((f"column {name.upper()}", problem, "If it is no value, replace it with NA."))
    return cells


def r_column(
    request: ReadRequest, raw: RawTable, name: str, vector: RObject, rows: int, encodings: list[str]
) -> pd.Series:
    # A list can take long, and cannot be what tells two rows apart.
    cells = None if vector.type == LIST and not request.needs(name) else _cells(vector, encodings)
    if cells is None or len(cells) != rows:
        problem = "It does not have one plain value for each row."
        flaw = FlawedCell(problem, "Make it a vector of numbers, text or dates.", f"column {name.upper()}")
        return pd.Series([flaw] * rows, dtype=object)
    if not request.reads(name):
        return cells
    is_converted = {"factor", "Date", "POSIXct", "integer64"}.intersection(vector.classes)
    if vector.type in (INTEGER, DOUBLE) and not is_converted and not PLAIN_CLASSES.issuperset(vector.classes):
        problem = f"Its R class, {quoted(vector.classes)}, is not known, so its numbers are read as they are stored."
        remedy = "Convert it to plain numbers, text or dates, and check that they are what R showed."
        raw.warnings.append((f"column {name.upper()}", problem, remedy))
    return with_missing_codes(request, raw, name, vector, cells)
