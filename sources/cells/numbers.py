"""`numbers` reads cells as numbers, and `settle_decimal_marks` decides whether a column has points or commas.

That decision matters: with the wrong mark, 7.820 is a thousand times too large.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from rtbmi.schemas.limits import MAGNITUDE
from rtbmi.schemas.spelling import cell_text
from rtbmi.sources.cells.text import distinct_cells, each_distinct, is_missing
from rtbmi.sources.raw_table import RawTable, ReadRequest

POINT, COMMA = ".", ","
OTHER = {POINT: COMMA, COMMA: POINT}
UNDECIDED = ""  # a decimal mark: "1,234" could be either, so no text with a point or comma is read


def _number_pattern(mark: str, separators: str) -> re.Pattern[str]:
    """Return the pattern of a number with that decimal mark, and at most one of the `separators` between thousands."""
    ways_to_group = [r"\d+"]  # 1234567
    for separator in separators:
        ways_to_group.append(rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+")  # 1,234,567
    if mark == ".":
        ways_to_group.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # 12,34,567, as in India
    whole = "|".join(ways_to_group)
    whole_and_fraction = rf"(?:{whole})(?:[{mark}]\d*)?"  # 7, 7. or 7.82
    fraction_alone = rf"[{mark}]\d+"  # .82
    exponent = r"[eE][+-]?\d{1,3}"
    return re.compile(rf"[+-]?(?:{whole_and_fraction}|{fraction_alone})(?:{exponent})?", re.ASCII)


_FORMS = {POINT: _number_pattern(POINT, ", '"), COMMA: _number_pattern(COMMA, ". '")}
_TYPESET = str.maketrans("−’", "-'")


def _plain_text(value: object) -> str:
    # Not cell_text, which would make "1.000" a 1 before it is known whether the point is decimal.
    text = value.strip() if isinstance(value, str) else cell_text(value)
    if text.isascii():
        return text
    # Only width and spacing are folded, since "10²" is not 102.
    folded = (unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in text)
    return "".join(folded).translate(_TYPESET)


def number(value: object, mark: str) -> float:
    if not isinstance(value, str | bool) and isinstance(value, Real | Decimal):
        return float(str(value))  # by its shortest digits, so that a float32's 7.1 is 7.1
    text = _plain_text(value)
    if is_missing(text):
        return np.nan
    if mark == UNDECIDED and (POINT in text or COMMA in text):
        return np.inf
    if not _FORMS[mark or POINT].fullmatch(text):
        return np.inf
    separators = "[. ']" if mark == COMMA else "[, ']"
    return float(re.sub(separators, "", text).replace(COMMA, POINT))


def numbers(column: pd.Series, mark: str = ".") -> pd.Series:
    """Return the cells as numbers: NaN for a missing value, and infinity for anything that is not a finite number."""
    if column.dtype == "float64":
        values = column
    elif column.dtype == "int64":
        values = column.astype(float)
    else:
        values = each_distinct(column, lambda value: number(value, mark), float)
    array = values.to_numpy()
    is_too_large = (np.abs(array) > MAGNITUDE) & (array != np.inf)
    return values.mask(is_too_large, np.inf) if is_too_large.any() else values


# --- Each column's decimal mark. Its values are counted first, and `_choose_mark` then weighs all the evidence.

FIRST_TEXTS = 200  # if most of these are words, the column is not one of numbers
ENOUGH_TEXTS = 5000  # to stop at, once any of them is sure


@dataclass
class _MarkCounts:
    """This counts a column's distinct values by the mark in them."""

    sure: Counter[str] = field(default_factory=Counter)  # as 7.82, where it can only be decimal
    unclear: Counter[str] = field(default_factory=Counter)  # as 7.820, where it could set off thousands
    grouped: bool = False  # a sure value has thousands set off, as 1,234.5 does

    @property
    def shown(self) -> str:
        """Return the mark that the values show. A stray 7,5 does not turn a column of 7.820 into thousands."""
        if not self.sure:
            return UNDECIDED
        commoner = COMMA if self.sure[COMMA] > self.sure[POINT] else POINT
        would_be_thousands = self.unclear[OTHER[commoner]]
        if self.grouped or self.sure[commoner] > would_be_thousands:
            return commoner
        return UNDECIDED


