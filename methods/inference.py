"""Blocks of imputations and chunks of resamples to one result."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rtbmi.methods import pool
from rtbmi.methods.checks import refusal, unseen_levels
from rtbmi.methods.draws import Fit
from rtbmi.methods.plan import Plan
from rtbmi.methods.resample import Replicates, drawn_per_resample
from rtbmi.methods.result import Diagnostics, Resampling, Result
from rtbmi.methods.steps import Analysed
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import InputError

# Past this share, the resamples that could be fitted no longer stand for all of them.
MOST_FAILED = {"bootstrap": 0.05, "jackknife": 0.0}


def usable(inference: str, chunks: Sequence[Replicates]) -> tuple[Replicates, int]:
    """The resamples that could be fitted, and how many could not."""
    estimates = np.hstack([chunk.estimates for chunk in chunks])
    fitted = np.isfinite(estimates.sum(axis=0))
    failed = int((~fitted).sum())
    if failed > MOST_FAILED[inference] * len(fitted):
        problem = (
            f"The models cannot be fitted in {failed} of {len(fitted)} {inference} resamples; "
            f"at most {MOST_FAILED[inference]:.0%} may fail."
        )
        remedy = "Use fewer visits, covariates or factor levels, or list a rare 0/1 covariate under factors."
        raise InputError([refusal("key inference", problem, remedy)])
    noise = np.hstack([chunk.noise for chunk in chunks])
    return Replicates(estimates[:, fitted], noise[:, fitted]), failed


def pool_resamples(plan: Plan, inference: str, replicates: Replicates, mc_error: Floats) -> pool.Pooled:
    if inference == "jackknife":
        return pool.jackknife(pool.jackknife_variance(replicates.estimates), mc_error)
    observed = (~np.isnan(plan.trial.outcome)).sum(axis=0)[[visit for visit, _, _ in plan.quantities]]
    variance = pool.bootstrap_variance(replicates.estimates, replicates.noise.mean(axis=1))
    return pool.bootstrap(variance, mc_error, observed.astype(float))


def pool_imputations(plan: Plan, estimates: Floats, variances: Floats) -> pool.Pooled:
    n, p = plan.design.matrix.shape
    complete_df = np.full(len(estimates), float(n - p + len(plan.design.levels)))
    return pool.rubin(variances.mean(axis=1), pool.between_variance(estimates), estimates.shape[1], complete_df)


def _table(plan: Plan, estimate: Floats, mc_error: Floats, pooled: Mapping[str, pool.Pooled]) -> pd.DataFrame:
    trial, quantities, each = plan.trial, plan.quantities, len(pooled)
    half = np.concatenate([p.half_width(plan.method.alpha) for p in pooled.values()])
    reference = trial.arms[trial.reference]
    text: dict[str, Sequence[str | None]] = {
        "visit": [trial.visits[visit] for visit, _, _ in quantities] * each,
        "quantity": [quantity for _, quantity, _ in quantities] * each,
        "arm": [trial.arms[arm] for _, _, arm in quantities] * each,
        "reference": [None if quantity == "lsmean" else reference for _, quantity, _ in quantities] * each,
        "inference": [inference for inference in pooled for _ in quantities],
    }
    numbers = {
        "estimate": np.tile(estimate, each),
        "se": np.concatenate([p.se for p in pooled.values()]),
        "df": np.concatenate([p.df for p in pooled.values()]),
        "lower": np.tile(estimate, each) - half,
        "upper": np.tile(estimate, each) + half,
        "p_value": np.concatenate([p.p_value(estimate) for p in pooled.values()]),
        "mc_error": np.tile(mc_error, each),
        "fmi": np.concatenate([np.full(len(p.se), np.nan) if p.fmi is None else p.fmi for p in pooled.values()]),
    }
    limits = zip(text["reference"], numbers["lower"], numbers["upper"], strict=True)
    conclusions = [_conclusion(lower, upper) if compared else None for compared, lower, upper in limits]
    return pd.DataFrame({**text, **numbers, "conclusion": conclusions})


def _conclusion(lower: float, upper: float) -> str:
    return "significantly lower" if upper < 0 else "significantly higher" if lower > 0 else "not significant"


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
    estimates = np.hstack([block.estimates for block in blocks])
    mc_error = np.sqrt(pool.between_variance(estimates) / estimates.shape[1])
    models = tuple(fits[arm].report for arm in plan.trial.arm_order if arm in fits)
    pooled, resampling = {}, []
    for inference in plan.method.inference:
        if inference == "rubin":
            pooled[str(inference)] = pool_imputations(plan, estimates, np.hstack([b.variances for b in blocks]))
            continue
        replicates, failed = usable(inference, resampled[inference])
        pooled[inference] = pool_resamples(plan, inference, replicates, mc_error)
        drawn = drawn_per_resample(plan, inference)
        from_ml_fit = bool(drawn) and any(fit.subjects_with_gaps for fit in models)
        resampling.append(Resampling(inference, replicates.estimates.shape[1] + failed, failed, drawn, from_ml_fit))
    return Result(
        _table(plan, estimates.mean(axis=1), mc_error, pooled),
        Diagnostics(models, unseen_levels(plan), tuple(resampling), blocks[0].cross_check),
        *_endpoint_moments(plan, blocks),
        blocks[0].endpoints,
    )
