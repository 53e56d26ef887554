"""The series that a row belongs to: its timepoint, its side, its kind of baseline, or the average over several."""

from collections.abc import Iterator

import pandas as pd

from rtbmi.schemas.adam_keys import SERIES, SIDES
from rtbmi.schemas.periods import PERIOD_NUMBERS
from rtbmi.schemas.records import SUMMARY_DTYPES
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.candidates import Candidates
from rtbmi.sources.adam.records.summary_rows import without_summarised
from rtbmi.sources.adam.records.visit_values import with_a_value
from rtbmi.sources.adam.records.where import FLAG_KEYS
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names


def parallel_series(validation: Validation, records: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Each column that names several series at one visit, with the name of every record's series.

    A name is empty where the row does not say. A column of sides counts even if each visit has only one.
    """
    bds, valued = validation.bds, with_a_value(records)
    not_series = (*PERIOD_NUMBERS, "DTYPE", validation.columns.visit.upper())
    named = dict.fromkeys([*SERIES, *(column.upper() for column in validation.selection.where)])
    for column in (name for name in named if bds.has(name) and name not in not_series):
        series = _series_names(names(bds.cells(column, records.index)))
        at_visits = series.loc[valued.index]
        in_slots = pd.DataFrame({"slot": valued["slot"], "series": at_visits})[at_visits != ""].drop_duplicates()
        if in_slots["slot"].duplicated().any():
            is_summary = (series == "") & records["dtype"].isin(SUMMARY_DTYPES)
            yield column, series.mask(is_summary, records["dtype"])
        elif column in SIDES:
            yield column, series


def _series_names(cells: pd.Series) -> pd.Series:
    """Each in one spelling. What a flag holds names no series."""
    spelling = {match_key(name): name for name in cells.unique()} | dict.fromkeys(FLAG_KEYS, "")
    return each_distinct(cells, lambda name: spelling[match_key(name)])


def analysed_records(validation: Validation, candidates: Candidates) -> pd.DataFrame:
    return without_summarised(validation.bds, candidates.observed)


def rows_of_analysed_series(validation: Validation, candidates: Candidates) -> pd.Index:
    """All rows, less those of the timepoints over which the analysed values are averaged. Each has its own baseline."""
    records = candidates.records
    if not (validation.bds.has("DTYPE") and candidates.observed["dtype"].isin(SUMMARY_DTYPES).any()):
        return records.index
    analysed = analysed_records(validation, candidates)
    is_kept = pd.Series(True, records.index)
    for _, series in parallel_series(validation, records):
        is_kept &= series.isin(["", *series.loc[analysed.index].mode()[:1]])
    return records.index[is_kept]
