"""A drawn trial as one analysis sees it: with its own kinds of event, factors and subgroups, and on its own scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtbmi.methods.completed import subjects_of
from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.simulation.scenario import Scenario, draw_trial
from rtbmi.methods.strategies.kinds_of_event import with_events
from rtbmi.methods.trial import SubjectEvents, Term, Trial
from rtbmi.schemas.design import Candidate
from rtbmi.schemas.spelling import match_key


def endpoint_plan(trial: Trial, analysis: Candidate, first_visit: int | None = None) -> Plan:
    """Of the endpoint alone, or from a `first_visit`. Raises `InputError` for a value that the scale refuses."""
    if trial.events and (analysis.event_kinds or trial.events.several):
        trial = _with_own_events(trial, trial.events.kinds, analysis)
    if trial.subgroups:
        factors = columns_named(trial, analysis.factors)
        trial = replace(trial, terms=(*trial.terms, *factors), subgroups=columns_named(trial, analysis.subgroups))
    return make_plan(trial, analysis, len(trial.visits) - 1 if first_visit is None else first_visit)


def example_plan(scenario: Scenario, analysis: Candidate) -> Plan:
    """Of a trial large enough to have dropouts and every level, which shows what any trial's results hold."""
    example = draw_trial(scenario, np.random.default_rng(0), size=5000)
    return endpoint_plan(within_scale(example, analysis), analysis, scenario.first_visit(analysis))


def _with_own_events(trial: Trial, drawn: Sequence[SubjectEvents], analysis: Candidate) -> Trial:
    """Dropout is the first kind that is drawn, and the one that is meant where none is named."""
    if not analysis.event_kinds:
        return replace(trial, events=drawn[0])
    by_name = {match_key(kind.name): kind for kind in drawn}
    kinds = [by_name[match_key(keys.name)] if keys.name else drawn[0] for keys in analysis.event_kinds]
    return with_events(trial, kinds, analysis.event_kinds)


def columns_named(trial: Trial, names: Sequence[str]) -> tuple[Term, ...]:
    """As in real data, a column has only the levels that some subject has."""
    by_name, columns = {match_key(column.name): column for column in trial.subgroups}, []
    for name in names:
        column = by_name[match_key(name)]
        present, position = np.unique(column.values.astype(int), return_inverse=True)
        columns.append(Term(column.name, position.astype(float), tuple(column.levels[level] for level in present)))
    return tuple(columns)


def subgroups_as_designed(scenario: Scenario, analysis: Candidate) -> list[Term]:
    """The analysis's subgroup columns, with every level and no subjects."""
    by_name = {match_key(column.name): column for column in scenario.subgroups}
    columns = [by_name[match_key(name)] for name in analysis.subgroups]
    return [Term(column.name, np.empty(0), tuple(column.shares)) for column in columns]


def within_scale(trial: Trial, analysis: Candidate) -> Trial:
    """For a large trial that stands for those that can be analysed: without any subject whom the scale refuses."""
    if not (analysis.transform == "log" or analysis.response == "percent-change"):
        return trial
    is_kept = trial.baseline > 0
    if analysis.transform == "log":
        is_kept &= ~(trial.outcome <= 0).any(axis=1)
    return subjects_of(trial, np.flatnonzero(is_kept))
