"""`read_rds` reads a data frame that R's saveRDS() or save() wrote."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cache
from typing import Any, BinaryIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats
from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells.column_types import NO_SUCH_DATE, readable_text
from rtbmi.sources.cells.encoding import trusted_encoding
from rtbmi.sources.raw_table import FlawedCell, RawTable, ReadRequest
from rtbmi.sources.readers.formats import r_serialization as r
from rtbmi.sources.readers.formats.r_serialization import RObject, unserialize

# --- Turning a vector into a column. Its class and attributes say what its stored numbers mean.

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


def _zone_of(vector: RObject) -> ZoneInfo | None:
    """Return a POSIXct's time zone, or None if it is in the zone of whichever computer opens it."""
    with suppress(LookupError, ValueError, TypeError, OSError):
        return ZoneInfo(vector.attribute("tzone")[0])
    return None


def _numbers(vector: RObject) -> Floats:
    values = np.asarray(vector.values, float)
    is_na = np.isnan(values) if vector.type == r.DOUBLE else values == r.NA_INTEGER
    return np.where(is_na, np.nan, values)  # R's NA is a NaN that can trap


def _strings(values: Sequence[Any], encodings: list[str]) -> pd.Series:
    """Return the strings decoded. Bytes that fit none of the encodings stay bytes."""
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
    """Return seconds since 1970 as times. Left as numbers, R's dates would pass for SAS's, ten years out."""
    is_outside = (seconds < FIRST_SECOND) | (seconds > LAST_SECOND)  # Inf, as max() gives
    whole_seconds = np.floor(np.where(is_outside, np.nan, seconds))
    times = pd.Series(whole_seconds.astype("datetime64[s]"))
    if zone:
        times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return times.astype(object).mask(is_outside, NO_SUCH_DATE) if is_outside.any() else times


def _calendar_dates(vector: RObject) -> pd.Series:
    """Return the dates of a POSIXlt, which is a list of the local time's fields."""
    fields = dict(zip(vector.attribute("names"), vector.values, strict=True))

    def day(year: float, month: float, day: float) -> date | str | None:
        with suppress(ValueError):
            return None if np.isnan(year) else date(int(year) + 1900, int(month) + 1, int(day))
        return NO_SUCH_DATE

    years, months, days = _numbers(fields["year"]), _numbers(fields["mon"]), _numbers(fields["mday"])
    return pd.Series(list(map(day, years, months, days)), dtype=object)


def _cells(vector: RObject, encodings: list[str]) -> pd.Series | None:
    """Return a vector as a column, or None unless it has one plain value for each of its elements."""
    classes = vector.classes
    if vector.type == r.CHARACTER:
        return _strings(vector.values, encodings)
    if "POSIXlt" in classes:
        return _calendar_dates(vector)
    if vector.type == r.LIST and set(classes) <= {"AsIs", "list", "vctrs_list_of", "vctrs_vctr"}:
        values = []
        for item in vector.values:
            element = _cells(item, encodings) if len(item.values) else pd.Series([None])
            if element is None or len(element) != 1:
                return None
            values.append(element.iloc[0])
        return pd.Series(values, dtype=object)
    if vector.type not in (r.LOGICAL, r.INTEGER, r.DOUBLE):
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
        return _times(numbers, _zone_of(vector) or "UTC")
    return pd.Series(numbers, dtype={r.LOGICAL: "boolean", r.INTEGER: "Int64", r.DOUBLE: "float64"}[vector.type])


def with_missing_codes(request: ReadRequest, raw: RawTable, name: str, vector: RObject, cells: pd.Series) -> pd.Series:
    """Return the cells without the values that haven's attributes declare to be missing.

    A value that is only labelled as missing stays, with a warning.
    """
    is_code = cells.isin(vector.attribute("na_values"))
    bounds = vector.attribute("na_range")
    if len(bounds) == 2:
        is_in_range = cells.dropna().between(*bounds)
        is_code |= is_in_range.reindex(cells.index, fill_value=False).astype(bool)
    if is_code.any():
        cells = cells.mask(is_code)
        raw.notes.append(f"{name.upper()} has codes that it declares to be missing, and they are read as missing.")
    labels = vector.attributes.get("labels", RObject(r.LIST))
    for code, label in zip(labels.values, map(readable_text, labels.attribute("names")), strict=False):
        if request.measures(name) and _MEANS_MISSING.search(label) and cells.dropna().isin([code]).any():
            labelled = f'{readable_text(code)} is labelled "{label}"'
            problem = f"{labelled}, but is not declared missing, so it is read as a value."
            raw.warnings.append((f"column {name.upper()}", problem, "If it is no value, replace it with NA."))
    return cells


def _column(
    request: ReadRequest, raw: RawTable, name: str, vector: RObject, rows: int, encodings: list[str]
) -> pd.Series:
    # A list can take long, and cannot be what tells two rows apart.
    cells = None if vector.type == r.LIST and not request.needs(name) else _cells(vector, encodings)
    if cells is None or len(cells) != rows:
        problem = "It does not have one plain value for each row."
        flaw = FlawedCell(problem, "Make it a vector of numbers, text or dates.", f"column {name.upper()}")
        return pd.Series([flaw] * rows, dtype=object)
    if not request.reads(name):
        return cells
    is_converted = {"factor", "Date", "POSIXct", "integer64"}.intersection(vector.classes)
    if vector.type in (r.INTEGER, r.DOUBLE) and not is_converted and not PLAIN_CLASSES.issuperset(vector.classes):
        problem = f"Its R class, {quoted(vector.classes)}, is not known, so its numbers are read as they are stored."
        remedy = "Convert it to plain numbers, text or dates, and check that they are what R showed."
        raw.warnings.append((f"column {name.upper()}", problem, remedy))
    return with_missing_codes(request, raw, name, vector, cells)


