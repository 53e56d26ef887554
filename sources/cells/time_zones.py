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
    """None unless the cell is a time with a zone."""
    if isinstance(cell, datetime):
        # Near either end of the calendar, a time cannot be given in every zone.
        return cell if cell.tzinfo and 1 < cell.year < 9999 else None
    zoned = _ZONED_TEXT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if not zoned:
        return None
    date_and_time, offset = zoned.groups()
    try:
        return datetime.fromisoformat(date_and_time + (offset or "Z"))
    except ValueError:  # validation will quote it
        return None


def _is_midnight(instant: datetime) -> bool:
    return instant.time() == time()


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


def _midnight_zones(instants: Collection[datetime]) -> list[ZoneInfo]:
    """The zones in which every instant is a midnight."""
    if len({instant.time() for instant in instants}) > 2:  # one for winter, and one for summer
        return []
    zones = []
    for zone in _all_zones():
        if all(_is_midnight(instant.astimezone(zone)) for instant in instants):
            zones.append(zone)
    return zones


def in_local_time(raw: RawTable, column: pd.Series) -> pd.Series:
    """The date is the one in the stored zone, unless the instants show that they are midnights of another."""
    if column.dtype.kind not in "MO":
        return column
    distinct = column.dropna().unique()
    if not any(map(_instant, distinct[:50])):
        return column
    name, place = column.name, f"column {column.name}"
    by_cell = {}
    for cell in distinct:
        instant = _instant(cell)
        if instant and instant.year < 9999:
            by_cell[cell] = instant
    instants = list(by_cell.values())
    clock_times = {instant.time() for instant in instants}
    if clock_times <= {time()}:  # all are midnight in their own zone, so they are plain dates
        return column

    has_own_zone = any(instant.utcoffset() for instant in instants)
    if has_own_zone:
        in_utc = [instant.astimezone(UTC) for instant in instants]
        all_midnight_in_utc = all(map(_is_midnight, in_utc))
        all_another_day = all(utc.day != own.day for utc, own in zip(in_utc, instants, strict=True))
        if all_midnight_in_utc and all_another_day:
            problem = "Its times are all midnight in UTC, but its dates are taken in its own time zone, a day earlier."
            raw.warnings.append((place, problem, REMEDY))
        return column

    # They are in UTC. In the zones where all of them are midnights, is it the same day, or the next?
    zones = _midnight_zones(instants)
    example = instants[0]
    day_differs = {example.astimezone(zone).day != example.day for zone in zones}
    is_surely_next_day = day_differs == {True}
    is_surely_same_day = day_differs == {False}
    has_no_zone = name in raw.declared.no_zone
    follows_summer_time = len(clock_times) > 1
    if is_surely_next_day and (has_no_zone or follows_summer_time):
        problem = (
            "Its own time zone was not stored. All its times are midnight in one zone east of Greenwich, so the dates "
            "are taken there, a day later than in UTC."
        )
        raw.warnings.append((place, problem, REMEDY))
        dates = {cell: instant.astimezone(zones[0]).date() for cell, instant in by_cell.items()}
        return column.astype(object).map(lambda cell: dates.get(cell, cell))
    if is_surely_next_day:
        problem = "Its dates are taken in UTC, but all its times are midnight in a time zone where it is a day later."
        raw.warnings.append((place, problem, REMEDY))
    elif has_no_zone and not is_surely_same_day:
        problem = "Its time zone was not stored, so its dates are taken in UTC, and may be a day out."
        raw.warnings.append((place, problem, REMEDY))
    else:
        raw.notes.append(f"{name} has times of day, and its dates are taken in the time zone UTC.")
    return column
