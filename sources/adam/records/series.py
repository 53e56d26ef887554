"""The series that a row belongs to: its timepoint, its side, its kind of baseline, or the average over several."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from rtbmi.schemas.adam_keys import SERIES, SIDES
from rtbmi.schemas.periods import PERIOD_NUMBERS
from rtbmi.schemas.records import SUMMARY_DTYPES
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.visit_values import with_a_value
from rtbmi.sources.adam.records.where import FLAG_KEYS
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names


@dataclass(frozen=True)
class SeriesColumn:
    """A column that names series. Both of its frames have the name of each record's series in `series`."""

    name: str
    records: pd.DataFrame  # all of the parameter's
    analysed: pd.DataFrame  # those whose values are analysed


def find_series(validation: Validation, records: pd.DataFrame, analysed: pd.DataFrame) -> list[SeriesColumn]:
    """Returns the columns that name series among the `records`, some of which are `analysed`."""
    found = []
    for column, series in parallel_series(validation, records):
        named = records.assign(series=series)
        found.append(SeriesColumn(column, named, named.loc[analysed.index]))
    return found


def parallel_series(validation: Validation, records: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Yields each column that names several series at one visit, with the name of every record's series.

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
    """Gives each series one spelling. A flag's "Y" or "N" names no series, and becomes empty."""
    spelling = {match_key(name): name for name in cells.unique()} | dict.fromkeys(FLAG_KEYS, "")
    return each_distinct(cells, lambda name: spelling[match_key(name)])


def in_analysed_series(rows: pd.Index, columns: list[SeriesColumn]) -> pd.Index:
    """If averages are analysed, leaves out the rows of the timepoints behind them, which have their own baselines."""
    for column in columns:
        if column.analysed["dtype"].isin(SUMMARY_DTYPES).any():
            commonest = column.analysed["series"].mode().iloc[0]
            rows = rows[column.records["series"].loc[rows].isin(["", commonest])]
    return rows
