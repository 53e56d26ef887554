"""`visit_records` turns BDS rows into records of a subject, a visit and a value, which the other functions take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.trial import Floats
from rtbmi.schemas.adam_names import FIRST_ANALYSIS_FLAG, PERIOD_NUMBERS, SERIES, SIDES
from rtbmi.schemas.bds import IMPUTED_DTYPES, MEASURED_DTYPES, SUMMARY_DTYPES
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Selection
from rtbmi.sources.adam.records.where import FLAG_KEYS
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import decimals, each_distinct, names
from rtbmi.sources.table import Table, on_rows, rows_marked


def visit_records(validation: Validation, rows: pd.Index) -> pd.DataFrame:
    """Return a record for each row, which has three columns beside its `subject`, `text` and `value`.

    - `k` is its visit's position among those listed, or -1.
    - `slot` is a number for its subject and listed visit, which is one higher at the subject's next visit.
    - `dtype` is its DTYPE in upper case, or "".
    """
    bds, columns = validation.bds, validation.columns
    subject, cells = on_rows(validation.bds_ids, rows), bds.cells(columns.value, rows)
    position = validation.visit_positions
    k = each_distinct(bds.cells(columns.visit, rows), lambda visit: position.get(match_key(visit), -1), int).to_numpy()
    subject_number, _ = pd.factorize(subject.to_numpy())
    slot = subject_number * len(validation.selection.visits) + k
    record = {"subject": subject, "text": cells, "value": bds.numbers(cells)}
    return pd.DataFrame({**record, "k": k, "slot": slot, "dtype": read_dtypes(bds, rows)}, copy=False)


def read_dtypes(bds: Table, rows: pd.Index) -> pd.Series:
    if not bds.has("DTYPE"):
        return pd.Series("", rows, dtype=object)
    return each_distinct(names(bds.cells("DTYPE", rows)), str.upper)


def kept_dtypes(selection: Selection) -> set[str]:
    return {dtype.upper() for dtype in selection.keep_dtypes}


def dropped_dtypes(selection: Selection) -> frozenset[str]:
    dropped = IMPUTED_DTYPES | {dtype.upper() for dtype in selection.drop_dtypes}
    return dropped - kept_dtypes(selection)


def with_a_value(records: pd.DataFrame) -> pd.DataFrame:
    """Return the records that have a number at a listed visit."""
    return rows_marked(records, (records["k"].to_numpy() >= 0) & np.isfinite(records["value"].to_numpy()))


def repeated(records: pd.DataFrame) -> pd.DataFrame:
    """Return the records that share their subject and visit with another."""
    return records[records["slot"].duplicated(keep=False)]


def has_repeats(records: pd.DataFrame) -> bool:
    return not records["slot"].is_unique


def differing_columns(bds: Table, rows: pd.Index) -> dict[str, list[str]]:
    """Return the columns that tell a few rows apart, with their values."""
    stored_apart = ((column, cells) for column, cells in bds.frame.loc[rows].items() if len(cells.unique()) > 1)
    distinct = {str(column): list(names(cells).unique()) for column, cells in stored_apart}
    return {column: values for column, values in distinct.items() if len(values) > 1}


def rows_that_differ(table: Table, key: pd.Series, column: str) -> pd.Index:
    """Find the first key whose rows differ in the column, and return a row for each value. There may be none."""
    if not table.has(column):
        return key.index[:0]
    pairs = pd.DataFrame({"key": key, "value": names(table.cells(column, key.index))})
    distinct = pairs[pairs["value"] != ""].drop_duplicates()
    shared = distinct[distinct["key"].duplicated(keep=False)]
    return shared.index[shared["key"].isin(shared["key"][:1])]


def by_subject_and_visit(validation: Validation, ids: pd.Index, records: pd.DataFrame, values: pd.Series) -> Floats:
    """Return `values`, one for each record, as an array of shape (n, K) that is NaN where there is no record."""
    array = np.full((len(ids), len(validation.selection.visits)), np.nan)
    subject_position = ids.get_indexer(pd.Index(records["subject"], dtype=object, copy=False))
    array[subject_position, records["k"].to_numpy()] = values.to_numpy()
    return array


def of_its_subject(by_subject: pd.Series, records: pd.DataFrame) -> NDArray[Any]:
    """Return for each record its subject's value, or NaN if the subject has none."""
    position = by_subject.index.get_indexer(pd.Index(records["subject"], dtype=object, copy=False))
    return np.append(by_subject.to_numpy(), np.nan)[position]  # an unknown subject's position is -1


