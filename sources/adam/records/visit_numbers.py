"""AVISIT and AVISITN for the imputed data, in which ADaM has them one to one."""

from math import floor

import numpy as np
import pandas as pd

from rtbmi.schemas.findings import quoted
from rtbmi.schemas.imputed_data import TEXT_BYTES
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.prepared import Visits
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.numerals import number
from rtbmi.sources.cells.text import names

BASELINE = "Baseline"


def read_visits(validation: Validation, rows: pd.Index, records: pd.DataFrame, baseline_rows: pd.Index) -> Visits:
    """`rows` are all the subjects' rows of the parameter, and `records` are those that are analysed."""
    bds, columns, listed = validation.bds, validation.columns, validation.selection.visits
    column = "" if validation.wide else next(filter(bds.has, (f"{columns.visit}N".upper(), "AVISITN")), "")
    counts = _count_rows(validation, rows, records.index, column)

    spellings = [_spelling(counts, visit) for visit in listed]
    numbers = _source_numbers(validation, counts, column) if column else []
    source = bds.column_named(column) if numbers else ""
    numbers = numbers or _own_numbers(listed)

    baseline = _baseline_name(validation, baseline_rows)
    of_baseline = [each for each in _numbers_of(counts, baseline) if each not in numbers]
    baseline_number = of_baseline[0] if of_baseline else min(0, floor(min(numbers)) - 1)
    return Visits((baseline, *spellings), (float(baseline_number), *numbers), source)


def _count_rows(validation: Validation, rows: pd.Index, analysed: pd.Index, column: str) -> pd.DataFrame:
    """The `size` of each group of rows with the same `visit` and `number`, and that are all `analysed` or none."""
    bds = validation.bds
    on_each_row = {
        "visit": names(bds.cells(validation.columns.visit, rows)),
        "number": bds.numbers(bds.cells(column, rows)) if column else np.nan,
        "analysed": rows.isin(analysed),
    }
    counts = pd.DataFrame(on_each_row).value_counts(dropna=False).reset_index(name="size")
    return counts.assign(key=counts["visit"].map(match_key))


def _commonest_first(counts: pd.DataFrame, of: str) -> pd.Index:
    """Among the rows analysed, if there are any: a row that was carried forward may be numbered otherwise."""
    if counts["analysed"].any():
        counts = counts[counts["analysed"]]
    return counts.groupby(of)["size"].sum().sort_values(ascending=False, kind="stable").index


def _spelling(counts: pd.DataFrame, visit: str) -> str:
    return str(next(iter(_commonest_first(counts[counts["key"] == match_key(visit)], "visit")), visit))


def _numbers_of(counts: pd.DataFrame, visit: str) -> list[float]:
    numbered = counts[(counts["key"] == match_key(visit)) & np.isfinite(counts["number"])]
    return [float(each) for each in _commonest_first(numbered, "number")]


def _source_numbers(validation: Validation, counts: pd.DataFrame, column: str) -> list[float]:
    """Each listed visit's. None at all, unless each has a number of its own."""
    bds, place, remedy = validation.bds, f"column {column}", "Give each visit one number, and each number one visit."
    found = {visit: _numbers_of(counts, visit) for visit in validation.selection.visits}
    commonest = [numbers[0] for numbers in found.values() if numbers]
    flawed = [visit for visit, numbers in found.items() if not numbers or commonest.count(numbers[0]) > 1]
    if flawed:
        problem = f"It has no number of its own for {quoted(flawed, 5)}, so the imputed data number the visits anew."
        validation.warn(bds, place, problem, remedy)
        return []
    for visit, numbers in found.items():
        if len(numbers) > 1:
            problem = (
                f'The rows of visit "{visit}" have {len(numbers)} different numbers. '
                f"The imputed data give them all the commonest, {numbers[0]:.12g}."
            )
            validation.warn(bds, place, problem, remedy)
    return commonest


def _own_numbers(visits: tuple[str, ...]) -> list[float]:
    """Their positions from 1, unless their names are numbers."""
    as_named = [number(visit, ".") for visit in visits]
    if np.isfinite(as_named).all() and len(set(as_named)) == len(visits):
        return as_named
    return [float(position) for position in range(1, len(visits) + 1)]


def _baseline_name(validation: Validation, baseline_rows: pd.Index) -> str:
    """That of the baseline rows' visit, if they have just one and no visit that is analysed has it."""
    found = sorted(names(validation.bds.cells(validation.columns.visit, baseline_rows)).unique())
    name = found[0] if len(set(map(match_key, found))) == 1 and found[0] else BASELINE
    if match_key(name) in validation.visit_positions or len(name.encode()) > TEXT_BYTES:
        name = BASELINE
    while match_key(name) in validation.visit_positions:
        name += " value"
    return name
