"""`repair_values` mends values that a format stored inexactly or ambiguously, and notes what it did.

It deals with false zeros and padded text, with numbers that were cut short, and with dates that were stored as
instants. Only the columns that the study reads are looked at.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats
from rtbmi.schemas.spelling import PLAIN_NUMBER
from rtbmi.sources.cells.text import distinct_cells, each_distinct
from rtbmi.sources.raw_table import RawTable, ReadRequest

# --- Numbers that were stored in fewer than 8 bytes, as SAS does for LENGTH 3 to 7.
#
# SAS drops the last bytes, so 7.2 comes back as 7.1999969, and passes for a value below a threshold of 7.2. What was
# meant is the decimal with the fewest places that would have been stored as the same number.

MOST_PLACES = 15
WHOLE_IN_3_BYTES = 8192  # above this, even whole numbers are cut
MARGIN = 8  # gaps between storable numbers to a decimal step, for a match to be more than chance


def _storages(sizes: Floats, length: int | None) -> Iterator[tuple[Floats, bool]]:
    """Yield each way in which the sizes, which are absolute values, may have been stored, the coarsest first.

    A way is the gap from each size to the next storable number, and whether it rounds rather than drops the last bits.
    """
    _, exponent = np.frexp(sizes)
    hexadecimal_exponent = 4 * np.ceil(exponent / 4).astype(int)
    # Shorter ones than `length` count too, since a number does not regain its digits in a longer column.
    for byte_count in range(3, (length or 6) + 1):
        ieee_bits = 8 * byte_count - 11  # as in sas7bdat: 12 go to the sign and exponent, and 1 is implied
        ibm_bits = 8 * byte_count - 8  # as in XPT: the first byte goes to the sign and exponent
        yield np.ldexp(1.0, exponent - ieee_bits), False
        if byte_count == 4 and not length:
            yield np.ldexp(1.0, exponent - 24), True  # single precision
        yield np.ldexp(1.0, hexadecimal_exponent - ibm_bits), False


def _shortest_decimals(sizes: Floats, gap: Floats, rounds: bool, margin: float) -> Floats:
    """Return the shortest decimal that is stored as each size, or NaN if no step of it exceeds `margin` gaps."""
    # Every number from `lowest` up to `lowest + gap` is stored as the same size.
    lowest = sizes - gap / 2 if rounds else sizes
    shortest = np.where(sizes == sizes.round(), sizes, np.nan)
    for places in range(1, MOST_PLACES + 1):
        decimal = (lowest + gap / 2).round(places)
        is_stored_alike = (lowest <= decimal) & (decimal < lowest + gap)
        is_beyond_chance = 10.0**-places > margin * gap
        is_first_found = np.isnan(shortest) & is_stored_alike & is_beyond_chance
        shortest = np.where(is_first_found, decimal, shortest)
    return shortest


def _are_whole(values: Floats) -> bool:
    return bool((values == np.floor(values)).all())


def restore_decimals(values: Floats, length: int | None) -> tuple[Floats, bool]:
    """Return the values as they were meant, and whether that could be told of them all.

    With no `length` declared, nothing is changed unless every value shows that it was cut short.
    """
    usable = (np.abs(values) > 1e-15) & (np.abs(values) < 1e15)
    codes, sizes = pd.factorize(np.abs(values[usable]))
    if (sizes == sizes.round(3)).all():  # whole numbers, halves and the like lose nothing
        may_be_cut = length == 3 and bool((sizes > WHOLE_IN_3_BYTES).any())
        return values, not may_be_cut
    if not length:
        fraction, exponent = np.frexp(sizes)
        in_32_bits = np.ldexp(np.ldexp(fraction, 32).round(), exponent - 32)
        if np.allclose(sizes, in_32_bits, rtol=1e-14, atol=0):  # R writes only 15 digits to a text file
            sizes = in_32_bits

    margin = 1 if length else MARGIN
    # A gap is a power of 2, so the division is exact.
    can_hold_every_size = [(gap, rounds) for gap, rounds in _storages(sizes, length) if _are_whole(sizes / gap)]
    attempts = [_shortest_decimals(sizes, gap, rounds, margin) for gap, rounds in can_hold_every_size]

    # The coarsest storage that explains every value wins. With a declared length, one that explains some will do.
    complete = [attempt for attempt in attempts if not np.isnan(attempt).any()]
    if complete:
        decimals = complete[0]
    elif length and attempts:
        decimals = np.where(np.isnan(attempts[0]), sizes, attempts[0])
    else:
        return values, False
    meant = values.copy()
    meant[usable] = np.copysign(decimals[codes], values[usable])
    return meant, bool(complete)


# --- Dates that were stored as instants. Midnight on 1 April in Tokyo is 15:00 on 31 March in UTC.

_ZONED_TEXT = re.compile(r"(\d{4}-\d\d-\d\d[T ][\d:.]+) ?(?:Z|UTC|GMT|([+-]\d\d(?::?\d\d)?))")
_MIDNIGHT = time()
_STORE_DATES = "Store it as plain dates, taken in the time zone where they were recorded."


def _instant(cell: object) -> datetime | None:
    """Return the cell as a time with a zone, or None if it is not one."""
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


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


def _in_local_time(raw: RawTable, column: pd.Series) -> pd.Series:
    """Return the column with dates in place of its instants, if those are evidently midnights of another zone.

    Otherwise each date is the one in the stored zone, with a warning if that is doubtful.
    """
    if column.dtype.kind not in "MO":
        return column
    distinct = distinct_cells(column)
    if not any(map(_instant, distinct[:50])):
        return column
    name, place = column.name, f"column {column.name}"
    by_cell = {cell: instant for cell in distinct if (instant := _instant(cell)) and instant.year < 9999}
    instants = list(by_cell.values())
    clock_times = {instant.time() for instant in instants}
    if clock_times <= {_MIDNIGHT}:  # all are midnight in their own zone, so they are plain dates
        return column

    has_own_zone = any(instant.utcoffset() for instant in instants)
    if has_own_zone:
        in_utc = [instant.astimezone(UTC) for instant in instants]
        all_midnight_in_utc = all(utc.time() == _MIDNIGHT for utc in in_utc)
        all_another_day = all(utc.day != own.day for utc, own in zip(in_utc, instants, strict=True))
        if all_midnight_in_utc and all_another_day:
            problem = "Its times are all midnight in UTC, but its dates are taken in its own time zone, a day earlier."
            raw.warnings.append((place, problem, _STORE_DATES))
        return column

    # They are in UTC. In the zones where all of them are midnights, is it the same day, or the next?
    zones = _all_zones() if len(clock_times) <= 2 else []  # one time for winter, and one for summer
    zones = [zone for zone in zones if all(instant.astimezone(zone).time() == _MIDNIGHT for instant in instants)]
    example = instants[0]
    day_differs = {example.astimezone(zone).day != example.day for zone in zones}
    is_surely_next_day = day_differs == {True}
    has_no_zone = name in raw.no_zone
    follows_summer_time = len(clock_times) > 1
    if is_surely_next_day and (has_no_zone or follows_summer_time):
        problem = (
            "Its own time zone was not stored. All its times are midnight in one zone east of Greenwich, so the dates "
            "are taken there, a day later than in UTC."
        )
        raw.warnings.append((place, problem, _STORE_DATES))
        dates = {cell: instant.astimezone(zones[0]).date() for cell, instant in by_cell.items()}
        return column.astype(object).map(lambda cell: dates.get(cell, cell))
    if is_surely_next_day:
        problem = "Its dates are taken in UTC, but all its times are midnight in a time zone where it is a day later."
        raw.warnings.append((place, problem, _STORE_DATES))
    elif has_no_zone and day_differs != {False}:
        problem = "Its time zone was not stored, so its dates are taken in UTC, and may be a day out."
        raw.warnings.append((place, problem, _STORE_DATES))
    else:
        raw.notes.append(f"{name} has times of day, and its dates are taken in the time zone UTC.")
    return column


# --- The repairs, column by column.

# pandas.read_sas gives 16 ** -65, which is 5.3976e-79, for a zero in an XPT file. It may since have been rounded.
LEAST_FALSE_ZERO, GREATEST_FALSE_ZERO = 5e-79, 5.41e-79
_FALSE_ZERO_TEXT = re.compile(r"\s*5([.,][34]\d*)?[eE]-0?79\s*")
# #N/A is not among them, since it is written for a missing value on purpose.
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|Err:5\d\d|#{3,}")


def repair_values(request: ReadRequest, raw: RawTable, frame: pd.DataFrame) -> None:
    """Repair `frame` in place, and add what was done to the notes and warnings of `raw`."""
    for name in filter(request.reads, frame.columns):
        stop_if_asked()
        column = as_read = frame[name]
        if column.dtype.kind == "f":
            values = column.to_numpy(float, na_value=np.nan)
            is_false_zero = (values >= LEAST_FALSE_ZERO) & (values <= GREATEST_FALSE_ZERO)
            if is_false_zero.any():
                _note_false_zeros(raw, name)
                column = pd.Series(np.where(is_false_zero, 0.0, values), column.index, name=name)
        elif column.dtype.kind == "O":
            column = _with_text_repaired(request, raw, column)
        if request.measures(name) or name in raw.lengths:
            column = _with_decimals_restored(raw, column)
        elif request.needs(name):
            column = _in_local_time(raw, column)
        if column is not as_read:
            frame[name] = column


def _note_false_zeros(raw: RawTable, name: object) -> None:
    raw.notes.append(f"In {name}, 5.4e-79 is read as 0: it is what pandas.read_sas makes of a zero.")


def _with_text_repaired(request: ReadRequest, raw: RawTable, column: pd.Series) -> pd.Series:
    """Return a column of text, or of mixed cells, without false zeros and padding. Refuse a spreadsheet's errors."""
    distinct = pd.Series(distinct_cells(column), dtype=column.dtype, copy=False)
    is_text = column.dtype == "str"
    if is_text:  # it may have millions of values, so they are sifted first
        is_suspect = distinct.str.contains(r"[eE]-0?79|\x00|^#|^Err:")
        if not is_suspect.any():
            return column
        distinct = distinct[is_suspect]
    replacements: dict[object, object] = {}
    for cell in distinct:
        if isinstance(cell, float | Decimal) and LEAST_FALSE_ZERO <= cell <= GREATEST_FALSE_ZERO:
            replacements[cell] = 0.0
            _note_false_zeros(raw, column.name)
        elif not isinstance(cell, str):
            continue
        elif _FALSE_ZERO_TEXT.fullmatch(cell):
            replacements[cell] = "0"
            _note_false_zeros(raw, column.name)
        elif cell.endswith("\0"):
            replacements[cell] = cell.rstrip("\0 ")
        # Where a number is wanted, validation refuses an error. As a visit or a flag, it would pass for another one.
        elif _SPREADSHEET_ERROR.fullmatch(cell) and request.needs(column.name) and not request.measures(column.name):
            place = f"row {column.index[column == cell][0]}, column {column.name}"
            raise request.refuse(f'"{cell}" is a spreadsheet\'s error.', "Put the right value in its place.", place)
    if not replacements:
        return column
    repaired = column.astype(object).map(lambda cell: replacements.get(cell, cell))
    return repaired.astype("str" if is_text else object)


