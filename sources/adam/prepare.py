"""`prepare` takes the steps that turn tables into the trial of one analysis, and gathers every finding on the way."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.methods.strategies.kinds_of_event import with_events
from rtbmi.methods.trial import Flags, SubjectEvents, Trial
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.study import Columns, Method, Selection
from rtbmi.sources.adam.baseline_checks import check_not_a_change
from rtbmi.sources.adam.carried import read_carried
from rtbmi.sources.adam.columns import check_columns
from rtbmi.sources.adam.events.dates import read_schedule
from rtbmi.sources.adam.events.discontinuation import read_discontinuation
from rtbmi.sources.adam.events.disposition import notes_on_missing_endpoints, read_deaths, warn_of_unused_last_dose
from rtbmi.sources.adam.events.intercurrent import read_event_dates, read_events
from rtbmi.sources.adam.events.interim import about_interim, read_interim, still_on_treatment, without_doses_so_far
from rtbmi.sources.adam.find_criteria import find_criteria
from rtbmi.sources.adam.last_values import findings_under_locf
from rtbmi.sources.adam.outcome import read_ancillary, read_outcome, rows_by_parameter
from rtbmi.sources.adam.periods import arm_of_period, warn_of_events_of_another_period
from rtbmi.sources.adam.plausibility import warn_if_implausible
from rtbmi.sources.adam.prepared import Interim, Prepared
from rtbmi.sources.adam.subjects import model_terms
from rtbmi.sources.adam.subjects.dummy_arms import stop_if_a_dummy_arm_is_small, with_dummy_arms
from rtbmi.sources.adam.subjects.missing_terms import tell_of_filled, with_filled_baselines
from rtbmi.sources.adam.subjects.population import read_population
from rtbmi.sources.adam.subjects.subject_level import locate_subjects
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.adam.wide import in_terms_of_the_file, wide_to_long
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Tables


def prepare(tables: Tables, columns: Columns, selection: Selection) -> Prepared:
    """Return the validated data, or raise InputError with as many findings as can be told at once."""
    start = start_validation(tables, columns, selection)
    for table in start.tables:  # the first findings are what the readers assumed or doubted
        for note in table.notes:
            start.note(table, "", note)
        for warning in table.warnings:
            start.warn(table, *warning)
    if not start.wide:
        return _prepare(start)
    try:
        data = _prepare(start)
    except InputError as error:
        raise type(error)(in_terms_of_the_file(error.findings, columns, selection.visits[-1])) from None
    return replace(data, findings=in_terms_of_the_file(data.findings, columns, selection.visits[-1]))


def start_validation(tables: Tables, columns: Columns, selection: Selection) -> Validation:
    """Return a validation of the tables as a BDS, with dummy arms if the study is blinded."""
    bds = wide_to_long(tables.bds, columns, selection.visits, has_adsl=tables.adsl is not None)
    wide_columns = () if bds is tables.bds else tuple(tables.bds.frame.columns)
    return with_dummy_arms(Validation(bds, tables.adsl, columns, selection, wide_columns))


def _prepare(start: Validation, excluding: Interim | None = None) -> Prepared:
    """Prepare data that are a BDS. Who is not yet due shows only once they are read, so it may start again."""
    validation, selection = replace(start, findings=list(start.findings), set_aside=[], filled=[]), start.selection
    arm, baseline_visit = check_columns(validation)
    outcome_rows, ancillary_rows = rows_by_parameter(validation)
    population = read_population(validation, outcome_rows)
    if excluding:
        population = population[~population.isin(excluding.not_due)]
        reason = "Endpoint not yet due at the data cut"
        validation.count(validation.adsl or validation.bds, "subjects", reason, len(excluding.not_due))

    baselines, outcome, baseline_visit = read_outcome(validation, outcome_rows, population, baseline_visit)
    subjects = locate_subjects(validation, outcome_rows, baselines.by_subject.index)
    arm = arm_of_period(validation, subjects, outcome.records, arm)
    warn_of_events_of_another_period(validation, subjects)
    all_are_kept = len(subjects.ids) == len(population)
    everyone = subjects if all_are_kept else locate_subjects(validation, outcome_rows, population)
    interim = excluding or read_interim(validation, everyone, outcome.records, baseline_visit)
    if interim and selection.not_yet_due == "exclude" and not excluding:
        return _prepare(start, excluding=interim)
    on_treatment = still_on_treatment(selection, interim, subjects)
    event_dates = without_doses_so_far(validation, read_event_dates(validation, subjects), on_treatment, outcome)
    ancillary, ancillary_lags = read_ancillary(validation, ancillary_rows, subjects.ids, event_dates)

    arm_names = model_terms.read_arms(validation, subjects, arm)
    if selection.dummy_arms and arm_names is not None:
        stop_if_a_dummy_arm_is_small(selection, arm_names)
    terms = model_terms.read_terms(validation, subjects)
    constant_terms = model_terms.constant_in_population(validation, terms)
    donor_terms = model_terms.read_donor_terms(validation, subjects, terms, constant_terms)
    subgroups = model_terms.read_subgroups(validation, subjects)
    stratum = model_terms.read_strata(validation, subjects)
    schedule = read_schedule(validation, subjects, outcome, baseline_visit)
    kinds = read_events(validation, subjects, event_dates, outcome, schedule, ancillary_lags, on_treatment)
    check_not_a_change(validation, outcome.records, baselines, arm_names)
    if arm_names is None:
        raise InputError(validation.findings)
    # This stops if any finding so far is an error.
    arms, arm_of_subject, reference, arm_order = model_terms.number_arms(validation, subjects, arm_names, arm)

    trial = Trial(
        subjects=tuple(subjects.ids),
        arms=arms,
        reference=reference,
        arm_order=arm_order,
        visits=selection.visits,
        arm=arm_of_subject,
        baseline=baselines.by_subject.to_numpy(float),
        outcome=outcome.values,
        terms=tuple(term for term in terms if term.name not in constant_terms),
        constant_terms=constant_terms,
        donor_terms=donor_terms,
        ancillary=ancillary,
        subgroups=subgroups,
        stratum=stratum,
        likely_strata=model_terms.read_likely_strata(validation, subjects),
        ongoing=on_treatment & np.isnan(outcome.values[:, -1]) if on_treatment.any() else None,
    )
    trial = with_events(trial, kinds, selection.event_kinds)
    _count_discarded(validation, kinds)
    if interim:
        under_mar = int((trial.is_ongoing & ~trial.events.occurred if trial.events else trial.is_ongoing).sum())
        file = validation.home_or_bds(interim.column).name
        validation.findings.append(about_interim(file, interim, selection.not_yet_due, under_mar))

    warn_if_implausible(validation, trial, outcome.records)
    trial = with_filled_baselines(validation, trial)
    tell_of_filled(validation, trial)
    warn_of_unused_last_dose(validation, subjects, event_dates, outcome, trial)
    died = read_deaths(validation, subjects, kinds)
    default_method = Method.model_construct(events=selection.events)
    on_missing_endpoints = tuple(notes_on_missing_endpoints(validation.bds.name, trial, died, default_method))
    parameter, parameter_code = parameter_label_and_code(validation, outcome_rows)
    labelled = [*(term.name for term in (*terms, *subgroups, *(donor_terms or ()))), *selection.population_conditions]
    return Prepared(
        trial=trial,
        parameter=parameter,
        parameter_code=parameter_code,
        labels={column.upper(): label_of(validation, column) for column in labelled},
        criteria=find_criteria(validation, subjects, trial, outcome, arm, baseline_visit, population, outcome_rows),
        rows_read=validation.bds.rows_read,
        rows_used=int(np.count_nonzero(~np.isnan(trial.outcome))),
        set_aside=tuple(validation.set_aside),
        findings=(*validation.findings, *on_missing_endpoints),
        died=died,
        carried=read_carried(validation, subjects, trial, outcome, arm, baseline_visit),
        discontinuation=read_discontinuation(validation, subjects, outcome),
        on_missing_endpoints=on_missing_endpoints,
        under_locf=findings_under_locf(validation, subjects, trial, outcome, baseline_visit),
        interim=interim,
        filled=tuple(validation.filled),
    )


def _count_discarded(validation: Validation, kinds: Sequence[SubjectEvents]) -> None:
    """Count each value that an event discards, once, under the first kind of event that does."""
    counted: Flags | np.bool_ = np.False_
    for kind, settings in zip(kinds, validation.selection.event_kinds, strict=True):
        if settings.after == "discard":
            validation.count(validation.bds, "rows", f"Dated after {settings.date}", (kind.post_event & ~counted).sum())
            counted = counted | kind.post_event


def parameter_label_and_code(validation: Validation, rows: pd.Index) -> tuple[str, str]:
    """Return what reports call the parameter, and its code. Data that name none are known by their value column."""
    bds, value = validation.bds, validation.columns.value

    def first_name(column: str) -> str:  # in alphabetical order, so that the order of the rows cannot matter
        return min(set(names(bds.cells(column, rows)).unique()) - {""}, default="") if bds.has(column) else ""

    code = first_name(validation.columns.parameter)
    return first_name("PARAM") or code or bds.labels.get(value.upper(), value), code or value.upper()


def label_of(validation: Validation, column: str) -> str:
    return validation.home_or_bds(column).labels.get(column.upper(), column)
