"""The whole analysis again in each resample. A resample is a vector of weights over the subjects."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.chance import Chance, Stream, blocks, chance_for, generator
from rtbmi.methods.draws import BATCH, fit_resamples, fit_size
from rtbmi.methods.plan import Plan
from rtbmi.methods.pool import between_variance
from rtbmi.methods.steps import complete_arm, estimate, follow_strategy
from rtbmi.methods.strategies import nonlinear_keys
from rtbmi.methods.trial import Floats

CHUNK = 500  # resamples in one task, with one random stream


@dataclass(frozen=True)
class Replicates:
    estimates: Floats  # (Q, R), NaN in a resample that cannot be fitted
    noise: Floats  # (Q, R) each estimate's squared Monte Carlo error


def chunks(plan: Plan, inference: str) -> list[range]:
    return blocks(plan.method.resamples if inference == "bootstrap" else len(plan.trial.arm), CHUNK)


def drawn_per_resample(plan: Plan, inference: str) -> int:
    """0 where conditional means will do: the estimate is linear in the draws, so their mean is known."""
    method = plan.method
    if inference == "jackknife" or not any(arm.incomplete for arm in plan.arms):
        return 0
    return method.bootstrap_imputations or method.drawn * bool(nonlinear_keys(method))


def bootstrap_weights(plan: Plan, resamples: int, rng: np.random.Generator) -> Floats:
    """How often each subject is drawn, with replacement within the arm: (n, R)."""
    arm, n = plan.trial.arm, len(plan.trial.arm)
    sizes, members = np.bincount(arm), np.argsort(arm, kind="stable")
    # One uniform for each place in each resample, so that a resample is the same however they are batched.
    drawn = members[(sizes.cumsum() - sizes)[arm] + (rng.random((resamples, n)) * sizes[arm]).astype(int)]
    cells = drawn * resamples + np.arange(resamples)[:, None]
    return np.bincount(cells.ravel(), minlength=n * resamples).reshape(n, resamples).astype(float)


def jackknife_weights(plan: Plan, left_out: range) -> Floats:
    return np.asarray(np.arange(len(plan.trial.arm))[:, None] != np.array(left_out), float)


def analyse_resamples(plan: Plan, weights: Floats, chance: Chance) -> Floats:
    """(Q, R, M)."""
    mar = []
    for arm in plan.arms:
        sample = plan.samples.get(arm.number)
        parameters = fit_resamples(sample.design, sample.values, weights[arm.rows], chance) if sample else None
        mar.append(complete_arm(arm, parameters, weights.shape[1], chance))
    estimates: Floats = estimate(plan, follow_strategy(plan, mar, weights, chance), weights)[0]
    return estimates


def resample_chunk(plan: Plan, inference: str, chunk: range) -> Replicates:
    drawn, seed = drawn_per_resample(plan, inference), plan.method.seed
    rng = generator(seed, Stream.RESAMPLES, chunk.start)
    chance = chance_for(drawn, seed, Stream.RESAMPLE_IMPUTATION, chunk.start)
    fitting = max([plan.design.matrix.size, *map(fit_size, plan.samples.values())])

    estimates, noise = [], []
    for batch in blocks(len(chunk), BATCH // max(fitting, plan.imputed_size * drawn)):
        if inference == "bootstrap":
            weights = bootstrap_weights(plan, len(batch), rng)
        else:
            weights = jackknife_weights(plan, chunk[batch.start : batch.stop])
        parts = blocks(chance.imputations, BATCH // plan.imputed_size)
        draws = np.concatenate([analyse_resamples(plan, weights, Chance(chance.rng, len(p))) for p in parts], -1)
        estimates.append(draws.mean(axis=-1))
        noise.append(between_variance(draws) / chance.imputations)
    return Replicates(np.hstack(estimates), np.hstack(noise))