# --- Choosing the data frame, and reading it.

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}  # difftime's units


def _frames(item: RObject, path: str = "") -> dict[str, RObject]:
    """Return every data frame in the object, by a name such as "adlb" or "adam$adlb"."""
    if item.type == r.LIST and "data.frame" in item.classes:
        return {path: item}
    if item.type == r.PAIRLIST:
        members = item.values
    elif item.type == r.LIST and set(item.classes) <= {"list", "AsIs"}:  # a fitted model's copy is not the data
        names = item.attribute("names") or [""] * len(item.values)
        members = zip(names, item.values, strict=True)
    else:
        return {}
    frames: dict[str, RObject] = {}
    for number, (name, member) in enumerate(members, 1):
        label = readable_text(name or number)
        frames |= _frames(member, f"{path}${label}" if path else label)
    return frames


def _choose(request: ReadRequest, frames: dict[str, RObject]) -> str:
    def has(name: str, column: str) -> bool:
        columns = map(readable_text, frames[name].attribute("names"))
        return match_key(column) in map(match_key, columns)

    if not frames:
        raise request.refuse("It does not hold a data frame.", "Save one with saveRDS().")
    is_one_unnamed_frame = list(frames) == [""]
    if request.sheet is not None and not is_one_unnamed_frame:
        found = [name for name in frames if name == request.sheet]
        found = found or [name for name in frames if name.casefold() == request.sheet.casefold()]
    else:
        # Those with the subject column, and of them, those with the value for a BDS, or without it for an ADSL.
        found = [name for name in frames if has(name, request.subject)] or list(frames)
        is_bds = bool(request.parameter_column)
        found = [name for name in found if has(name, request.value) == is_bds] or found
    if len(found) != 1:
        problem = f'It has no data frame "{request.sheet}".' if request.sheet else "It holds more than one data frame."
        raise request.refuse(problem, f'Choose from {quoted(frames)} with {{ path = "…", sheet = "…" }}.')
    return found[0]


def _baseline_factor(request: ReadRequest, vectors: dict[str, RObject], notes: list[str]) -> float:
    """Return the factor that brings the baseline to the value's unit. R picks each difftime's unit by itself."""
    value, baseline = request.value.upper(), request.baseline.upper()
    units = {}
    for name in (value, baseline):
        vector = vectors.get(name, RObject(r.LIST))
        if "units" in vector.classes:  # the units package keeps a numerator and a denominator
            parts = (" ".join(map(readable_text, part.values)) for part in vector.attribute("units")[:2])
            units[name] = "/".join(filter(None, parts))
        elif "difftime" in vector.classes:
            units[name] = readable_text(vector.attribute("units")[0])
    units = {name: unit for name, unit in units.items() if unit}

    if len(set(units.values())) < 2:
        notes += [f"{name} is read in its own unit, {unit}." for name, unit in units.items()]
        return 1
    unit, other = units[value], units[baseline]
    if unit not in SECONDS or other not in SECONDS:
        raise request.refuse(f"{value} is in {unit}, but {baseline} is in {other}.", f"Convert {baseline} to {unit}.")
    notes.append(f"{value} is read in its own unit, {unit}, and {baseline} is converted to that from {other}.")
    return SECONDS[other] / SECONDS[unit]


def read_rds(request: ReadRequest, stream: BinaryIO) -> RawTable:
    size = stream.seek(0, os.SEEK_END)
    if size > limits.WHOLE_FILE_BYTES:
        problem = f"It unpacks to {size:,} bytes; the limit for an R file is {limits.WHOLE_FILE_BYTES:,}."
        raise request.refuse(problem, "Save only the data frame, with only the parameters that the study analyses.")
    stream.seek(0)
    request.work.total = size
    saved, session_encoding = unserialize(stream.read(), request.work)
    frames = _frames(saved)
    chosen = _choose(request, frames)
    frame = frames[chosen]
    names = [readable_text(name or "") for name in frame.attribute("names")]
    vectors = dict(zip(map(str.upper, names), frame.values, strict=True))
    no_zone = [name for name, vector in vectors.items() if "POSIXct" in vector.classes and not _zone_of(vector)]
    raw = RawTable(names, no_zone=no_zone)
    if len(frames) > 1 and request.sheet is None:
        raw.notes.append(f'Of its data frames, "{chosen}" is read. For another, set sheet beside its path.')

    declared = trusted_encoding(session_encoding)
    encodings = [encoding for encoding in (declared, request.form.encoding) if encoding]
    row_names = frame.attributes.get("row.names")
    if row_names is None:
        rows = len(frame.values[0].values) if frame.values else 0
    elif row_names.type == r.INTEGER and len(row_names.values) == 2 and row_names.values[0] == r.NA_INTEGER:
        rows = abs(int(row_names.values[1]))  # R stores the row names 1 to n as the pair NA, ±n
    else:
        rows = len(row_names.values)
    if rows > max(size, limits.ROWS_KEPT):
        raise request.refuse(f"It declares {rows:,} rows, which it cannot hold.")
    factor = _baseline_factor(request, vectors, raw.notes)
    columns = {}
    for position, (name, vector) in enumerate(zip(names, frame.values, strict=True)):
        stop_if_asked()
        columns[position] = _column(request, raw, name, vector, rows, encodings)
        if factor != 1 and name.upper() == request.baseline.upper():
            columns[position] = columns[position] * factor
    return replace(raw, chunks=[pd.DataFrame(columns, copy=False)])
