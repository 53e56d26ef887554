"""Tables to the trial of one analysis, with every finding gathered on the way."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.methods.strategies.assignment import discard_post_event
from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import InputError, raise_errors
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.columns import arm_column, check_columns, term_columns
from rtbmi.sources.adam.events.dates import by_subject_and_visit, dated_later
from rtbmi.sources.adam.events.disposition import deaths, note_who_is_imputed, warn_of_unused_last_dose
from rtbmi.sources.adam.events.intercurrent import read_events
from rtbmi.sources.adam.plausibility import look_over
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.baseline import read_baselines
from rtbmi.sources.adam.records.change import check_change
from rtbmi.sources.adam.records.observations import observations
from rtbmi.sources.adam.records.selection import check_not_a_subgroup, conditions, parameter_rows, report_lost_values
from rtbmi.sources.adam.records.visit_values import visit_records, with_a_value
from rtbmi.sources.adam.subjects.arms_and_covariates import arm_order, number_levels, read_arms, read_term
from rtbmi.sources.adam.subjects.population import identify, population
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.adam.wide import lengthened
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Tables


def prepare(tables: Tables, columns: Columns, selection: Selection) -> Prepared:
    given, tables = tables, replace(tables, bds=lengthened(tables.bds, columns, selection.visits))
    review = Review(tables.bds, tables.adsl, columns, selection, wide=tables.bds is not given.bds)
    for table in filter(None, (tables.bds, tables.adsl)):
        for note in table.notes:
            review.note(table, "", note)
        for warning in table.warnings:
            review.warn(table, *warning)
    check_columns(review)
    rows = parameter_rows(review, selection.parameter)
    others = {code: parameter_rows(review, code, "ancillary.parameters") for code in selection.ancillary.parameters}
    review.count(tables.bds, "rows", "Ancillary parameters, for imputation only", sum(map(len, others.values())))
    review.count(tables.bds, "rows", "Other parameters", tables.bds.rows_read - sum(map(len, (rows, *others.values()))))
    members = population(review, rows, identify(review, rows))
    if members.empty:
        raise InputError(review.findings)

    met = conditions(review, rows)
    subject = review.subjects["bds"]
    met = review.keep(met, subject.loc[met.index].isin(members), "Subject not in the population")
    records = visit_records(review, met.index)
    imputed = check_not_imputed(review, met, with_a_value(records))
    check_not_a_subgroup(review, met.drop(imputed) if len(imputed) else met)
    baseline = read_baselines(review, met, members)
    subjects = baseline.index
    records = review.keep(records, records["subject"].isin(subjects), "Subject with no baseline value")
    if selection.where:
        report_lost_values(review, met, with_a_value(records), imputed)
        chosen = met.all(axis=1).loc[records.index]
        records = review.keep(records, chosen, f"Not selected by {', '.join(selection.where)}")
    records = observations(review, records, rows)
    ancillary = {code: _ancillary_records(review, code, at, rows, subjects) for code, at in others.items()}

    column = arm_column(columns, tables.adsl, tables.bds)
    arm = read_arms(review, rows, subjects, column)
    terms = [read_term(review, rows, subjects, *term) for term in term_columns(selection)]
    events = read_events(review, selection.events, rows, subjects, records, ancillary) if selection.events else None
    check_change(review, records, baseline, arm)
    if arm is None:
        raise InputError(review.findings)
    codes, arms = number_levels(review, column, arm, "arm")
    reference = next((name for name in arms if match_key(name) == match_key(selection.reference)), "")
    if not reference:
        review.not_found(
            review.home_of(column) or tables.bds, column, "arm", selection.reference, sorted(arms), "reference"
        )
    raise_errors(review.findings)

    trial = Trial(
        subjects=tuple(subjects),
        arms=arms,
        reference=arms.index(reference),
        arm_order=tuple(map(arms.index, arm_order(review, rows, arm, column, reference))),
        visits=selection.visits,
        arm=codes,
        baseline=baseline.to_numpy(float),
        outcome=by_subject_and_visit(review, subjects, records, records["value"]),
        terms=tuple(term for term in terms if term),
        ancillary={code: by_subject_and_visit(review, subjects, at, at["value"]) for code, at in ancillary.items()},
        events=events,
    )
    if events and selection.events and selection.events.after == "discard":
        trial = discard_post_event(trial)
        review.count(tables.bds, "rows", f"Dated after {selection.events.date}", events.post_event.sum())
    look_over(review, trial, records)
    warn_of_unused_last_dose(review, rows, subjects, records)
    died = deaths(review, rows, subjects)
    note_who_is_imputed(review, trial, died)
    return Prepared(
        trial,
        _first_name(review, rows, "PARAM", columns.parameter)
        or tables.bds.labels.get(columns.value.upper(), columns.value),
        _first_name(review, rows, columns.parameter) or columns.value.upper(),
        {term.name.upper(): _label(review, term.name) for term in trial.terms},
        _label(review, selection.population) if selection.population else "",
        tables.bds.rows_read,
        int((~np.isnan(trial.outcome)).sum()),
        tuple(review.set_aside),
        tuple(review.findings),
        died,
    )


def _ancillary_records(
    review: Review, code: str, rows: pd.Index, outcome_rows: pd.Index, subjects: pd.Index
) -> pd.DataFrame:
    """Chosen and checked as the outcome's rows are, but counted all together."""
    own = replace(review, findings=[], set_aside=[])
    met = conditions(own, rows)[own.subjects["bds"].loc[rows].isin(subjects)]
    records = visit_records(own, met.index)
    imputed = check_not_imputed(own, met, with_a_value(records))
    if review.selection.where:
        report_lost_values(own, met, with_a_value(records), imputed)
    records = observations(own, records[met.all(axis=1)], rows)
    events = review.selection.events
    if events and events.after == "discard":
        records = records[~dated_later(own, events, outcome_rows, subjects, records)]
    review.findings += [replace(finding, place=f'parameter "{code}", {finding.place}') for finding in own.findings]
    return records


def _first_name(review: Review, rows: pd.Index, *columns: str) -> str:
    """From the first of these BDS columns that has a value."""
    values = (set(names(review.bds.cells(c, rows)).unique()) - {""} for c in columns if review.bds.has(c))
    return str(next((min(found) for found in values if found), ""))


def _label(review: Review, column: str) -> str:
    return (review.home_of(column) or review.bds).labels.get(column.upper(), column)
