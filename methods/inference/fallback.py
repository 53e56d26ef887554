"""Which resamples an interval rests on, when too many of those asked for cannot be fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.feasibility.settings import refusal
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.ridge import with_ridge_for_resamples
from rtbmi.methods.inference import intervals as pool
from rtbmi.methods.inference.resampling import Replicates, chunks, drawn_per_resample, fitted, resample_chunk
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.registry import nonlinear_keys
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding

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
    alternatives = _alternatives(plan, inference)
    while not made[-1].usable and (alternative := next(alternatives, None)):
        made.append(_attempt(*alternative, resample_all(*alternative)))
    return made


def resample_all(plan: Plan, inference: str) -> list[Replicates]:
    return [resample_chunk(plan, inference, chunk, bool(plan.method.tipping)) for chunk in chunks(plan, inference)]


def _alternatives(plan: Plan, inference: str) -> Iterator[tuple[Plan, str]]:
    """An inference that the user listed is never replaced."""
    if not plan.method.inference_listed and not nonlinear_keys(plan.method):
        inference = "jackknife"
        yield plan, inference
    if any(with_ridge_for_resamples(sample).ridge > sample.ridge for sample in plan.samples.values()):
        # In every resample, since a mix of fits with and without a prior would vary more than either.
        yield replace(plan, choose_prior=with_ridge_for_resamples), inference


def _attempt(plan: Plan, inference: str, parts: Sequence[Replicates]) -> Attempt:
    estimates = np.hstack([part.estimates for part in parts])
    noise = np.hstack([part.noise for part in parts])
    slopes = np.concatenate([part.slopes for part in parts], axis=-1)
    kept = fitted(plan, estimates)
    drawn = drawn_per_resample(plan.method, inference)
    report = Resampling(
        inference,
        resamples=len(kept),
        failed=int((~kept).sum()),
        imputations=drawn,
        from_ml_fit=bool(drawn) and any(find_gaps(sample.values) for sample in plan.samples.values()),
        separated=int(np.isnan(estimates[:, kept]).any(axis=0).sum()),
        ridge=any(sample.ridge for sample in plan.samples.values()),
    )
    return Attempt(report, Replicates(estimates[:, kept], noise[:, kept], slopes[..., kept]))


def pool_resamples(plan: Plan, attempt: Attempt, mc_error: Floats) -> pool.Pooled:
    replicates = attempt.replicates
    if attempt.report.inference == "jackknife":
        return pool.jackknife(pool.jackknife_variance(replicates.estimates), mc_error)
    observed = (~np.isnan(plan.trial.outcome)).sum(axis=0)[[visit for visit, _, _ in plan.quantities]]
    variance = pool.bootstrap_variance(replicates.estimates, replicates.noise)
    variance[np.isnan(replicates.estimates).mean(axis=1) > MOST_FAILED["bootstrap"]] = np.nan
    return pool.bootstrap(variance, mc_error, observed.astype(float))


def failures(reports: Sequence[Resampling]) -> str:
    counts = (f"{r.failed} of {r.resamples} {r.inference} resamples" for r in reports)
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
