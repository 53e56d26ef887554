"""Dates that were stored as instants. Midnight on 1 April in Tokyo is 15:00 on 31 March in UTC."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, time
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

from rtbmi.sources.raw_table import RawTable

_ZONED_TEXT = re.compile(r"(\d{4}-\d\d-\d\d[T ][\d:.]+) ?(?:Z|UTC|GMT|([+-]\d\d(?::?\d\d)?))")
REMEDY = "Store it as plain dates, taken in the time zone where they were recorded."


def _instant(cell: object) -> datetime | None:
    try:
        if isinstance(cell, str) and (parts := _ZONED_TEXT.fullmatch(cell.strip())):
            return datetime.fromisoformat(parts[1] + (parts[2] or "Z"))
    except ValueError:  # validation will quote it
        return None
    # Near either end of the calendar, a time cannot be given in every zone.
    return cell if isinstance(cell, datetime) and cell.tzinfo and 1 < cell.year < 9999 else None


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


def _midnight_zones(instants: Collection[datetime]) -> list[ZoneInfo]:
    """The zones in which every instant is a midnight."""
    if len({instant.time() for instant in instants}) > 2:  # one for winter, and one for summer
        return []
    return [zone for zone in _all_zones() if all(instant.astimezone(zone).time() == time() for instant in instants)]


def in_local_time(raw: RawTable, column: pd.Series) -> pd.Series:
    """The date is the one in the stored zone, unless the instants show that they are midnights of another."""
    if column.dtype.kind not in "MO" or not any(map(_instant, column.dropna().unique()[:50])):
        return column
    name, place = column.name, f"column {column.name}"
    by_cell = {cell: found for cell in column.dropna().unique() if (found := _instant(cell)) and found.year < 9999}
    instants = list(by_cell.values())
    clock_times = {instant.time() for instant in instants}
    if clock_times <= {time()}:
        return column

    if any(instant.utcoffset() for instant in instants):
        in_utc = [instant.astimezone(UTC) for instant in instants]
        if all(utc.time() == time() and utc.day != own.day for utc, own in zip(in_utc, instants, strict=True)):
            problem = "Its times are all midnight in UTC, but its dates are taken in its own time zone, a day earlier."
            raw.warnings.append((place, problem, REMEDY))
        return column

    zones, has_no_zone = _midnight_zones(instants), name in raw.declared.no_zone
    is_next_day = {instants[0].astimezone(zone).day != instants[0].day for zone in zones}
    follows_summer_time = len(clock_times) > 1
    if is_next_day == {True} and (has_no_zone or follows_summer_time):
        problem = (
            "Its own time zone was not stored. All its times are midnight in one zone east of Greenwich, so the dates "
            "are taken there, a day later than in UTC."
        )
        raw.warnings.append((place, problem, REMEDY))
        dates = {cell: instant.astimezone(zones[0]).date() for cell, instant in by_cell.items()}
        return column.astype(object).map(lambda cell: dates.get(cell, cell))
    if is_next_day == {True}:
        problem = "Its dates are taken in UTC, but all its times are midnight in a time zone where it is a day later."
        raw.warnings.append((place, problem, REMEDY))
    elif has_no_zone and is_next_day != {False}:
        problem = "Its time zone was not stored, so its dates are taken in UTC, and may be a day out."
        raw.warnings.append((place, problem, REMEDY))
    else:
        raw.notes.append(f"{name} has times of day, and its dates are taken in the time zone UTC.")
    return column
