"""Checks that the data can carry an analysis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtbmi.methods.diagnostics.dropout import FAR_BEYOND_CHANCE, unequal_baselines
from rtbmi.methods.feasibility.estimates import check_names
from rtbmi.methods.feasibility.events import check_strategies
from rtbmi.methods.imputation.em import Sample
from rtbmi.methods.imputation.ridge import few_have_every_visit, subjects_needed
from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, drawn_per_resample
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, refusal
from rtbmi.schemas.limits import FEWEST_TO_RESAMPLE

# --- Whether an imputation model has enough observations, and one fit.


def check_imputation_models(plan: Plan) -> Iterator[Finding]:
    parameters = [*(f', parameter "{name}"' for name in plan.trial.ancillary), ""]
    columns = [f'visit "{visit}"{parameter}' for visit in plan.trial.visits for parameter in parameters]
    for sample in plan.samples.values():
        yield from _check_sample(sample, columns)


def _check_sample(sample: Sample, columns: list[str]) -> Iterator[Finding]:
    of_one_arm = sample.design.intercepts == 1
    place = f'arm "{sample.name}"' if of_one_arm else sample.name
    observed, needed = sample.observed.sum(axis=0), subjects_needed(sample)
    has_too_few = observed < needed
    if has_too_few.any() and not sample.ridge:
        v = int(np.argmax(has_too_few))
        when = " before an event" if sample.on_treatment else ""
        problem = f"Only {observed[v]} observed{when}; the imputation model needs {needed[v]}."
        remedy = "Use fewer visits, covariates or factors"
        remedy += ', or share one model among the arms: model = "common".' if of_one_arm else "."
        if sample.on_treatment:
            remedy += " If visits soon after the last dose are on treatment, set events.grace_days."
        yield refusal(f"{place}, {columns[v]}", problem, remedy)
    elif not sample.maximum_likelihood.exists:
        problem = (
            "The imputation model has no unique fit: among the subjects observed there, the outcome or a "
            "covariate is constant or is fixed by the others, or too few of them also have the earlier visits."
        )
        remedy = "Check the values, or remove the visit or covariate that repeats another."
        yield refusal(f"{place}, {columns[_first_unfit(sample)]}", problem, remedy)


def _first_unfit(sample: Sample) -> int:
    """With gaps, one visit's failure spreads to all, so add the visits one at a time."""
    last = sample.values.shape[1] - 1
    for v in range(last):
        up_to_v = replace(sample, values=sample.values[:, : v + 1])
        if not up_to_v.maximum_likelihood.exists:
            return v
    return int(last)


# --- Whether the data can carry an analysis.


def check_plan(plan: Plan) -> list[Finding]:
    """Return everything that would stop the main analysis. The fits that this makes stay with the plan's samples."""
    of_means, *further = plan.estimators
    if of_means.observed:
        return list(of_means.check_data(plan))
    # Each of these must pass before the next, or any imputation model, can be tried.
    findings = [*_check_size(plan), *check_names(plan.trial, plan.method)]
    findings = findings or list(of_means.check_data(plan))
    findings = findings or [*_check_ancillary(plan), *_check_observed(plan)]
    if findings:
        return findings
    of_estimators = [finding for estimator in further for finding in estimator.check_data(plan)]
    return [*check_imputation_models(plan), *check_strategies(plan), *_check_settings(plan), *of_estimators]


def check_subgroup_models(plan: Plan) -> list[Finding]:
    """What a subgroup's column can spoil, once the main analysis is known to be sound."""
    findings = [*_check_size(plan), *plan.estimators[0].check_data(plan)]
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

    if method.bounds:
        lowest, highest = method.bounds
        seen = as_recorded(np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]]), method)
        if not ((seen >= lowest) & (seen <= highest)).any():
            problem = f"No observed value is within them; the data run from {seen.min():g} to {seen.max():g}."
            yield refusal("key bounds", problem, "Give them on the scale of the values, not of the change.")


# --- What is worth knowing before a long wait.

SLOW = 250_000_000  # numbers in all of a bootstrap's imputations: about two seconds on two cores
SLOW_EM = 100  # iterations in the trial itself; its resamples need several times as many
MANY_VISITS = 8  # with fewer, even thousands of iterations are soon done


def notes_about_speed(plan: Plan) -> Iterator[Finding]:
    """Where a later version of the study file would be much quicker."""
    method = plan.method
    if "bootstrap" not in method.inference:
        return
    drawn = drawn_per_resample(method, "bootstrap")
    is_slow = drawn > 2 * FEW_IMPUTATIONS and method.resamples * drawn * plan.imputed_size > SLOW
    if is_slow and not method.bootstrap_imputations:  # who asks for many means to have them
        problem = f"With version = 1 the bootstrap draws {drawn:,} imputations in each resample, which is slow."
        remedy = (
            f"Set version = 2 at the top of the file, or bootstrap_imputations = {FEW_IMPUTATIONS}. "
            "The estimates stay the same, and the standard errors move only by their Monte Carlo error."
        )
        yield Finding("", "key bootstrap_imputations", problem, remedy, "note")
    if method.plain_em and any(map(_has_slow_resamples, plan.samples.values())):
        problem = "EM converges slowly for these data, and with version = 1 the hardest resamples are not accelerated."
        remedy = "Set version = 2 at the top of the file. The estimates stay the same; standard errors may move."
        yield Finding("", "", problem, remedy, "note")


def _has_slow_resamples(sample: Sample) -> bool:
    """EM can be quick in the trial, and yet crawl in a resample that leaves out those who have every visit."""
    is_thin = sample.values.shape[1] >= MANY_VISITS and few_have_every_visit(sample)
    return is_thin or sample.maximum_likelihood.convergence.iterations > SLOW_EM
