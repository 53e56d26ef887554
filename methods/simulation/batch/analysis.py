"""The steps of `graph.imputation_graph`, for a batch of ordinary trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.inference.bootstrap import bootstrap_variance
from rtbmi.methods.inference.intervals import Pooled, pool_resampled
from rtbmi.methods.inference.jackknife import jackknife_variance
from rtbmi.methods.inference.resampling import chunks
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.numerics.batches import reuse_freed_memory
from rtbmi.methods.plan import Plan
from rtbmi.methods.simulation.batch.ancova import ancova_in_each
from rtbmi.methods.simulation.batch.completion import complete_heads
from rtbmi.methods.simulation.batch.scope import left_of
from rtbmi.methods.simulation.batch.stack import Stack, StackedArm
from rtbmi.methods.trial import Flags, Floats


@dataclass(frozen=True)
class AnalysedBatch:
    estimate: Floats  # (Q, T)
    pooled: dict[str, Pooled]  # by inference, and (Q, T) too
    endpoints: Floats  # (3, A, T) each arm's share missing, and its completed mean and SD
    is_sound: Flags  # (T,) every fit, in every resample, was far from singular. The others' numbers mean nothing


def analyse_batch(plan: Plan, stack: Stack) -> AnalysedBatch:
    """The plan is of any ordinary trial of the design, and gives what they all have in common."""
    reuse_freed_memory()
    method, arms = plan.method, stack.arms
    once_each = [np.ones((*arm.baseline.shape, 1)) for arm in arms]
    heads = complete_heads(plan, stack, once_each, method.drawn)
    found = ancova_in_each(plan, arms, heads, once_each, with_variance=True)
    assert found.variance is not None  # it was asked for
    endpoints = np.stack([_endpoints(arm, head) for arm, head in zip(arms, heads, strict=True)], axis=1)

    imputations = found.estimate.shape[-1]
    within, between = found.variance.mean(axis=-1), between_variance(found.estimate)
    mc_error = np.sqrt(between / imputations)
    is_sound = np.isfinite(within).all(axis=0) & np.isfinite(endpoints).all(axis=(0, 1))
    pooled: dict[str, Pooled] = {}
    for inference in method.inference:
        if inference == "rubin":
            pooled[inference] = pool_rubin(within, between, imputations, np.array(float(plan.design.residual_df)))
            continue
        replicates = np.dstack([_resample(plan, stack, stack.weights(inference, c)) for c in chunks(plan, inference)])
        is_sound &= np.isfinite(replicates).all(axis=(0, 2))
        is_jackknife = inference == "jackknife"
        variance = jackknife_variance(replicates) if is_jackknife else bootstrap_variance(replicates, np.zeros(1))
        at_each_visit = np.stack([np.isfinite(arm.outcome).sum(axis=1).T for arm in arms], axis=-1)  # (K, T, A)
        observed = at_each_visit[[quantity.visit for quantity in plan.quantities]]
        se = np.sqrt(variance + mc_error**2)
        pooled[inference] = pool_resampled(inference, method.interval, se, observed, plan.arm_weights[:, None])
    return AnalysedBatch(found.estimate.mean(axis=-1), pooled, endpoints, is_sound)


def _resample(plan: Plan, stack: Stack, weights: Sequence[Floats]) -> Floats:
    """The estimates by conditional means: (Q, T, R)."""
    heads = complete_heads(plan, stack, weights, imputations=0)
    estimate = ancova_in_each(plan, stack.arms, heads, weights, with_variance=False).estimate
    return estimate.reshape(len(estimate), len(stack.trials), -1)


def _endpoints(arm: StackedArm, head: Floats) -> Floats:
    """(3, T), over all the imputations together."""
    n, imputations = arm.baseline.shape[1], head.shape[-1]
    imputed, rest = head[-1].reshape(len(arm.rows), -1), arm.outcome[:, arm.head :, -1]
    mean = (imputed.sum(axis=1) / imputations + rest.sum(axis=1)) / n
    mean_square = (np.einsum("ti,ti->t", imputed, imputed) / imputations + (rest**2).sum(axis=1)) / n
    return np.array([arm.incomplete / n, mean, np.sqrt(left_of(mean_square, mean**2))])
