"""Which resamples an interval rests on, when too many of those asked for cannot be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.ridge import with_ridge_for_resamples
from rtbmi.methods.inference.resampling import (
    Replicates,
    drawn_per_resample,
    fitted,
    joined_replicates,
    nonlinear_keys,
    resample_all,
)
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Resampling
from rtbmi.schemas.findings import Finding, refusal

# Past this share, the resamples that could be fitted no longer stand for all of them.
MOST_FAILED = {"bootstrap": 0.05, "jackknife": 0.0}


@dataclass(frozen=True)
class Attempt:
    report: Resampling
    replicates: Replicates  # those that could be fitted

    @property
    def usable(self) -> bool:
        return self.report.failed <= MOST_FAILED[self.report.inference] * self.report.resamples


def attempts(plan: Plan, inference: str, parts: Sequence[Replicates]) -> list[Attempt]:
    """From the resamples asked for, up to the first usable attempt if there is one."""
    made = [_attempt(plan, inference, parts)]
    if not made[-1].usable:
        for other_plan, other_inference in _alternatives(plan, inference):
            made.append(_attempt(other_plan, other_inference, resample_all(other_plan, other_inference)))
            if made[-1].usable:
                break
    return made


def _alternatives(plan: Plan, inference: str) -> Iterator[tuple[Plan, str]]:
    """An inference that the user listed is never replaced."""
    if not plan.method.inference_listed and not nonlinear_keys(plan.method):
        inference = "jackknife"
        yield plan, inference
    with_priors = {model: with_ridge_for_resamples(sample) for model, sample in plan.samples.items()}
    if any(with_priors[model].ridge > sample.ridge for model, sample in plan.samples.items()):
        # In every resample, since a mix of fits with and without a prior would vary more than either.
        yield replace(plan, given_samples=with_priors), inference


def _attempt(plan: Plan, inference: str, parts: Sequence[Replicates]) -> Attempt:
    replicates = joined_replicates(parts)
    is_fitted = fitted(plan, replicates.estimates)
    kept = replicates.select(is_fitted)
    drawn = drawn_per_resample(plan.method, inference)
    report = Resampling(
        inference,
        resamples=len(is_fitted),
        failed=int((~is_fitted).sum()),
        imputations=drawn,
        from_ml_fit=bool(drawn) and any(find_gaps(sample.values) for sample in plan.samples.values()),
        separated=int(np.isnan(kept.estimates).any(axis=0).sum()),
        ridge=any(sample.ridge for sample in plan.samples.values()),
    )
    return Attempt(report, kept)


def failures(reports: Sequence[Resampling]) -> str:
    counts = (f"{report.failed} of {report.resamples} {report.inference} resamples" for report in reports)
    return f"The models cannot be fitted in {', nor in '.join(counts)}"


def remedy_for_failures(plan: Plan) -> str:
    options = ["Use fewer visits, covariates or factor levels"]
    if plan.method.model == "per-arm" and len(plan.arms) > 1:
        options.append('share one model among the arms, with model = "common"')
    if any(not term.levels and len(np.unique(term.values)) == 2 for term in plan.trial.terms):
        options.append("list a rare 0/1 covariate under factors")
    if "retrieved-dropout" in plan.method.strategies:
        options.append("with few retrieved dropouts, raise events.fewest_retrieved and name a fallback")
    return "; or ".join(options) + "."


def cannot_resample(plan: Plan, reports: Sequence[Resampling]) -> Finding:
    problem = f"{failures(reports)}; at most {MOST_FAILED[reports[-1].inference]:.0%} may fail."
    remedy = remedy_for_failures(plan)
    if plan.method.inference_listed and plan.method.drawn:
        remedy += " Or remove the key: the default takes what can be fitted, and says so."
    return refusal("key inference", problem, remedy)
