"""`days` reads dates in their many spellings as days since 1 January 1960, which is how SAS counts."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date

import numpy as np
import pandas as pd

from rtbmi.schemas.spelling import PLAIN_NUMBER, cell_text
from rtbmi.sources.cells.text import each_distinct, is_missing

EPOCH = date(1960, 1, 1)
LAST_DAY = (date.max - EPOCH).days
EXCEL_EPOCH = (date(1899, 12, 30) - EPOCH).days
# No trial is after 2047 as SAS counts, or before 1990 as Excel does, so a day number shows whose it is.
LAST_SAS_DAY, FIRST_EXCEL_DAY, LAST_EXCEL_DAY = 32_141, 32_874, 73_050
SECONDS_A_DAY = 86_400

# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = [
    *("jan|ene|gen", "feb|fev", "mar|mae|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic"),
]
# The SAS formats that show a number as a date.
SAS_DATE_FORMAT = re.compile(r"(DATE|(YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|(E|B|IS)8601DA|(WORD|WEEK)DAT[EX])[\d.]*", re.I)
_TIME = re.compile(r"[t: ]\s*\d{1,2}:\d\d.*$|(?<=\d)t\d\d$")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of|(mon|tues|wednes|thurs|fri|satur|sun)day)\b")


def _parts(value: object) -> list[str]:
    """Return the numbers and words of a date: "1er févr. 2025 08:30" gives 1, fevr and 2025."""
    text = unicodedata.normalize("NFKD", cell_text(value)).casefold()
    text = "".join(character for character in text if not unicodedata.combining(character))  # accents
    text = _TIME.sub("", text)
    text = _FILLER.sub(" ", text)
    return re.findall(r"[0-9]+|[a-z]+", text)


def order_shown(values: Iterable[object]) -> str | None:
    """Return "dmy" or "mdy" if the dates allow only that order, as 31/03/2025 does, and otherwise None."""
    orders = set()
    for parts in map(_parts, values):
        if len(parts) != 3 or not all(map(str.isdigit, parts)):
            continue
        first, second, year = parts
        if len(first) > 2 or len(second) > 2 or len(year) != 4:
            continue
        if int(first) > 12:
            orders.add("dmy")
        if int(second) > 12:
            orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None


def _from_parts(parts: list[str], order: str | None) -> date:
    """Return the date. Raise ValueError if the parts are none, or if which of them is the day would be a guess."""
    first, second, third = parts
    words = [part for part in parts if part.isalpha()]
    if words:  # 31 March 2025, March 31 2025 or 2025 March 31
        left, right = (part for part in parts if part.isdigit())
        year, day = (left, right) if len(left) == 4 else (right, left)
        months = [str(number) for number, beginnings in enumerate(_MONTHS, 1) if re.match(beginnings, words[0])]
        (month,) = months  # which raises unless there is just one
    elif len(first) >= 4 or order == "ymd":
        year, month, day = first, second, third
    elif order == "mdy":
        month, day, year = first, second, third
    elif order == "dmy":
        day, month, year = first, second, third
    elif int(first) == int(second) and len(third) >= 4:  # 03/03/2025 is the same day in either order
        day = month = first
        year = third
    else:
        raise ValueError("the order is unknown")

    if len(year) == 2:  # from 1969 to 2068
        year = f"19{year}" if int(year) >= 69 else f"20{year}"
    if len(year) != 4:
        raise ValueError("no year")
    return date(int(year), int(month), int(day))


def _day(value: object, order: str | None, from_sas: bool) -> float:
    """Return a cell's date in days since 1 January 1960. An empty cell gives NaN, and an unclear date infinity."""
    text = cell_text(value)
    if is_missing(text) or text == "NaT":
        return np.nan
    number = float(text) if PLAIN_NUMBER.fullmatch(text) else None
    if from_sas and number is not None and abs(number) <= LAST_DAY:
        return number // 1
    try:
        if re.fullmatch(r"(19|20)[0-9]{6}", text):  # 20250331
            return (date.fromisoformat(text) - EPOCH).days
        if number is None:
            return (_from_parts(_parts(text), order) - EPOCH).days
    except (ValueError, OverflowError):
        return np.inf

    # A number counts from SAS's or Excel's first day. A small one is more likely a study day, and 2025 a partial date.
    if 1000 <= number <= LAST_SAS_DAY and not re.fullmatch(r"(19|20)\d\d", text):
        return int(number)
    if FIRST_EXCEL_DAY <= number <= LAST_EXCEL_DAY:
        return int(number) + EXCEL_EPOCH
    if 1e8 < number < SECONDS_A_DAY * LAST_SAS_DAY:  # a SAS datetime
        return number // SECONDS_A_DAY
    return np.inf


def days(column: pd.Series, order: str | None, from_sas: bool = False) -> pd.Series:
    """Return each cell's day: NaN for a missing date, and infinity for anything that is not certainly a date.

    `from_sas` is for a column that is declared to hold SAS's day numbers.
    """
    return each_distinct(column, lambda value: _day(value, order, from_sas), float)
