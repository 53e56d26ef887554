"""Values that are not what they seem, whatever format they came in. Only the columns that are read are looked at."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas.spelling import PLAIN_NUMBER
from rtbmi.sources.cells.short_numbers import restore_decimals
from rtbmi.sources.cells.time_zones import in_local_time
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.read_request import ReadRequest

# pandas.read_sas gives 16 ** -65, which is 5.3976e-79, for a zero in an XPT file. It may since have been rounded.
LEAST_FALSE_ZERO, GREATEST_FALSE_ZERO = 5e-79, 5.41e-79
_FALSE_ZERO_TEXT = re.compile(r"\s*5([.,][34]\d*)?[eE]-0?79\s*")
# #N/A is not among them, since it is written for a missing value on purpose.
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|Err:5\d\d|#{3,}")


def repair_values(request: ReadRequest, raw: RawTable, frame: pd.DataFrame) -> None:
    """Changes `frame`, and adds what it did to the notes and warnings of `raw`."""
    for name in filter(request.reads, frame.columns):
        stop_if_asked()
        column = frame[name]
        if column.dtype.kind == "f":
            column = _without_false_zeros(raw, column)
        elif column.dtype.kind == "O":
            column = _with_text_repaired(request, raw, column)
        if request.measures(name) or name in raw.declared.lengths:
            column = _with_decimals_restored(raw, column)
        elif request.needs(name):
            column = in_local_time(raw, column)
        frame[name] = column


def _note_false_zeros(raw: RawTable, name: object) -> None:
    raw.notes.append(f"In {name}, 5.4e-79 is read as 0: it is what pandas.read_sas makes of a zero.")


def _without_false_zeros(raw: RawTable, column: pd.Series) -> pd.Series:
    values = column.to_numpy(float, na_value=np.nan)
    is_false = (values >= LEAST_FALSE_ZERO) & (values <= GREATEST_FALSE_ZERO)
    if not is_false.any():
        return column
    _note_false_zeros(raw, column.name)
    return pd.Series(np.where(is_false, 0.0, values), column.index, name=column.name)


def _with_text_repaired(request: ReadRequest, raw: RawTable, column: pd.Series) -> pd.Series:
    """For text, or cells of several kinds: false zeros, padding with zero bytes, and a spreadsheet's errors."""
    distinct = pd.Series(column.dropna().unique(), dtype=column.dtype)
    is_text = column.dtype == "str"
    if is_text:  # it may have millions of values, so they are sifted first
        distinct = distinct[distinct.str.contains(r"[eE]-0?79|\x00|^#|^Err:")]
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


def _long_decimals_as_numbers(column: pd.Series) -> pd.Series:
    """For text such as 7.1999969482421875, from a short number in a text file. Any other column is left as it is."""
    has_long_text = column.dtype == "str" and column.str.len().max() > 10
    if not has_long_text:
        return column
    codes, texts = pd.factorize(column)
    if not any(re.fullmatch(r"-?\d+\.\d{7,}", text) for text in texts[:100]):
        return column
    values = [float(text) if PLAIN_NUMBER.fullmatch(text) else np.nan for text in texts]
    values.append(np.nan)  # for an empty cell, whose code is -1
    return pd.Series(np.array(values)[codes], column.index)


def _with_decimals_restored(raw: RawTable, column: pd.Series) -> pd.Series:
    name = str(column.name)
    numbers = _long_decimals_as_numbers(column)
    if numbers.dtype != "float64":
        return column
    length = raw.declared.lengths.get(name)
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
