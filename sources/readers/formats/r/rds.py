"""A data frame from R's saveRDS() or save()."""

import os
from dataclasses import replace
from typing import BinaryIO

import pandas as pd

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells.column_types import readable_text
from rtbmi.sources.cells.encoding import trusted_encoding
from rtbmi.sources.raw_table import Declared, RawTable
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.formats.r.columns import r_column, zone_of
from rtbmi.sources.readers.formats.r.serialization import INTEGER, LIST, NA_INTEGER, PAIRLIST, RObject, unserialize

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}  # difftime's units


def _frames(item: RObject, path: str = "") -> dict[str, RObject]:
    """Every data frame in it, by a name such as "adlb" or "adam$adlb"."""
    if item.type == LIST and "data.frame" in item.classes:
        return {path: item}
    if item.type == PAIRLIST:
        members = item.values
    elif item.type == LIST and set(item.classes) <= {"list", "AsIs"}:  # a fitted model's copy is not the data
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


def _row_count(frame: RObject) -> int:
    if "row.names" not in frame.attributes:
        return len(frame.values[0].values) if frame.values else 0
    names = frame.attributes["row.names"]
    # R stores the row names 1 to n as the pair NA, ±n.
    is_count = names.type == INTEGER and len(names.values) == 2 and names.values[0] == NA_INTEGER
    return abs(int(names.values[1])) if is_count else len(names.values)


def _unit(vector: RObject) -> str:
    """Of a difftime, or of a number from the units package."""
    if "units" in vector.classes:
        above, below = vector.attribute("units")[:2]
        numerator = " ".join(map(readable_text, above.values))
        denominator = " ".join(map(readable_text, below.values))
        return f"{numerator}/{denominator}" if numerator and denominator else numerator or denominator
    return readable_text(vector.attribute("units")[0]) if "difftime" in vector.classes else ""


def _baseline_factor(request: ReadRequest, vectors: dict[str, RObject], notes: list[str]) -> float:
    """What brings the baseline to the value's unit. R picks a difftime's unit column by column."""
    value, baseline = request.value.upper(), request.baseline.upper()
    units = {}
    for name in (value, baseline):
        unit = _unit(vectors[name]) if name in vectors else ""
        if unit:
            units[name] = unit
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
    no_zone = [name for name, vector in vectors.items() if "POSIXct" in vector.classes and not zone_of(vector)]
    raw = RawTable(names, declared=Declared(no_zone=no_zone))
    if len(frames) > 1 and request.sheet is None:
        raw.notes.append(f'Of its data frames, "{chosen}" is read. For another, set sheet beside its path.')

    declared = trusted_encoding(session_encoding)
    encodings = [encoding for encoding in (declared, request.form.encoding) if encoding]
    rows = _row_count(frame)
    if rows > max(size, limits.ROWS_KEPT):
        raise request.refuse(f"It declares {rows:,} rows, which it cannot hold.")
    factor = _baseline_factor(request, vectors, raw.notes)
    columns = {}
    for position, (name, vector) in enumerate(zip(names, frame.values, strict=True)):
        stop_if_asked()
        column = r_column(request, raw, name, vector, rows, encodings)
        if factor != 1 and name.upper() == request.baseline.upper():
            column = column * factor
        columns[position] = column
    return replace(raw, chunks=[pd.DataFrame(columns, copy=False)])
