"""The outcome's baselines and observed values, from the rows of one subject, one period and one series."""

import pandas as pd

from rtbmi.sources.adam.baseline.rows import at_baseline, find_baseline_rows
from rtbmi.sources.adam.baseline.same_series import (
    check_same_series,
    visit_with_own_baselines,
    warn_of_averages_less_one_measurement,
)
from rtbmi.sources.adam.baseline.values import Baselines, read_baselines
from rtbmi.sources.adam.periods.rows import check_periods_are_not_combined, read_periods
from rtbmi.sources.adam.records.candidates import Candidates, apply_where, read_candidates, with_a_baseline
from rtbmi.sources.adam.records.observations import Observations, read_observations
from rtbmi.sources.adam.records.series import find_series
from rtbmi.sources.adam.records.summary_rows import without_summarised
from rtbmi.sources.adam.records.visit_values import has_repeats
from rtbmi.sources.adam.records.where import check_not_a_subgroup
from rtbmi.sources.adam.subjects.identifiers import check_identifies_subjects
from rtbmi.sources.adam.validation import Validation


def read_outcome(
    validation: Validation, rows: pd.Index, population: pd.Index, baseline_visit: str
) -> tuple[Baselines, Observations, str]:
    """Returns the baselines, the observed values, and the name of any visit whose values are the baselines.

    Baselines are read before `where` is applied, since it may leave out their rows.
    """
    candidates = read_candidates(validation, rows, population)
    check_periods_are_not_combined(validation, candidates.observed)
    analysed = candidates.observed
    if has_repeats(analysed):
        analysed = without_summarised(validation.bds, analysed)
        check_identifies_subjects(validation, validation.bds, analysed["slot"])
    check_not_a_subgroup(validation, candidates.meets_where, candidates.imputed)
    validation.periods, of_other_periods = read_periods(validation, candidates)
    series = find_series(validation, candidates.records, analysed)
    if not baseline_visit and (baseline_visit := visit_with_own_baselines(validation, series)):
        validation.columns = validation.columns.model_copy(update={"baseline": baseline_visit})
    _set_kept_rows(validation, candidates, of_other_periods, baseline_visit)

    first_of_baselines = len(validation.findings)
    baseline_rows = find_baseline_rows(validation, candidates, baseline_visit, of_other_periods, series)
    baselines = read_baselines(validation, candidates, baseline_rows, population, baseline_visit)
    first_of_values = len(validation.findings)
    subjects = baselines.by_subject.index
    chosen = apply_where(validation, with_a_baseline(validation, candidates, subjects))
    outcome = read_observations(validation, chosen.records, rows, subjects)
    if has_repeats(outcome.records):  # which is why a subject has several baselines, so it is told first
        told = validation.findings
        told[first_of_baselines:] = told[first_of_values:] + told[first_of_baselines:first_of_values]
    else:
        check_same_series(validation, series, baselines.by_subject, baseline_visit)
        warn_of_averages_less_one_measurement(validation, candidates.records, analysed, series, baselines.by_subject)
    return baselines, outcome, baseline_visit


def _set_kept_rows(
    validation: Validation, candidates: Candidates, of_other_periods: pd.Index, baseline_visit: str
) -> None:
    """Give `validation` ever narrower sets of the rows that the analysis keeps, for `subject_records`."""
    records = candidates.records
    chosen = records[candidates.is_chosen & ~records.index.isin(of_other_periods)]
    validation.kept_rows = [chosen.index] if len(chosen) < len(records) else []
    validation.kept_rows_for_arm = list(validation.kept_rows)
    is_listed = chosen["k"] >= 0
    if not is_listed.all():
        is_baseline = chosen.index.isin(at_baseline(validation, chosen.index, baseline_visit))
        validation.kept_rows_for_arm += [chosen.index[is_listed | is_baseline], chosen.index[is_listed]]
