"""`read_outcome` reads the outcome's baselines and observed values, and `read_ancillary` the other parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import MOST_LISTED, NOT_NULL, at_its_rows
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.baseline import Baselines, at_baseline, find_baseline_rows, no_baselines, read_baselines
from rtbmi.sources.adam.events.dates import EventDates, days_after_event
from rtbmi.sources.adam.periods import check_periods_are_not_combined, read_periods
from rtbmi.sources.adam.records.candidates import apply_where, read_candidates
from rtbmi.sources.adam.records.observations import Observations, check_not_wholly_imputed, read_observations
from rtbmi.sources.adam.records.visit_values import find_series, has_repeats, without_summarised
from rtbmi.sources.adam.records.where import check_not_a_subgroup
from rtbmi.sources.adam.same_series import (
    check_same_series,
    visit_with_own_baselines,
    warn_of_averages_less_one_measurement,
)
from rtbmi.sources.adam.subjects.missing_terms import with_every_term
from rtbmi.sources.adam.subjects.population import check_identifies_subjects
from rtbmi.sources.adam.subjects.subject_level import locate_subjects
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import rows_marked


def rows_by_parameter(validation: Validation) -> tuple[pd.Index, dict[str, pd.Index]]:
    """Return the outcome's rows, and by code each ancillary parameter's. Only the former count as used."""
    bds, column, selection = validation.bds, validation.columns.parameter, validation.selection
    if bds.has(column):
        codes = [code for code in bds.parameters if code]
        if selection.parameter is None and len(set(map(match_key, codes))) > 1:
            remedy = f"Set parameter to one of {quoted(codes, 60)}."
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


def _rows_with(validation: Validation, code_on_row: pd.Series, code: str | None, key: str) -> pd.Index:
    """Return the rows of the `code` that the study file's `key` gives, or else of the BDS's only parameter."""
    bds, column = validation.bds, validation.columns.parameter
    code = code or next(filter(None, bds.parameters), "")
    rows = bds.frame.index[code_on_row == match_key(code)]
    if rows.empty:
        validation.not_found(bds, column, "parameter", code, bds.parameters, key)
        raise InputError(validation.findings)
    if code:  # the rows that have a value but no code may be this parameter's too, so they are checked with it
        without_code = bds.cells(validation.columns.value)[code_on_row == ""]
        checked = rows[:1].append(without_code.index[np.isfinite(bds.numbers(without_code))][:MOST_LISTED])
        records = names(bds.cells(column, checked)).to_frame("value").assign(subject="")
        empty = at_its_rows(NOT_NULL, f"There is a value, but {column} is empty.", "Fill it in, or remove the row.")
        validation.check(bds, column, records, BDS.columns["PARAMCD"], empty)
    return rows


def read_outcome(
    validation: Validation, rows: pd.Index, population: pd.Index, baseline_visit: str
) -> tuple[Baselines, Observations, str]:
    """Return the baselines, the observed values, and the name of any visit whose values are the baselines.

    Baselines are read before `where` is applied, since it may leave out their rows. The subjects are those of the
    `population` whom `missing_baseline` and `missing_covariates` keep.
    """
    selection = validation.selection
    candidates = read_candidates(validation, rows, population)
    check_periods_are_not_combined(validation, candidates.observed)
    analysed = candidates.observed
    if has_repeats(analysed):
        analysed = without_summarised(validation.bds, analysed)
        check_identifies_subjects(validation, validation.bds, analysed["slot"])
    check_not_a_subgroup(validation, candidates.meets_where, candidates.imputed)
    validation.periods, of_other_periods = read_periods(validation, candidates)
    series = find_series(validation, candidates.records, analysed)
    seeks_a_visit = selection.has_baseline and not baseline_visit
    if seeks_a_visit and (baseline_visit := visit_with_own_baselines(validation, series)):
        validation.columns = validation.columns.model_copy(update={"baseline": baseline_visit})

    # `subject_records` falls back on these ever narrower sets of the rows that the analysis keeps.
    is_of_period = ~candidates.records.index.isin(of_other_periods)
    chosen = rows_marked(candidates.records, candidates.is_chosen.to_numpy() & is_of_period)
    validation.kept_rows = [chosen.index] if len(chosen) < len(candidates.records) else []
    validation.kept_rows_for_arm = list(validation.kept_rows)
    is_listed = chosen["k"].to_numpy() >= 0
    if not is_listed.all():
        is_baseline = chosen.index.isin(at_baseline(validation, chosen.index, baseline_visit))
        validation.kept_rows_for_arm += [chosen.index[is_listed | is_baseline], chosen.index[is_listed]]

    first_of_baselines = len(validation.findings)
    if selection.has_baseline:
        baseline_rows = find_baseline_rows(validation, candidates, baseline_visit, of_other_periods, series)
        baselines = read_baselines(validation, candidates, baseline_rows, population, baseline_visit)
    else:
        baselines = no_baselines(validation, candidates, population)
    first_of_values = len(validation.findings)
    subjects = baselines.by_subject.index
    has_baseline = candidates.records["subject"].isin(subjects)
    records = validation.keep(candidates.records, has_baseline, "Subject with no baseline value")
    if selection.missing_covariates == "exclude":
        subjects = with_every_term(validation, locate_subjects(validation, rows, subjects))
        baselines = replace(baselines, by_subject=baselines.by_subject[subjects])
        records = validation.keep(records, records["subject"].isin(subjects), "Subject with a missing covariate")
    outcome = read_observations(validation, apply_where(validation, candidates, records), rows, subjects)
    check_not_wholly_imputed(validation, outcome)
    if has_repeats(outcome.records):  # which is why a subject has several baselines, so it is told first
        told = validation.findings
        told[first_of_baselines:] = told[first_of_values:] + told[first_of_baselines:first_of_values]
    elif selection.has_baseline:
        check_same_series(validation, series, baselines.by_subject, baseline_visit)
        warn_of_averages_less_one_measurement(validation, candidates.records, analysed, series, baselines.by_subject)
    return baselines, outcome, baseline_visit


def read_ancillary(
    validation: Validation, rows_by_code: Mapping[str, pd.Index], subjects: pd.Index, dates: Sequence[EventDates | None]
) -> tuple[dict[str, Floats], list[dict[str, Floats]]]:
    """Return the ancillary values, which only the imputation model uses, and the days to them from each kind of event.

    Both are arrays of shape (n, K), by code, and NaN where a value is discarded. A kind with no `dates` has no days.
    The rows are checked as the outcome's are, but are not counted again.
    """
    values: dict[str, Floats] = {}
    days: list[dict[str, Floats]] = [{} for _ in dates]
    for code, rows in rows_by_code.items():
        of_parameter = validation.with_empty_log()
        candidates = read_candidates(of_parameter, rows, subjects)
        chosen = apply_where(of_parameter, candidates, candidates.records)
        observed = read_observations(of_parameter, chosen, rows, subjects)

        lags, is_discarded = {}, np.zeros(observed.values.shape, bool)
        for kind, (settings, of_kind) in enumerate(zip(validation.selection.event_kinds, dates, strict=True)):
            if of_kind is None:
                continue
            if settings.after == "keep":
                # A bad date is no finding here, since the outcome's date at that visit stands in for it.
                lags[kind] = days_after_event(validation.with_empty_log(), of_kind, observed.records)
            else:
                lags[kind] = days_after_event(of_parameter, of_kind, observed.records)
                is_discarded |= lags[kind] > settings.grace_days
        values[code] = np.where(is_discarded, np.nan, observed.values)
        for kind, lag in lags.items():
            days[kind][code] = np.where(is_discarded, np.nan, lag)
        for finding in of_parameter.findings:
            validation.findings.append(replace(finding, place=f'parameter "{code}", {finding.place}'))
    return values, days
