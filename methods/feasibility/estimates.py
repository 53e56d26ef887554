"""Whether what is to be estimated makes sense: scales, variances, contrasts, averages and responder rules."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.numerics.linalg import cholesky
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.strategies.registry import names_a_return_to_mean
from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import Finding, nearest, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method


def check_estimate_settings(method: Method) -> Iterator[Finding]:
    """Whatever the data."""
    if method.only_imputes_on_logs and method.is_mmrm:
        yield refusal(
            "key response",
            "Logs and percent change go together only where values are imputed on logs, and an MMRM imputes nothing.",
            'Set response = "change", which gives ratios, or transform = "none".',
        )
    if method.margin and method.subgroups and "subgroup_return" in method.must_state and names_a_return_to_mean(method):
        yield refusal(
            "key subgroup_return",
            'The default, "reference", assumes an untreated reference arm, and a margin implies an active one.',
            'Set subgroup_return = "level". With a placebo arm, you can set "reference" and name it in borrow_from.',
        )
    if method.estimator == "direct" and method.response == "percent-change":
        yield refusal(
            "key response",
            "The direct estimator is of the mean change, from which no mean percent change follows.",
            'Use estimator = "conditional-mean".',
        )
    if method.estimator == "direct" and method.interactions:
        yield refusal(
            "key interactions",
            "The direct estimator has no slopes.",
            'Use estimator = "conditional-mean".',
        )
    if method.variance != "model" and "rubin" not in method.inference and not method.is_mmrm:
        yield refusal(
            "key variance",
            "Only Rubin's rules use the ANCOVA's variance; resampling allows for unequal variances by itself.",
            'Set variance = "model", or list "rubin" under inference.',
        )
    if any(rule.failures for rule in method.responder_rules) and not method.event_kinds:
        yield refusal(
            "key responder.failures",
            "These are reasons for an event, and the analysis has no events.",
            "Set events.reason.",
        )


def check_names(trial: Trial, method: Method) -> Iterator[Finding]:
    """The arms and visits that keys name must exist, and what they name anew must be told from those."""
    for name, weights in method.contrasts.items():
        yield from _each_exists(f"contrasts.{name}", "arm", list(weights), trial.arms)
    for name, visits in method.average.items():
        yield from _each_exists(f"average.{name}", "visit", visits, trial.visits)
    yield from _each_exists("delta", "arm", list(method.delta), trial.arms)
    yield from _each_is_new("contrasts", "an arm", list(method.contrasts), trial.arms)
    yield from _each_is_new("average", "a visit", list(method.average), trial.visits)

    compared = {*map(match_key, trial.arms), *map(match_key, method.contrasts)} if len(trial.arms) > 1 else set()
    for name in method.tipping:
        if match_key(name) not in compared:
            problem = f'There is no arm "{name}" in a comparison.'
            contrasts = f" The contrasts are {quoted(method.contrasts)}." if method.contrasts else ""
            yield refusal("key tipping", problem, f"The arms are {quoted(trial.arms)}.{contrasts}")


def _each_exists(key: str, kind: str, listed: Sequence[str], there: Sequence[str]) -> Iterator[Finding]:
    keys = [match_key(name) for name in listed]
    for name in listed:
        if match_key(name) not in map(match_key, there):
            hint = "".join(f'Did you mean "{match}"? ' for match in nearest(name, there))
            yield refusal(f"key {key}", f'The analysis has no {kind} "{name}".', f"{hint}It has {quoted(there)}.")
        elif keys.count(match_key(name)) > 1:
            yield refusal(f"key {key}", f'The {kind} "{name}" is listed under two spellings.', "List it once.")


def _each_is_new(key: str, kind: str, names: Sequence[str], there: Sequence[str]) -> Iterator[Finding]:
    for name in names:
        if match_key(name) in map(match_key, there):
            yield refusal(f"key {key}", f'"{name}" is also the name of {kind}.', "Give it a name of its own.")


def check_interactions(plan: Plan) -> Iterator[Finding]:
    """Each arm's own regression must predict every subject of the trial."""
    if not plan.method.interactions:
        return
    trial, remedy = plan.trial, "Use fewer covariates or factor levels, or set interactions = false."
    terms = [term for term in trial.terms if not term.ancillary]
    for arm in plan.arms:
        place = f'key interactions, arm "{arm.name}"'
        columns, lacking = [np.ones(len(arm.rows)), arm.baseline - arm.baseline.mean()], []
        for term in terms:
            values = term.values[arm.rows]
            lacking += [f"{term.name} {quoted([name])}" for i, name in enumerate(term.levels) if i not in values]
            columns += [values == i for i in range(1, len(term.levels))] if term.levels else [values - values.mean()]
        x = np.column_stack(columns)
        if lacking:
            yield refusal(place, f"No subject has {lacking[0]}, so the arm's own effect of it is unknown.", remedy)
        elif len(x) < x.shape[1] + FEWEST_DF or np.isnan(cholesky(x.T @ x)).any():
            yield refusal(place, "Its subjects are too few, or too much alike, for slopes of their own.", remedy)


def check_responders(plan: Plan) -> Iterator[Finding]:
    not_positive = (as_recorded(plan.trial.baseline, plan.method) <= 0).sum()
    if not_positive and any(rule.of == "percent-change" for rule in plan.method.responder_rules):
        problem = f"Percent change needs positive baselines, and {not_positive} are not."
        yield refusal("key responder", problem, 'Use of = "change".')
