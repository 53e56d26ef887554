"""Every inference that an analysis asks for, and which of them is primary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.analyse import ByImputation
from rtbmi.methods.inference.bootstrap import bootstrap_variance, pool_bootstrap
from rtbmi.methods.inference.fallback import MOST_FAILED, Attempt, attempts, cannot_resample
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.jackknife import jackknife_variance, pool_jackknife
from rtbmi.methods.inference.resampling import Replicates
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Resampling
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import InputError


@dataclass(frozen=True)
class Inferences:
    """About each of the plan's quantities. Ratios are on the log scale."""

    estimate: Floats  # (Q,)
    mc_error: Floats  # (Q,)
    pooled: dict[str, Pooled]  # by the inferences that could be made
    resampled: dict[str, Attempt]  # for those among them that resample
    abandoned: tuple[Resampling, ...]


def infer(plan: Plan, by_imputation: ByImputation, resampled: Mapping[str, Sequence[Replicates]]) -> Inferences:
    """`resampled` has the chunks of each inference that resamples."""
    method = plan.method
    imputations = by_imputation.estimate.shape[1]
    between = between_variance(by_imputation.estimate)
    mc_error = np.sqrt(between / imputations)

    pooled: dict[str, Pooled] = {}
    used: dict[str, Attempt] = {}
    abandoned: list[Resampling] = []
    for inference in method.inference:
        if inference == "rubin":
            within = by_imputation.variance.mean(axis=1)
            pooled[inference] = pool_rubin(within, between, imputations, _complete_data_df(plan))
            continue
        tried = attempts(plan, inference, resampled[inference])
        failed = [attempt.report for attempt in tried if not attempt.usable]
        last = tried[-1]
        if last.usable:
            used[last.report.inference] = last
            pooled[last.report.inference] = pool_resamples(plan, last, mc_error)
        elif method.inference_listed or "rubin" not in method.inference:
            raise InputError([cannot_resample(plan, failed)])
        abandoned += failed
    return Inferences(by_imputation.estimate.mean(axis=1), mc_error, pooled, used, tuple(abandoned))


def _complete_data_df(plan: Plan) -> Floats:
    """(Q,)."""
    df: list[float] = []
    for estimator in plan.estimators:
        df += [estimator.complete_data_df(plan.ancova_design)] * len(plan.quantities_of(estimator))
    return np.array(df, float)


def pool_resamples(plan: Plan, attempt: Attempt, mc_error: Floats) -> Pooled:
    replicates = attempt.replicates
    if attempt.report.inference == "jackknife":
        return pool_jackknife(jackknife_variance(replicates.estimates), mc_error)

    variance = bootstrap_variance(replicates.estimates, replicates.noise)
    share_without_estimate = np.isnan(replicates.estimates).mean(axis=1)
    variance[share_without_estimate > MOST_FAILED["bootstrap"]] = np.nan
    return pool_bootstrap(variance, mc_error, _observed(plan))


def _observed(plan: Plan) -> Floats:
    """ñ for each quantity: the subjects observed at its visit, and in its level if it has one. NaN if too few."""
    is_observed = ~np.isnan(plan.trial.outcome)
    by_level = {"": is_observed.sum(axis=0)}
    if plan.subgroup:
        recorded = plan.subgroup.as_recorded
        by_level = {level: is_observed[recorded == level].sum(axis=0) for level in plan.subgroup.levels}
    observed = np.array([by_level[quantity.level][quantity.visit] for quantity in plan.quantities])
    return np.where(observed > 2, observed, np.nan)


def primary_inference(plan: Plan, made: Sequence[str]) -> str:
    """The first that the user listed. By default, resampling wherever a subject returns to a baseline mean.

    Rubin's rules are then too wide or, where baseline and endpoint are closely correlated, too narrow.
    """
    resampling = [inference for inference in made if inference != "rubin"]
    if resampling and plan.returns_to_mean and not plan.method.inference_listed:
        return resampling[0]
    return made[0]
