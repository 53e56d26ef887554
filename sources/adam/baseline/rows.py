"""The BDS rows in which to look for a baseline."""

from dataclasses import dataclass

import pandas as pd

from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.candidates import Candidates
from rtbmi.sources.adam.records.series import SeriesColumn, in_analysed_series
from rtbmi.sources.adam.records.summary_rows import without_summarised
from rtbmi.sources.adam.records.where import FLAG_KEYS
from rtbmi.sources.adam.subjects.subject_level import flag_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names


@dataclass(frozen=True)
class BaselineRows:
    every: pd.Index  # of the parameter, in the population
    chosen: pd.Index  # by `where`, in the period analysed
    analysed_series: pd.Index  # those chosen, less the measurements of other series that a summary row stands for
    same_series: pd.Index  # of the timepoint, say, that `where` chooses, whatever their flags; empty if all are chosen
    chosen_at_baseline: pd.Index
    same_series_at_baseline: pd.Index


def find_baseline_rows(
    validation: Validation,
    candidates: Candidates,
    baseline_visit: str,
    of_other_periods: pd.Index,
    series: list[SeriesColumn],
) -> BaselineRows:
    meets_where = candidates.meets_where
    rows = meets_where.index
    if len(of_other_periods):  # the listed visits choose a period, as a condition of `where` would
        meets_where = meets_where.assign(**{validation.periods.told_by: ~rows.isin(of_other_periods)})
    chosen = rows[meets_where.all(axis=1)]
    flagged = at_baseline(validation, rows, baseline_visit)
    if len(chosen) < len(rows):
        series_columns = _series_columns(validation, meets_where.columns, flagged if len(flagged) else rows)
        same_series = rows[meets_where[series_columns].all(axis=1)]
    else:
        same_series = rows[:0]
    return BaselineRows(
        every=rows,
        chosen=chosen,
        analysed_series=in_analysed_series(chosen, series),
        same_series=same_series,
        chosen_at_baseline=_less_summarised(validation, candidates, flagged.intersection(chosen)),
        same_series_at_baseline=_less_summarised(validation, candidates, flagged.intersection(same_series)),
    )


def at_baseline(validation: Validation, rows: pd.Index, baseline_visit: str) -> pd.Index:
    """Those that ABLFL flags, or those of the baseline visit. With both, ABLFL counts if the baseline is a column."""
    bds, columns = validation.bds, validation.columns
    if bds.has("ABLFL") and (not baseline_visit or validation.home_of(columns.baseline)):
        return rows[flag_values(bds.cells("ABLFL", rows)) == "Y"]
    if baseline_visit:
        visit = each_distinct(bds.cells(columns.visit, rows), match_key)
        return rows[visit == match_key(baseline_visit)]
    return rows[:0]


def _series_columns(validation: Validation, where_columns: pd.Index, rows: pd.Index) -> list[str]:
    """The conditions that choose among series with baselines of their own, such as a timepoint.

    Those still apply to a baseline row. A flag that only marks the rows to analyse does not.
    """
    subject = validation.bds_ids.loc[rows]
    series_columns = []
    for column in where_columns:
        value = each_distinct(names(validation.bds.cells(column, rows)), match_key)
        names_a_series = ~value.isin(FLAG_KEYS)
        series_of_subject = value[names_a_series].groupby(subject[names_a_series]).nunique()
        if (series_of_subject > 1).any():
            series_columns.append(column)
    return series_columns


def _less_summarised(validation: Validation, candidates: Candidates, rows: pd.Index) -> pd.Index:
    """Baseline rows, less the repeated measurements that a summary row stands for."""
    if rows.empty or not validation.bds.has("DTYPE"):
        return rows
    records = candidates.records.loc[rows]
    subject_number, _ = pd.factorize(records["subject"])
    records = records.assign(slot=subject_number)  # a subject has one baseline, whatever its visit is called
    return without_summarised(validation.bds, records[records["value"].notna()]).index
