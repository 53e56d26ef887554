"""Whether the decimal mark of each column is a point or a comma. Taken wrongly, 7.820 is a thousand times too large."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rtbmi.sources.cells.numerals import FORMS, UNDECIDED, number, plain_text
from rtbmi.sources.cells.text import each_distinct, is_missing
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import ReadRequest

OTHER = {".": ",", ",": "."}


@dataclass
class _Evidence:
    """Counts of a column's distinct values, by the mark in them."""

    sure: Counter[str] = field(default_factory=Counter)  # as 7.82, where it can only be decimal
    unclear: Counter[str] = field(default_factory=Counter)  # as 7.820, where it could set off thousands
    grouped: bool = False  # a sure value has thousands set off, as 1,234.5 does

    @property
    def shown(self) -> str:
        """The mark that the values show. A stray 7,5 does not turn a column of 7.820 into thousands."""
        if not self.sure:
            return UNDECIDED
        mark = "," if self.sure[","] > self.sure["."] else "."
        return mark if self.grouped or self.sure[mark] > self.unclear[OTHER[mark]] else UNDECIDED


def _evidence(values: Iterable[object]) -> _Evidence:
    """There is none in cells that are stored as numbers, or in a column that is mostly not numbers."""
    found, words = _Evidence(), 0
    for count, text in enumerate((plain_text(value) for value in values if isinstance(value, str)), 1):
        possible = [mark for mark in ".," if FORMS[mark].fullmatch(text)]
        if len(possible) == 1:
            found.sure[possible[0]] += 1
            found.grouped |= OTHER[possible[0]] in text
        elif possible:
            found.unclear.update(mark for mark in ".," if mark in text)
        words += not (possible or is_missing(text))
        if count == 200 and words > 100:
            return _Evidence()
        if count >= 5000 and found.sure:
            break
    return found


def _mark(found: _Evidence, is_declared: bool, setting: str | None, usual: str, others: set[str]) -> str:
    """`others` are the marks that the study's other columns of numbers show."""
    has_points = bool(found.sure["."] or found.unclear["."])
    if is_declared and found.shown != "," and (has_points or setting != ","):
        return "."
    if setting:  # which may be meant for the study's other file
        is_beyond_doubt = len(found.sure) == 1 and found.sure.total() > found.unclear.total()
        return found.shown if is_beyond_doubt else setting
    if found.sure:
        return found.shown
    guesses = others | {usual} if set(found.unclear) == {usual} else others
    return min(guesses) if len(guesses) == 1 else UNDECIDED


def _as_numbers(request: ReadRequest, column: pd.Series, mark: str) -> pd.Series:
    """For text among cells that are stored as numbers, since a run folder keeps both as text, under one mark."""

    def convert(cell: object) -> object:
        if np.isfinite(value := number(cell, mark)):
            return value
        if mark == UNDECIDED and all(np.isfinite(number(cell, either)) for either in ".,"):
            place = f"row {column.index[column == cell][0]}, column {column.name}"
            problem = f'"{cell}" is text among numbers, and its decimal mark is unclear.'
            raise request.refuse(problem, 'Set data.decimal = "." or ",", or store it as a number.', place)
        return cell

    return each_distinct(column, convert)


def settle_decimal_marks(request: ReadRequest, raw: RawTable, frame: pd.DataFrame) -> dict[str, str]:
    """The mark of each column of text where it is not the point. A column that is not read has no say."""
    values = {
        name: frame[name].dropna().unique()
        for name in frame.columns
        if request.reads(name) and frame[name].dtype.kind == "O"
    }
    evidence = {name: found for name in values if (found := _evidence(values[name])).sure or found.unclear}
    others = {found.shown for name, found in evidence.items() if request.measures(name)} - {UNDECIDED}
    marks = {}
    for name, found in evidence.items():
        is_declared, setting = name in raw.declared.decimal_points, request.form.decimal
        mark = _mark(found, is_declared, setting, raw.usual_decimal, others)
        is_borrowed = mark != UNDECIDED and not (found.sure or is_declared or setting)
        if is_borrowed and found.unclear[OTHER[mark]] and request.measures(name):
            raw.notes.append(
                f'In {name}, "{OTHER[mark]}" is taken to set off thousands, since the other numbers have "{mark}" as '
                "their decimal mark. If that is wrong, write all with one mark."
            )
        if mark == ".":
            continue
        if frame[name].dtype != object or all(isinstance(value, str | int) for value in values[name]):
            marks[name] = mark
        elif request.measures(name):
            frame[name] = _as_numbers(request, frame[name], mark)
    if request.form.decimal == ",":  # also for the columns whose first values are words
        marks |= {name: "," for name in values if name not in evidence and frame[name].dtype == "str"}
    return marks
