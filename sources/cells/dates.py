"""Dates in their many spellings, as days since 1 January 1960, which is how SAS counts."""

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
    plain = unicodedata.normalize("NFKD", cell_text(value)).casefold()
    plain = "".join(character for character in plain if not unicodedata.combining(character))
    return re.findall(r"[0-9]+|[a-z]+", _FILLER.sub(" ", _TIME.sub("", plain)))


def order_shown(values: Iterable[object]) -> str | None:
    """ "dmy" or "mdy" if the dates allow only that one, as 31/03/2025 does."""
    found = set()
    for parts in map(_parts, values):
        if len(parts) == 3 and all(map(str.isdigit, parts)) and len(parts[2]) == 4 and max(map(len, parts[:2])) <= 2:
            found |= {order for order, part in zip(("dmy", "mdy"), parts, strict=False) if int(part) > 12}
    return found.pop() if len(found) == 1 else None


def _from_number(number: float) -> float:
    if 1000 <= number <= LAST_SAS_DAY:  # a smaller one is more likely a study day
        return float(int(number))
    if FIRST_EXCEL_DAY <= number <= LAST_EXCEL_DAY:
        return float(int(number) + EXCEL_EPOCH)
    return number // 86_400 if 1e8 < number < 86_400 * LAST_SAS_DAY else np.inf  # a SAS datetime


def _from_parts(parts: list[str], order: str | None) -> date:
    """Raises ValueError if they are not a date, or if which is the day would be a guess."""
    first, second, third = parts
    if words := [part for part in parts if part.isalpha()]:
        (month,) = (n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, words[0]))
        day, year = (part for part in parts if part.isdigit())
        first, second, third = (day, str(month), year) if len(day) == 4 else (year, str(month), day)
    elif len(first) < 4 and order != "ymd":
        if order is None and (int(first) != int(second) or len(third) < 4):
            raise ValueError("the order is unknown")
        first, second, third = (third, first, second) if order == "mdy" else (third, second, first)
    if len(first) not in (2, 4):
        raise ValueError("no year")
    century = 0 if len(first) == 4 else 1900 if int(first) >= 69 else 2000
    return date(century + int(first), int(second), int(third))


def _day(value: object, order: str | None, from_sas: bool) -> float:
    text = cell_text(value)
    if is_missing(text) or text == "NaT":
        return np.nan
    if from_sas and PLAIN_NUMBER.fullmatch(text) and abs(float(text)) <= LAST_DAY:
        return float(text) // 1
    try:
        if re.fullmatch(r"(19|20)[0-9]{6}", text):
            return float((date.fromisoformat(text) - EPOCH).days)
        if PLAIN_NUMBER.fullmatch(text):
            # Four digits that could be a year alone are a partial date.
            return np.inf if re.fullmatch(r"(19|20)\d\d", text) else _from_number(float(text))
        return float((_from_parts(_parts(text), order) - EPOCH).days)
    except (ValueError, OverflowError):
        return np.inf


def days(column: pd.Series, order: str | None, from_sas: bool = False) -> pd.Series:
    """NaN for a missing date, and infinity for anything that is not certainly one.

    `from_sas` is for a column that is declared to hold SAS's day numbers.
    """
    return each_distinct(column, lambda value: _day(value, order, from_sas), float)
