"""Whether the data can carry an analysis."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.diagnostics.imbalance import FAR_BEYOND_CHANCE, unequal_baselines
from rtbmi.methods.feasibility.collinearity import check_ancova, check_subgroup_ancova
from rtbmi.methods.feasibility.estimates import check_interactions, check_names, check_responders
from rtbmi.methods.feasibility.events import check_strategies
from rtbmi.methods.feasibility.imputation_model import check_imputation_models
from rtbmi.methods.feasibility.mmrm import check_mmrm
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, refusal
from rtbmi.schemas.limits import FEWEST_TO_RESAMPLE


def check_plan(plan: Plan) -> list[Finding]:
    """Everything that would stop the main analysis. The fits that it makes stay with the plan's samples."""
    if plan.method.is_mmrm:
        return check_mmrm(plan)
    # Each of these must pass before the next, or any imputation model, can be tried.
    findings = [*_check_size(plan), *check_names(plan.trial, plan.method)]
    findings = findings or list(check_ancova(plan)) or list(check_interactions(plan))
    findings = findings or [*_check_ancillary(plan), *_check_observed(plan)]
    if findings:
        return findings
    return [*check_imputation_models(plan), *check_strategies(plan), *_check_settings(plan), *check_responders(plan)]


def check_subgroup_models(plan: Plan) -> list[Finding]:
    """What a subgroup's column can spoil, once the main analysis is known to be sound."""
    findings = [*_check_size(plan), *check_subgroup_ancova(plan)]
    return findings or [*check_imputation_models(plan), *check_strategies(plan)]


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


def _check_settings(plan: Plan) -> Iterator[Finding]:
    trial, method = plan.trial, plan.method
    for arm in plan.arms:
        subjects = len(arm.rows)
        if subjects < FEWEST_TO_RESAMPLE and method.inference != ("rubin",):
            problem = f"It has {subjects} subjects; resampling needs {FEWEST_TO_RESAMPLE}, or the SE is far too small."
            yield refusal(f'arm "{arm.name}"', problem, 'Check the arm\'s spelling, or use inference = ["rubin"].')

    donors = min(len(arm.rows) for arm in plan.arms) if method.returns_to_own_arm else len(trial.arm)
    if method.pmm_donors and method.pmm_donors > donors:
        yield refusal("key pmm_donors", f"There are only {donors} baselines to choose from.", "Ask for fewer.")

    if "return_to" in method.must_state and (unequal := unequal_baselines(plan, FAR_BEYOND_CHANCE)):
        remedy = f'{unequal.remedy} If the analysis plan does mean the mean of all arms, set return_to = "pooled".'
        yield refusal(unequal.place, unequal.problem, remedy)

    if method.imputes_ongoing and method.responder and (not method.drawn or "jackknife" in method.inference):
        problem = "Ongoing subjects are no non-responders, so their response is imputed, and that needs drawn values."
        remedy = 'Use estimator = "multiple-imputation", with inference = ["bootstrap"] or ["rubin"].'
        yield refusal("key not_yet_due", problem, remedy)

    if method.bounds:
        lowest, highest = method.bounds
        seen = as_recorded(np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]]), method)
        if not ((seen >= lowest) & (seen <= highest)).any():
            problem = f"No observed value is within them; the data run from {seen.min():g} to {seen.max():g}."
            yield refusal("key bounds", problem, "Give them on the scale of the values, not of the change.")