def settle_decimal_marks(request: ReadRequest, raw: RawTable, frame: pd.DataFrame) -> dict[str, str]:
    """Return the mark of each column of text where it is not the point. A column that is not read has no say.

    A column that mixes such text with stored numbers is converted in `frame` instead.
    """
    setting = request.form.decimal
    text_columns = [name for name in frame.columns if request.reads(name) and frame[name].dtype.kind == "O"]
    distinct = {name: distinct_cells(frame[name]) for name in text_columns}

    counted = {name: _count_marks(distinct[name]) for name in text_columns}
    counts_by_column = {name: counts for name, counts in counted.items() if counts.sure or counts.unclear}
    shown_in_table = {counts.shown for name, counts in counts_by_column.items() if request.measures(name)} - {UNDECIDED}

    marks = {}
    for name, counts in counts_by_column.items():
        is_declared = name in raw.decimal_points
        mark = _choose_mark(counts, is_declared, setting, raw.usual_decimal, shown_in_table)

        is_borrowed = mark != UNDECIDED and not (counts.sure or is_declared or setting)
        if is_borrowed and counts.unclear[OTHER[mark]] and request.measures(name):
            raw.notes.append(
                f'In {name}, "{OTHER[mark]}" is taken to set off thousands, since the other numbers have "{mark}" as '
                "their decimal mark. If that is wrong, write all with one mark."
            )

        if mark == POINT:
            continue
        # Text and whole numbers can share any mark, but a stored 7.82 would be kept as text with a point.
        can_share_mark = frame[name].dtype != object or all(isinstance(cell, str | int) for cell in distinct[name])
        if can_share_mark:
            marks[name] = mark
        elif request.measures(name):
            frame[name] = _as_numbers(request, frame[name], mark)

    if setting == COMMA:  # also for the columns whose first values are words
        for name in text_columns:
            if name not in counts_by_column and frame[name].dtype == "str":
                marks[name] = COMMA
    return marks


def _count_marks(values: Iterable[object]) -> _MarkCounts:
    """Count the marks in the cells that are text. A column that is mostly words has no counts."""
    counts = _MarkCounts()
    words = 0
    texts = (_plain_text(value) for value in values if isinstance(value, str))
    for seen, text in enumerate(texts, 1):
        fits_point = _FORMS[POINT].fullmatch(text)
        fits_comma = _FORMS[COMMA].fullmatch(text)
        if fits_point and fits_comma:  # 7.820, or 7820, which has no mark to count
            counts.unclear.update(mark for mark in (POINT, COMMA) if mark in text)
        elif fits_point or fits_comma:
            mark = POINT if fits_point else COMMA
            counts.sure[mark] += 1
            counts.grouped |= OTHER[mark] in text
        elif not is_missing(text):
            words += 1

        if seen == FIRST_TEXTS and words > FIRST_TEXTS / 2:
            return _MarkCounts()
        if seen >= ENOUGH_TEXTS and counts.sure:
            break
    return counts


def _choose_mark(
    counts: _MarkCounts, is_declared: bool, setting: str | None, usual: str, shown_in_table: set[str]
) -> str:
    """Return a column's mark. `usual` is its format's, and `shown_in_table` has those of the columns of numbers."""
    # 1. The format declares a point. That yields to values that show commas, and to a setting that none contradicts.
    if is_declared:
        has_points = counts.sure[POINT] > 0 or counts.unclear[POINT] > 0
        is_set_to_comma = setting == COMMA and not has_points
        if counts.shown != COMMA and not is_set_to_comma:
            return POINT

    # 2. The setting, which may be meant for the study's other file, yields only to values that leave no doubt.
    if setting:
        sure_values_agree = len(counts.sure) == 1
        most_are_sure = counts.sure.total() > counts.unclear.total()
        return counts.shown if sure_values_agree and most_are_sure else setting

    # 3. The column's own values.
    if counts.sure:
        return counts.shown

    # 4. All are like 7.820. The other columns, and the format's habit if the values follow it, must agree on one mark.
    candidates = set(shown_in_table)
    if set(counts.unclear) == {usual}:
        candidates.add(usual)
    return candidates.pop() if len(candidates) == 1 else UNDECIDED


def _as_numbers(request: ReadRequest, column: pd.Series, mark: str) -> pd.Series:
    """Convert the text among stored numbers to numbers, since a run folder keeps both as text, under one mark."""

    def convert(cell: object) -> object:
        value = number(cell, mark)
        if np.isfinite(value):
            return value
        if mark == UNDECIDED and np.isfinite(number(cell, POINT)) and np.isfinite(number(cell, COMMA)):
            first_row = column.index[column == cell][0]
            problem = f'"{cell}" is text among numbers, and its decimal mark is unclear.'
            remedy = 'Set data.decimal = "." or ",", or store it as a number.'
            raise request.refuse(problem, remedy, f"row {first_row}, column {column.name}")
        return cell

    return each_distinct(column, convert)
