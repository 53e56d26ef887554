"""A made-up trial stands in for data that do not exist yet, so that the report's builders can lay out their tables.

Its subjects are not drawn at random. Each arm has some who miss each visit, and some with each event and reason that
the study file names, so every row and rule that the file provides for applies to someone. Start at `stand_in`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtbmi.methods.strategies.kinds_of_event import with_events
from rtbmi.methods.trial import Flags, Ints, SubjectEvents, Term, Trial, last_observed
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Events, Study
from rtbmi.sources.adam.events.intercurrent import NO_REASON
from rtbmi.sources.adam.prepared import Carried, Criteria, Discontinuation, Filled, Prepared, SetAside, Visits
from rtbmi.sources.planned_arms import arms_of

# What only the data can tell is in square brackets.
PARAMETER, EACH_REASON, OTHER_REASON = "[parameter]", "[Each reason]", "[Each other reason]"
LEVELS, OTHER_LEVEL = ("[Level 1]", "[Level 2]"), "[Each other level]"
NO_EVENT = -1


class MadeUpSubjects(NamedTuple):
    arm: Ints  # (n,)
    is_missing: Flags  # (n, K)
    case: Ints  # (n,) the position of the subject's event among the analysis's `_cases`, or NO_EVENT


def stand_in(study: Study, analysis: Analysis, copies: int) -> Prepared:
    """Return made-up data for an analysis. They have so many `copies` of each subject, which also seeds the values.

    Analyses that will share their data get the same values, since the report gives such analyses one set of tables.
    """
    arms, random = arms_of(study, analysis), np.random.default_rng(copies)
    subjects = _subjects(study, len(arms), len(analysis.visits), copies)
    n, shape = len(subjects.arm), subjects.is_missing.shape
    values = 20 + random.normal(size=(n, 1)) + random.normal(size=(n, 1 + len(analysis.visits)))

    def terms(covariates: Sequence[str], factors: Sequence[str], ancillary: bool = False) -> tuple[Term, ...]:
        continuous = [Term(name, random.normal(size=n), (), ancillary) for name in covariates]
        return (*continuous, *(factor(name, LEVELS, ancillary) for name in factors))

    def factor(name: str, levels: tuple[str, ...], ancillary: bool = False) -> Term:
        return Term(name, (random.permutation(n) % len(levels)).astype(float), levels, ancillary)

    further, donors = analysis.ancillary, analysis.donor_kind.donors
    trial = Trial(
        subjects=tuple(map(str, range(n))),
        arms=tuple(arms),
        reference=0,
        arm_order=tuple(range(len(arms))),
        visits=analysis.visits,
        arm=subjects.arm,
        baseline=values[:, 0] if analysis.has_baseline else np.full(n, np.nan),
        outcome=np.where(subjects.is_missing, np.nan, values[:, 1:]),
        terms=terms(analysis.covariates, analysis.factors) + terms(further.covariates, further.factors, True),
        ancillary={code: random.normal(size=shape) for code in further.parameters},
        subgroups=tuple(factor(name, _levels(study, name)) for name in analysis.subgroups),
        stratum=np.arange(n) % 2 if analysis.strata else None,
        donor_terms=terms(donors.covariates or (), donors.factors or ()) if donors.has_own_terms else None,
    )
    kinds = [_events(analysis, kind, subjects) for kind in analysis.event_kinds]
    return _prepared(study, analysis, with_events(trial, kinds, analysis.event_kinds), kinds)


def _subjects(study: Study, arms: int, visits: int, copies: int) -> MadeUpSubjects:
    """Return the subjects, who are enough for the study's largest model and its longest lists of visits and events."""
    visit, complete = np.arange(visits), np.zeros(visits, bool)
    patterns = [(complete, NO_EVENT)] * (10 + 2 * max(map(_coefficients, study.analysis)))
    for k in np.arange(max(len(analysis.visits) for analysis in study.analysis)) % visits:
        patterns += [(visit >= k, NO_EVENT), (visit == k, NO_EVENT)]
    for case in range(max(len(list(_cases(analysis))) for analysis in study.analysis)):
        patterns += [(complete, case), (visit == visits - 1, case), (~complete, case)]
    is_missing, cases = zip(*patterns * (copies * arms), strict=True)
    return MadeUpSubjects(np.repeat(np.arange(arms), len(patterns) * copies), np.array(is_missing), np.array(cases))


def _coefficients(analysis: Analysis) -> int:
    further = analysis.ancillary
    terms = (*analysis.covariates, *analysis.factors, *further.covariates, *further.factors)
    return len(terms) + len(analysis.visits) * (1 + len(further.parameters))


def _levels(study: Study, column: str) -> tuple[str, ...]:
    """Return the levels of a subgroup that hypotheses name, and placeholders for the rest."""
    tests = study.testing.tests if study.testing else []
    named = {
        match_key(test.level): test.level
        for test in tests
        if test.level and match_key(test.subgroup) == match_key(column)
    }
    return (*named.values(), OTHER_LEVEL) if named else LEVELS


