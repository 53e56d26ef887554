"""Whether the data can carry an analysis's models."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtbmi.methods.feasibility.collinearity import check_ancova
from rtbmi.methods.feasibility.settings import refusal
from rtbmi.methods.imputation.draws import Sample, fit_model
from rtbmi.methods.imputation.ridge import subjects_needed
from rtbmi.methods.impute import complete_arm
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.arm_data import Case
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, quoted

FEWEST_TO_RESAMPLE = 5  # subjects in an arm


def check_plan(plan: Plan) -> Iterator[Finding]:
    """Everything that would stop the main analysis, found without drawing anything."""
    if (
        findings := list(_check_size(plan))
        or list(check_ancova(plan))
        or [*_check_ancillary(plan), *_check_observed(plan)]
    ):
        yield from findings
        return
    parameters = [*(f', parameter "{name}"' for name in plan.trial.ancillary), ""]
    columns = [f'visit "{visit}"{parameter}' for visit in plan.trial.visits for parameter in parameters]
    for sample in plan.samples.values():
        yield from _check_sample(sample, columns)
    yield from list(_check_events(plan)) or _check_strategies(plan)
    yield from _check_settings(plan)


def _check_size(plan: Plan) -> Iterator[Finding]:
    columns = plan.arms[0].values.shape[1]
    size = plan.arms[0].design.matrix.shape[1] + columns
    if size > limits.MODEL_COLUMNS:
        problem = f"The imputation model has {size} columns; the limit is {limits.MODEL_COLUMNS}."
        yield refusal("", problem, "Use fewer factor levels, visits or ancillary parameters.")
    elif (most := limits.PARAMETER_DRAWS // (size * columns * len(plan.arms))) < plan.method.drawn:
        yield refusal("key imputations", f"For a model of this size the limit is {most:,}.", "Ask for fewer.")


def _check_ancillary(plan: Plan) -> Iterator[Finding]:
    if plan.trial.ancillary and any(STRATEGIES[name].reference_based for name in plan.method.strategies):
        problem = "A reference-based strategy does not say what becomes of other parameters after the event."
        yield refusal("key ancillary.parameters", problem, "Remove them from this analysis.")


def _check_observed(plan: Plan) -> Iterator[Finding]:
    for arm in plan.arms:
        for k in np.flatnonzero(np.isnan(arm.outcome).all(axis=0))[:1]:
            problem = "No subject has a value, so there is nothing to impute from."
            remedy = "Leave out that visit, or leave out the arm with `population`."
            yield refusal(f'arm "{arm.name}", visit "{plan.trial.visits[k]}"', problem, remedy)


def _check_events(plan: Plan) -> Iterator[Finding]:
    trial, settings = plan.trial, plan.method.events
    if trial.events and plan.shortfalls and not (settings and settings.fallback):
        counts = ", ".join(f'"{trial.arms[a]}" {trial.events.retrieved[trial.arm == a].sum()}' for a in trial.arm_order)
        needs = ", ".join(f'"{short.arm}" needs {short.needed}' for short in plan.shortfalls)
        remedy = 'Name a strategy to use instead, such as events.fallback = "washout".'
        yield refusal("key strategy", f"There are too few retrieved dropouts: {counts}; {needs}.", remedy)


def _check_strategies(plan: Plan) -> Iterator[Finding]:
    """Try those that estimate something of their own, apart from the imputation model."""
    trial, weights = plan.trial, np.ones((len(plan.trial.arm), 1))
    for arm, strategies in zip(plan.arms, plan.cells, strict=True):
        for name in (name for name in strategies if not STRATEGIES[name].uses_mar):
            known, cells = complete_arm(arm, None, 1, Chance()), strategies[name]
            case = Case(trial, plan.method, arm, plan.arms[trial.reference], {}, cells, known, weights, Chance())
            failed = cells & np.isnan(np.broadcast_to(STRATEGIES[name].impute(case), known.shape))[:, :, 0, 0]
            for k in np.nonzero(failed)[0][:1]:
                problem = f'The subjects that "{name}" draws on are too few, or too much alike.'
                yield refusal(
                    f'arm "{arm.name}", visit "{trial.visits[k]}"', problem, "Use fewer covariates or visits."
                )


def _check_settings(plan: Plan) -> Iterator[Finding]:
    trial, method = plan.trial, plan.method
    for name in (name for name in method.tipping if trial.arm_named(name) is None or len(trial.arms) < 2):
        yield refusal(
            "key tipping", f'There is no arm "{name}" in a comparison.', f"The arms are {quoted(trial.arms)}."
        )
    for arm in (arm for arm in plan.arms if len(arm.rows) < FEWEST_TO_RESAMPLE and method.inference != ("rubin",)):
        problem = f"It has {len(arm.rows)} subjects; resampling needs {FEWEST_TO_RESAMPLE}, or the SE is far too small."
        yield refusal(f'arm "{arm.name}"', problem, 'Check the arm\'s spelling, or use inference = ["rubin"].')
    donors = min(len(arm.rows) for arm in plan.arms) if method.returns_to_own_arm else len(trial.arm)
    if (method.pmm_donors or 0) > donors:
        yield refusal("key pmm_donors", f"There are only {donors} baselines to choose from.", "Ask for fewer.")
    if method.responder and method.responder.of == "percent-change" and (trial.baseline <= 0).any():
        problem = f"Percent change needs positive baselines, and {(trial.baseline <= 0).sum()} are not."
        yield refusal("key responder", problem, 'Use of = "change".')
    seen = np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]])
    if method.bounds and not ((seen >= method.bounds[0]) & (seen <= method.bounds[1])).any():
        problem = f"No observed value is within them; the data run from {seen.min():g} to {seen.max():g}."
        yield refusal("key bounds", problem, "Give them on the scale of the values, not of the change.")


def _check_sample(sample: Sample, columns: list[str]) -> Iterator[Finding]:
    counts, needed = (~np.isnan(sample.values)).sum(axis=0), subjects_needed(sample)
    place = f'arm "{sample.name}"' if sample.design.intercepts == 1 else sample.name
    if (counts < needed).any() and not sample.ridge:
        v = int(np.argmax(counts < needed))
        problem = f"Only {counts[v]} observed{' before an event' * sample.on_treatment}; "
        problem += f"the imputation model needs {needed[v]}."
        remedy = "Use fewer visits, covariates or factors"
        remedy += ', or share one model among the arms: model = "common".' if sample.design.intercepts == 1 else "."
        if sample.on_treatment:
            remedy += " If visits soon after the last dose are on treatment, set events.grace_days."
        yield refusal(f"{place}, {columns[v]}", problem, remedy)
        return
    failed = np.isnan(fit_model(sample, 0, 0).parameters.sigma[:, 0, 0])
    if failed.any():
        problem = (
            "The imputation model has no unique fit: among the subjects observed there, the outcome or a "
            "covariate is constant or is fixed by the others, or too few of them also have the earlier visits."
        )
        remedy = "Check the values, or remove the visit or covariate that repeats another."
        yield refusal(f"{place}, {columns[_first_unfit(sample)]}", problem, remedy)


def _first_unfit(sample: Sample) -> int:
    """With gaps, one visit's failure spreads to all, so add the visits one at a time."""
    for v in range(sample.values.shape[1] - 1):
        early = replace(sample, values=sample.values[:, : v + 1])
        if np.isnan(fit_model(early, 0, 0).parameters.sigma).any():
            return v
    return int(sample.values.shape[1] - 1)
