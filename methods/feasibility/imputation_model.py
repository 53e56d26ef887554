"""Whether an imputation model has enough observations, and one fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtbmi.methods.imputation.ridge import subjects_needed
from rtbmi.methods.imputation.sample import Sample
from rtbmi.methods.plan import Plan
from rtbmi.schemas.findings import Finding, refusal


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
