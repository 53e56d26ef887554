"""Blocks of imputations and chunks of resamples to one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods import pool
from rtbmi.methods.checks import unseen_levels
from rtbmi.methods.draws import Fit
from rtbmi.methods.impute import find_gaps
from rtbmi.methods.plan import Plan
from rtbmi.methods.refusals import refusal
from rtbmi.methods.resample import Replicates, drawn_per_resample
from rtbmi.methods.result import Diagnostics, Resampling, Result
from rtbmi.methods.steps import Analysed
from rtbmi.methods.tabulate import tabulate
from rtbmi.methods.tipping import tipping_tables
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.findings import InputError

# Past this share, the resamples that could be fitted no longer stand for all of them.
MOST_FAILED = {"bootstrap": 0.05, "jackknife": 0.0}


@dataclass(frozen=True)
class Estimates:
    """Each of the plan's quantities. Odds ratios are on the log scale."""

    estimate: Floats
    mc_error: Floats
    pooled: dict[str, pool.Pooled]  # by inference
    resampling: tuple[Resampling, ...]
    replicates: dict[str, Replicates]  # those that could be fitted


def usable(inference: str, chunks: Sequence[Replicates], odds: Flags) -> tuple[Replicates, int]:
    """The resamples that could be fitted, and how many could not. An odds ratio may fail by itself."""
    estimates = np.hstack([chunk.estimates for chunk in chunks])
    fitted = np.isfinite(estimates[~odds].sum(axis=0))
    failed = int((~fitted).sum())
    if failed > MOST_FAILED[inference] * len(fitted):
        problem = (
            f"The models cannot be fitted in {failed} of {len(fitted)} {inference} resamples; "
            f"at most {MOST_FAILED[inference]:.0%} may fail."
        )
        remedy = (
            "Use fewer visits, covariates or factor levels; list a rare 0/1 covariate under factors; or, with few "
            "retrieved dropouts, raise events.fewest_retrieved and name a fallback."
        )
        raise InputError([refusal("key inference", problem, remedy)])
    noise = np.hstack([chunk.noise for chunk in chunks])
    slopes = np.concatenate([chunk.slopes for chunk in chunks], axis=-1)
    return Replicates(estimates[:, fitted], noise[:, fitted], slopes[..., fitted]), failed


def pool_resamples(plan: Plan, inference: str, replicates: Replicates, mc_error: Floats) -> pool.Pooled:
    if inference == "jackknife":
        return pool.jackknife(pool.jackknife_variance(replicates.estimates), mc_error)
    observed = (~np.isnan(plan.trial.outcome)).sum(axis=0)[[visit for visit, _, _ in plan.quantities]]
    variance = pool.bootstrap_variance(replicates.estimates, replicates.noise)
    variance[np.isnan(replicates.estimates).mean(axis=1) > MOST_FAILED[inference]] = np.nan
    return pool.bootstrap(variance, mc_error, observed.astype(float))


def pool_all(
    plan: Plan, estimates: Floats, variances: Floats, resampled: Mapping[str, Sequence[Replicates]]
) -> Estimates:
    """From each imputation's estimates and variances, (Q, M), and the chunks of resamples."""
    between, imputations = pool.between_variance(estimates), estimates.shape[1]
    mc_error, kinds = np.sqrt(between / imputations), np.array([quantity for _, quantity, _ in plan.quantities])
    pooled, resampling, kept = {}, [], {}
    for inference in map(str, plan.method.inference):
        if inference == "rubin":
            n, p = plan.design.matrix.shape
            df = np.where((kinds == "lsmean") | (kinds == "difference"), n - p + len(plan.design.levels), np.inf)
            pooled[inference] = pool.rubin(variances.mean(axis=1), between, imputations, df)
            continue
        replicates, failed = usable(inference, resampled[inference], kinds == "odds-ratio")
        pooled[inference], kept[inference] = pool_resamples(plan, inference, replicates, mc_error), replicates
        drawn, separated = (
            drawn_per_resample(plan.method, inference),
            int(np.isnan(replicates.estimates).any(axis=0).sum()),
        )
        from_ml_fit = bool(drawn) and any(find_gaps(sample.values) for sample in plan.samples.values())
        total = replicates.estimates.shape[1] + failed
        resampling.append(Resampling(inference, total, failed, drawn, from_ml_fit, separated))
    return Estimates(estimates.mean(axis=1), mc_error, pooled, tuple(resampling), kept)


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
    models = dict.fromkeys(
        fits[plan.model_of(arm)].report for arm in plan.trial.arm_order if plan.model_of(arm) in fits
    )
    mean, sd = _endpoint_moments(plan, blocks)
    resamples = {name: (each.estimates, each.slopes) for name, each in found.replicates.items()}
    return Result(
        tabulate(plan, found.estimate, found.mc_error, found.pooled),
        Diagnostics(tuple(models), unseen_levels(plan), found.resampling, blocks[0].cross_check, plan.shortfalls),
        mean,
        sd,
        blocks[0].endpoints,
        plan.strategy,
        tipping_tables(plan, imputations, mean, found.pooled, resamples) if plan.method.tipping else None,
    )