def _with_decimals_restored(raw: RawTable, column: pd.Series) -> pd.Series:
    """Return the column with any number that short storage has blurred, such as 7.19999, read as its decimal."""
    name, numbers = str(column.name), column
    has_long_text = column.dtype == "str" and column.str.len().max() > 10  # such as 7.1999969482421875
    if has_long_text and any(re.fullmatch(r"-?\d+\.\d{7,}", text) for text in distinct_cells(column)[:100]):
        numbers = each_distinct(column, lambda text: float(text) if PLAIN_NUMBER.fullmatch(text) else np.nan, float)
    if numbers.dtype != "float64":
        return column
    length = raw.lengths.get(name)
    stored = numbers.to_numpy()
    meant, is_certain = restore_decimals(stored, length)
    changed = (meant != stored) & ~np.isnan(stored)
    if length == 3 and not is_certain:
        problem = (
            "It has SAS's LENGTH 3, which is too short for some of its values: they may be wrong from the 4th digit."
        )
        raw.warnings.append((f"column {name}", problem, "Make it again from its source, with LENGTH 8."))
    if not changed.any():
        return column
    how = f"with SAS's LENGTH {length}" if length else "in fewer than 8 bytes at some time"
    raw.notes.append(
        f"{name} was stored {how}, which makes 7.2 into 7.19999…. {changed.sum()} values are read as the decimals "
        "that they stand for."
    )
    if numbers is column:
        return pd.Series(meant, column.index, name=name)
    meant_as_text = pd.Series(meant, column.index).astype("str")
    return column.mask(changed, meant_as_text)