@dataclass(frozen=True)
class SeriesColumn:
    """This holds a column that names series: timepoints, sides, kinds of baseline, or the average over several."""

    name: str
    records: pd.DataFrame  # all of the parameter's, with the name of each one's series in `series`
    analysed: pd.DataFrame  # those whose values are analysed


def find_series(validation: Validation, records: pd.DataFrame, analysed: pd.DataFrame) -> list[SeriesColumn]:
    """Return the columns that name series among the `records`, some of which are `analysed`."""
    named = {column: records.assign(series=series) for column, series in parallel_series(validation, records)}
    return [SeriesColumn(column, rows, rows.loc[analysed.index]) for column, rows in named.items()]


def parallel_series(validation: Validation, records: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Yield each column that names several series at one visit, with the name of every record's series.

    A name is empty where the row does not say. A column of sides counts even if each visit has only one.
    """
    bds = validation.bds
    not_series = (*PERIOD_NUMBERS, "DTYPE", validation.columns.visit.upper())
    named = dict.fromkeys([*SERIES, *(column.upper() for column in validation.selection.where)])
    for column in (name for name in named if bds.has(name) and name not in not_series):
        series, valued = _series_names(names(bds.cells(column, records.index))), with_a_value(records)
        at_visits = series.loc[valued.index]
        in_slots = pd.DataFrame({"slot": valued["slot"], "series": at_visits})[at_visits != ""].drop_duplicates()
        if in_slots["slot"].duplicated().any():
            is_summary = (series == "") & records["dtype"].isin(SUMMARY_DTYPES)
            yield column, series.mask(is_summary, records["dtype"])
        elif column in SIDES:
            yield column, series


def _series_names(cells: pd.Series) -> pd.Series:
    """Return the cells with one spelling for each series. A flag's "Y" or "N" names no series, and becomes empty."""
    spelling = {match_key(name): name for name in cells.unique()} | dict.fromkeys(FLAG_KEYS, "")
    return each_distinct(cells, lambda name: spelling[match_key(name)])


def in_analysed_series(rows: pd.Index, columns: list[SeriesColumn]) -> pd.Index:
    """Return the rows less those of timepoints behind an analysed average, which have their own baselines."""
    for column in columns:
        if column.analysed["dtype"].isin(SUMMARY_DTYPES).any():
            commonest = column.analysed["series"].mode().iloc[0]
            rows = rows[column.records["series"].loc[rows].isin(["", commonest])]
    return rows


def without_summarised(bds: Table, records: pd.DataFrame) -> pd.DataFrame:
    return records[~is_summarised(bds, records)]


def is_summarised(bds: Table, records: pd.DataFrame) -> pd.Series:
    """Tell which records are measurements that, beyond doubt, one row with a DTYPE such as AVERAGE stands for."""
    repeats = repeated(records)
    is_summary = repeats["dtype"].isin(SUMMARY_DTYPES)
    if repeats["dtype"][is_summary].nunique() != 1:  # with AVERAGE and MAXIMUM, the plan must choose
        return pd.Series(False, records.index)
    summaries = repeats[is_summary].drop_duplicates("slot", keep=False)
    measured = repeats[~is_summary & repeats["slot"].isin(summaries["slot"])]
    slot = measured["slot"]

    def on_its_summary(cells: pd.Series) -> pd.Series:
        """Return for each measurement the cell of its summary row."""
        by_slot = cells.loc[summaries.index].set_axis(pd.Index(summaries["slot"]))
        return slot.map(by_slot)

    summary = on_its_summary(repeats["value"])
    measurements = measured["value"].groupby(slot)
    rounding = 0.51 * 10.0 ** -decimals(summaries["value"].to_numpy())
    below_all = summary < measurements.transform("min") - rounding
    above_all = summary > measurements.transform("max") + rounding
    in_doubt = below_all | above_all | ~measured["dtype"].isin(MEASURED_DTYPES)

    for column in filter(bds.has, SERIES):  # the summary is of one timepoint, and this row is of another
        cells = names(bds.cells(column, repeats.index))
        summary_series = on_its_summary(cells)
        same_series = cells.loc[measured.index] == summary_series
        some_row_is_same = same_series.groupby(slot).transform("any")
        in_doubt |= ~same_series & (summary_series != "") & some_row_is_same
    if bds.has(FIRST_ANALYSIS_FLAG):  # the data choose this row, and not the summary
        flag = names(bds.cells(FIRST_ANALYSIS_FLAG, repeats.index)).str.upper()
        in_doubt |= (flag.loc[measured.index] == "Y") & (on_its_summary(flag) != "Y")

    summarised_rows = measured.index[~slot.isin(slot[in_doubt])]
    return pd.Series(records.index.isin(summarised_rows), records.index)
