"""Whether the data can carry an analysis."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.feasibility.collinearity import check_ancova
from rtbmi.methods.feasibility.imputation_model import check_imputation_models
from rtbmi.methods.impute import complete_arm
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.arm_data import ArmData
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, quoted, refusal

FEWEST_TO_RESAMPLE = 5  # subjects in an arm


def check_plan(plan: Plan) -> list[Finding]:
    """Everything that would stop the main analysis. The fits that it makes stay with the plan's samples."""
    # Each of these must pass before the next, or any imputation model, can be tried.
    findings = list(_check_size(plan))
    findings = findings or list(check_ancova(plan))
    findings = findings or [*_check_ancillary(plan), *_check_observed(plan)]
    if findings:
        return findings
    return [
        *check_imputation_models(plan),
        *(list(_check_retrieved_dropouts(plan)) or _check_strategies(plan)),
        *_check_settings(plan),
    ]


def _check_size(plan: Plan) -> Iterator[Finding]:
    any_arm = plan.arms[0]
    columns = any_arm.values.shape[1]
    size = any_arm.design.matrix.shape[1] + columns
    most_imputations = limits.PARAMETER_DRAWS // (size * columns * len(plan.arms))
    if size > limits.MODEL_COLUMNS:
        problem = f"The imputation model has {size} columns; the limit is {limits.MODEL_COLUMNS}."
        yield refusal("", problem, "Use fewer factor levels, visits or ancillary parameters.")
    elif plan.method.drawn > most_imputations:
        problem = f"For a model of this size the limit is {most_imputations:,}."
        yield refusal("key imputations", problem, "Ask for fewer.")


def _check_ancillary(plan: Plan) -> Iterator[Finding]:
    if plan.trial.ancillary and any(STRATEGIES[name].reference_based for name in plan.method.strategies):
        problem = "A reference-based strategy does not say what becomes of other parameters after the event."
        yield refusal("key ancillary.parameters", problem, "Remove them from this analysis.")


def _check_observed(plan: Plan) -> Iterator[Finding]:
    for arm in plan.arms:
        is_empty = np.isnan(arm.outcome).all(axis=0)  # (K,)
        if is_empty.any():
            visit = plan.trial.visits[np.argmax(is_empty)]
            problem = "No subject has a value, so there is nothing to impute from."
            remedy = "Leave out that visit, or leave out the arm with `population`."
            yield refusal(f'arm "{arm.name}", visit "{visit}"', problem, remedy)


def _check_retrieved_dropouts(plan: Plan) -> Iterator[Finding]:
    trial = plan.trial
    if trial.events and plan.lacks_retrieved_dropouts:
        retrieved = np.bincount(trial.arm[trial.events.retrieved], minlength=len(trial.arms))
        counts = ", ".join(f'"{trial.arms[arm]}" {retrieved[arm]}' for arm in trial.arm_order)
        needs = ", ".join(f'"{short.arm}" needs {short.needed}' for short in plan.shortfalls)
        remedy = 'Name a strategy to use instead, such as events.fallback = "washout".'
        yield refusal("key strategy", f"There are too few retrieved dropouts: {counts}; {needs}.", remedy)


def _check_strategies(plan: Plan) -> Iterator[Finding]:
    """Try those that estimate something of their own, apart from the imputation model."""
    trial, reference = plan.trial, plan.arms[plan.trial.reference]
    weights = np.ones((len(trial.arm), 1))
    for arm in plan.arms:
        for name, cells in plan.cells[arm.number].items():
            if STRATEGIES[name].uses_mar:
                continue
            observed = complete_arm(arm, None, 1, NO_DRAWS)  # (K, n, 1, 1)
            data = ArmData(trial, plan.method, arm, reference, {}, cells, observed, weights, NO_DRAWS)
            imputed = np.broadcast_to(STRATEGIES[name].impute(data), observed.shape).squeeze(axis=(2, 3))
            fails = (cells & np.isnan(imputed)).any(axis=1)  # (K,)
            if fails.any():
                place = f'arm "{arm.name}", visit "{trial.visits[np.argmax(fails)]}"'
                problem = f'The subjects that "{name}" draws on are too few, or too much alike.'
                yield refusal(place, problem, "Use fewer covariates or visits.")


def _check_settings(plan: Plan) -> Iterator[Finding]:
    trial, method = plan.trial, plan.method
    for name in method.tipping:
        if trial.arm_named(name) is None or len(trial.arms) < 2:
            problem = f'There is no arm "{name}" in a comparison.'
            yield refusal("key tipping", problem, f"The arms are {quoted(trial.arms)}.")

    for arm in plan.arms:
        subjects = len(arm.rows)
        if subjects < FEWEST_TO_RESAMPLE and method.inference != ("rubin",):
            problem = f"It has {subjects} subjects; resampling needs {FEWEST_TO_RESAMPLE}, or the SE is far too small."
            yield refusal(f'arm "{arm.name}"', problem, 'Check the arm\'s spelling, or use inference = ["rubin"].')

    donors = min(len(arm.rows) for arm in plan.arms) if method.returns_to_own_arm else len(trial.arm)
    if method.pmm_donors and method.pmm_donors > donors:
        yield refusal("key pmm_donors", f"There are only {donors} baselines to choose from.", "Ask for fewer.")

    not_positive = (trial.baseline <= 0).sum()
    if method.responder and method.responder.of == "percent-change" and not_positive:
        problem = f"Percent change needs positive baselines, and {not_positive} are not."
        yield refusal("key responder", problem, 'Use of = "change".')

    if method.bounds:
        lowest, highest = method.bounds
        seen = np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]])
        if not ((seen >= lowest) & (seen <= highest)).any():
            problem = f"No observed value is within them; the data run from {seen.min():g} to {seen.max():g}."
            yield refusal("key bounds", problem, "Give them on the scale of the values, not of the change.")
