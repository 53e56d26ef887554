"""`read_outcome` reads the outcome's baselines and observed values, and `read_ancillary` the other parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import MOST_LISTED, NOT_NULL, Wording, place
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.baseline import Baselines, at_baseline, find_baseline_rows, read_baselines
from rtbmi.sources.adam.events.dates import EventDates, days_after_event
from rtbmi.sources.adam.periods import check_periods_are_not_combined, read_periods
from rtbmi.sources.adam.records.candidates import Candidates, apply_where, read_candidates
from rtbmi.sources.adam.records.observations import Observations, read_observations
from rtbmi.sources.adam.records.visit_values import find_series, has_repeats, without_summarised
from rtbmi.sources.adam.records.where import check_not_a_subgroup
from rtbmi.sources.adam.same_series import (
    check_same_series,
    visit_with_own_baselines,
    warn_of_averages_less_one_measurement,
)
from rtbmi.sources.adam.subjects.population import check_identifies_subjects
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names

# --- These find each parameter's rows.


def rows_by_parameter(validation: Validation) -> tuple[pd.Index, dict[str, pd.Index]]:
    """Return the outcome's rows, and by code each ancillary parameter's. Only the former count as used."""
    bds, column, selection = validation.bds, validation.columns.parameter, validation.selection
    if bds.has(column):
        if selection.parameter is None and len(set(map(match_key, _codes_in_bds(validation)))) > 1:
            remedy = f"Set parameter to one of {quoted(_codes_in_bds(validation), 60)}."
            validation.error(bds, f"column {column}", "There are several parameters.", remedy)
            raise InputError(validation.findings)
        code_on_row = each_distinct(names(bds.cells(column)), match_key)
        outcome_rows = _rows_with(validation, code_on_row, selection.parameter, "parameter")
        ancillary_rows = {
            code: _rows_with(validation, code_on_row, code, "ancillary.parameters")
            for code in selection.ancillary.parameters
        }
    else:  # then the study names no parameter, or `check_columns` would have stopped
        outcome_rows, ancillary_rows = bds.frame.index, {}

    ancillary_count = sum(len(rows) for rows in ancillary_rows.values())
    validation.count(bds, "rows", "Ancillary parameters, for imputation only", ancillary_count)
    validation.count(bds, "rows", "Other parameters", bds.rows_read - len(outcome_rows) - ancillary_count)
    return outcome_rows, ancillary_rows


def _codes_in_bds(validation: Validation) -> list[str]:
    return [code for code in validation.bds.parameters if code]


def _rows_with(validation: Validation, code_on_row: pd.Series, code: str | None, key: str) -> pd.Index:
    """Return the rows of the `code` that the study file's `key` gives, or else of the BDS's only parameter."""
    bds, column = validation.bds, validation.columns.parameter
    codes = _codes_in_bds(validation)
    code = code or next(iter(codes), "")
    rows = bds.frame.index[code_on_row == match_key(code)]
    if rows.empty:
        validation.not_found(bds, column, "parameter", code, codes, key)
        raise InputError(validation.findings)
    if code:
        _check_codes(validation, code_on_row, rows)
    return rows


def _check_codes(validation: Validation, code_on_row: pd.Series, rows: pd.Index) -> None:
    """Check PARAMCD on a parameter's `rows`, and on those that have a value but no code, which may be its too."""
    bds, column = validation.bds, validation.columns.parameter
    without_code = bds.cells(validation.columns.value)[code_on_row == ""]
    checked = rows[:1].append(without_code.index[np.isfinite(bds.numbers(without_code))][:MOST_LISTED])
    records = names(bds.cells(column, checked)).to_frame("value").assign(subject="")
    problem = f"There is a value, but {column} is empty."
    empty = Wording(NOT_NULL, lambda case: (place(case), problem, "Fill it in, or remove the row."))
    validation.check(bds, column, records, BDS.columns["PARAMCD"], empty)


# --- These read the outcome.


def read_outcome(
    validation: Validation, rows: pd.Index, population: pd.Index, baseline_visit: str
) -> tuple[Baselines, Observations, str]:
    """Return the baselines, the observed values, and the name of any visit whose values are the baselines.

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
    has_baseline = candidates.records["subject"].isin(subjects)
    records = validation.keep(candidates.records, has_baseline, "Subject with no baseline value")
    outcome = read_observations(validation, apply_where(validation, candidates, records), rows, subjects)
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


# --- These read the ancillary parameters, which only the imputation model uses.


@dataclass(frozen=True)
class AncillaryValues:
    """This holds an array of shape (n, K) for each ancillary parameter, by its code."""

    values: dict[str, Floats]
    days_after_event: list[dict[str, Floats]]  # for each kind of event; empty for one that has no dates


def read_ancillary(
    validation: Validation,
    rows_by_code: Mapping[str, pd.Index],
    subjects: pd.Index,
    event_dates: Sequence[EventDates | None],
) -> AncillaryValues:
    """Return the ancillary values. Their rows are checked as the outcome's are, but are not counted again."""
    ancillary = AncillaryValues({}, [{} for _ in event_dates])
    for code, rows in rows_by_code.items():
        of_parameter = validation.with_empty_log()
        values, lags = _read_parameter(of_parameter, rows, subjects, event_dates)
        ancillary.values[code] = values
        for kind, lag in lags.items():
            ancillary.days_after_event[kind][code] = lag
        for finding in of_parameter.findings:
            validation.findings.append(replace(finding, place=f'parameter "{code}", {finding.place}'))
    return ancillary


def _read_parameter(
    validation: Validation, rows: pd.Index, subjects: pd.Index, event_dates: Sequence[EventDates | None]
) -> tuple[Floats, dict[int, Floats]]:
    """Return a parameter's values less those discarded, and the days to them from each dated kind of event."""
    candidates = read_candidates(validation, rows, subjects)
    observed = read_observations(validation, apply_where(validation, candidates, candidates.records), rows, subjects)

    lags, is_discarded = {}, np.zeros(observed.values.shape, bool)
    for kind, (settings, dates) in enumerate(zip(validation.selection.event_kinds, event_dates, strict=True)):
        if dates is None:
            continue
        if settings.after == "keep":
            # A bad date is no finding here, since the outcome's date at that visit stands in for it.
            lags[kind] = days_after_event(validation.with_empty_log(), dates, observed.records)
        else:
            lags[kind] = days_after_event(validation, dates, observed.records)
            is_discarded |= lags[kind] > settings.grace_days
    lags = {kind: np.where(is_discarded, np.nan, lag) for kind, lag in lags.items()}
    return np.where(is_discarded, np.nan, observed.values), lags