# --- Intercurrent events


def _cases(analysis: Analysis) -> Iterator[tuple[Events, str]]:
    """Yield each kind of event with each reason that it names, and then with one that stands for all the others."""
    for kind in analysis.event_kinds:
        named = [reason for reason in kind.strategies if not kind.is_named(reason)]
        yield from ((kind, reason) for reason in named)
        yield kind, (OTHER_REASON if named else EACH_REASON) if kind.reason else ""


def _events(analysis: Analysis, kind: Events, subjects: MadeUpSubjects) -> SubjectEvents:
    """Return who had one kind of event. It comes before the first visit that they miss, or else before the endpoint."""
    is_missing, role = subjects.is_missing, kind.reading.role
    has_endpoint, visits = ~is_missing[:, -1], is_missing.shape[1]
    reason, occurred = np.full(len(has_endpoint), "", object), np.zeros(len(has_endpoint), bool)
    for case, (of_kind, text) in enumerate(_cases(analysis)):
        if of_kind is kind:
            reason[subjects.case == case] = text
            occurred[subjects.case == case] = match_key(text) not in map(match_key, kind.no_event) or not text

    # The values that are discarded are taken to be among those that all analyses lack, so that their data stay alike.
    is_discarded = kind.after == "discard"
    if is_discarded or role == "death":
        occurred &= ~has_endpoint
    first_after = np.minimum(last_observed(np.where(is_missing, np.nan, 0.0)), visits - 1)
    due_after = occurred[:, None] & (np.arange(visits) >= first_after[:, None])
    is_measured = is_missing if is_discarded else ~is_missing
    return SubjectEvents(
        reason=reason.astype(str),
        post_event=due_after & is_measured & bool(kind.date) & (role != "death"),
        retrieved=occurred & has_endpoint,
        cause=np.where(occurred, reason if kind.reason else kind.name or NO_REASON, "").astype(str),
        name=kind.name or "",
        role=role,
        role_is_stated=bool(kind.role),
        undated=occurred & bool(kind.reason),
        due_after=due_after if kind.date else None,
    )


# --- What validation would say of the data


def _prepared(study: Study, analysis: Analysis, trial: Trial, kinds: Sequence[SubjectEvents]) -> Prepared:
    n, parameter = len(trial.arm), analysis.parameter or PARAMETER
    filled = tuple(_filled(analysis, trial))
    if analysis.missing_baseline == "mean":
        trial = replace(trial, baseline_is_filled=filled[0].subjects)
    deaths = [kind.occurred for kind in kinds if kind.role == "death"]
    # Analyses that discard different values do not share their data, and the count is what tells their days of grace.
    discards = [kind for kind in analysis.event_kinds if kind.after == "discard"]
    set_aside = [SetAside("", "rows", f"Dated after {kind.date}", kind.grace_days) for kind in discards]
    return Prepared(
        trial=trial,
        parameter=parameter,
        parameter_code=parameter,
        labels={column.upper(): column for column in (*analysis.subgroups, *analysis.population_conditions)},
        criteria=Criteria((), (), {}, {}, {}, {}, 0, 0),
        rows_read=n,
        rows_used=n,
        set_aside=(SetAside("", "rows", EACH_REASON, n), *set_aside),
        findings=(),
        died=np.any(deaths, axis=0) if deaths else None,
        carried=Carried(np.full(n, ""), (), Visits((), (), ""), {}, {}, ()),
        discontinuation=_discontinuation(study, analysis, trial) if study.data.adsl else None,
        filled=filled,
    )


def _filled(analysis: Analysis, trial: Trial) -> Iterator[Filled]:
    """Yield each term that the analysis would fill in, as if it were missing for half of the completers."""
    subjects = ~np.isnan(trial.outcome).any(axis=1) & (np.arange(len(trial.arm)) % 2 == 0)
    if analysis.missing_baseline == "mean":
        yield Filled("the baseline", "missing_baseline", np.nan, subjects)
    for term in trial.terms if analysis.missing_covariates == "mean" else ():
        yield Filled(term.name, "missing_covariates", LEVELS[0] if term.levels else np.nan, subjects)


def _discontinuation(study: Study, analysis: Analysis, trial: Trial) -> Discontinuation:
    """Return days of discontinuation, as an ADSL usually has. The same subjects have the same days and figure."""
    day = 100.0 * (1 + list(map(_who, study.analysis)).index(_who(analysis)))
    discontinued = np.diff(trial.arm, prepend=-1) > 0
    return Discontinuation(False, discontinued, np.where(discontinued, day / 2, day), "", "", "", (), 0, 0)


def _who(analysis: Analysis) -> object:
    """Return what decides an analysis's subjects. Those who lack a baseline are likely to differ by parameter."""
    outcome = (analysis.dataset, analysis.parameter) if analysis.missing_baseline == "exclude" else None
    return analysis.population_conditions, outcome
