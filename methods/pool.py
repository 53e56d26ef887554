"""Blocks of imputations and chunks of resamples to one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.diagnostics.findings import cautions, too_narrow
from rtbmi.methods.diagnostics.unseen_levels import fewest_of_a_level, unseen_levels
from rtbmi.methods.imputation.draws import Fit
from rtbmi.methods.impute import Analysed
from rtbmi.methods.inference import intervals as pool
from rtbmi.methods.inference.fallback import Attempt, attempts, cannot_resample, pool_resamples
from rtbmi.methods.inference.resampling import Replicates
from rtbmi.methods.inference.results_table import tabulate
from rtbmi.methods.inference.tipping import tipping_tables
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics, Resampling, Result
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import InputError


@dataclass(frozen=True)
class Estimates:
    """Each of the plan's quantities. Odds ratios are on the log scale."""

    estimate: Floats
    mc_error: Floats
    pooled: dict[str, pool.Pooled]  # by the inferences that could be made
    resampled: dict[str, Attempt]  # for those among them that resample
    abandoned: tuple[Resampling, ...]


def primary_inference(plan: Plan, made: Sequence[str]) -> str:
    """The first that the user listed. By default, resampling wherever a subject returns to a baseline mean.

    Rubin's rules are then too wide or, where baseline and endpoint are closely correlated, too narrow.
    """
    resampling = [inference for inference in made if inference != "rubin"]
    if resampling and plan.returns_to_mean and not plan.method.inference_listed:
        return resampling[0]
    return made[0]


def pool_all(
    plan: Plan, estimates: Floats, variances: Floats, resampled: Mapping[str, Sequence[Replicates]]
) -> Estimates:
    """From each imputation's estimates and variances, (Q, M), and the chunks of resamples."""
    method, between, imputations = plan.method, pool.between_variance(estimates), estimates.shape[1]
    mc_error, kinds = np.sqrt(between / imputations), np.array([quantity for _, quantity, _ in plan.quantities])
    pooled, used, abandoned = {}, {}, []
    for inference in map(str, method.inference):
        if inference == "rubin":
            n, p = plan.design.matrix.shape
            df = np.where((kinds == "lsmean") | (kinds == "difference"), n - p + len(plan.design.levels), np.inf)
            pooled[inference] = pool.rubin(variances.mean(axis=1), between, imputations, df)
            continue
        tried = attempts(plan, inference, resampled[inference])
        failed, last = [attempt.report for attempt in tried if not attempt.usable], tried[-1]
        if last.usable:
            pooled[last.report.inference], used[last.report.inference] = pool_resamples(plan, last, mc_error), last
        elif method.inference_listed or "rubin" not in method.inference:
            raise InputError([cannot_resample(plan, failed)])
        abandoned += failed
    return Estimates(estimates.mean(axis=1), mc_error, pooled, used, tuple(abandoned))


def _endpoint_moments(plan: Plan, blocks: Sequence[Analysed]) -> tuple[Floats, Floats]:
    observed = plan.trial.outcome[:, -1]
    sizes = np.array([block.estimates.shape[1] for block in blocks])
    means = np.array([block.endpoint_mean for block in blocks])
    mean = sizes @ means / sizes.sum()
    squares = sizes @ (np.array([block.endpoint_variance for block in blocks]) + (means - mean) ** 2)
    sd = np.sqrt(squares / (sizes.sum() - 1)) if plan.method.drawn else np.nan
    return np.where(np.isnan(observed), mean, observed), np.where(np.isnan(observed), sd, 0.0)


def conclude(
    plan: Plan, fits: Mapping[int, Fit], blocks: Sequence[Analysed], resampled: Mapping[str, Sequence[Replicates]]
) -> Result:
    imputations = np.concatenate([[block.estimates, block.variances] for block in blocks], axis=-1)
    found = pool_all(plan, imputations[0], imputations[1], resampled)
    arms = sorted(plan.imputed_arms, key=lambda arm: (arm.on_treatment, plan.trial.arm_order.index(arm.number)))
    models = dict.fromkeys(fits[plan.model_of(arm)].report for arm in arms if plan.model_of(arm) in fits)
    mean, sd = _endpoint_moments(plan, blocks)
    primary = primary_inference(plan, list(found.pooled))
    diagnostics = Diagnostics(
        models=tuple(models),
        unseen_levels=unseen_levels(plan),
        resampling=tuple(attempt.report for attempt in found.resampled.values()),
        cross_check=blocks[0].cross_check,
        shortfalls=plan.shortfalls,
        primary=primary,
        inference_listed=plan.method.inference_listed,
        abandoned=found.abandoned,
        too_narrow=too_narrow(plan, found.pooled, found.mc_error) if "rubin" in found.pooled else (),
        fewest_of_a_level=fewest_of_a_level(plan),
    )
    resamples = {name: (each.replicates.estimates, each.replicates.slopes) for name, each in found.resampled.items()}
    tipping = tipping_tables(plan, imputations, mean, found.pooled, resamples, primary) if plan.method.tipping else None
    return Result(
        table=tabulate(plan, found.estimate, found.mc_error, found.pooled, primary),
        diagnostics=diagnostics,
        imputed_mean=mean,
        imputed_sd=sd,
        endpoints=blocks[0].endpoints,
        strategy=plan.strategy,
        imputed_by=plan.imputed_by,
        findings=cautions(plan, diagnostics),
        tipping=tipping,
    )
