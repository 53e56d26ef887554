"""The whole analysis again in each resample. A resample is a vector of weights over the subjects."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.chance import Chance, Stream, blocks, chance_for, generator
from rtbmi.methods.draws import BATCH, fit_resamples, fit_size
from rtbmi.methods.plan import Plan
from rtbmi.methods.pool import between_variance
from rtbmi.methods.steps import by_arm, complete_arm, estimate, follow_strategies
from rtbmi.methods.strategies import nonlinear_keys
from rtbmi.methods.tipping import slopes
from rtbmi.methods.trial import Floats
from rtbmi.schemas.study import Method

CHUNK = 500  # resamples in one task, with one random stream


@dataclass(frozen=True)
class Replicates:
    estimates: Floats  # (Q, R), NaN in a resample that cannot be fitted
    noise: Floats  # (Q, R) each estimate's squared Monte Carlo error
    slopes: Floats  # (C, A, R) for tipping points; C is 0 unless they are asked for


def chunks(plan: Plan, inference: str) -> list[range]:
    return blocks(plan.method.resamples if inference == "bootstrap" else len(plan.trial.arm), CHUNK)


def drawn_per_resample(method: Method, inference: str) -> int:
    """0 where conditional means will do: the estimate is linear in the draws, so their mean is known."""
    if inference == "jackknife":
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
    fits = {m: fit_resamples(s.design, s.values, weights[plan.rows_of(m)], chance) for m, s in plan.samples.items()}
    models = by_arm(plan, fits)
    mar = [complete_arm(arm, models.get(arm.number), weights.shape[1], chance) for arm in plan.arms]
    estimates: Floats = estimate(plan, follow_strategies(plan, models, mar, weights, chance), weights)[0]
    return estimates


def resample_chunk(plan: Plan, inference: str, chunk: range, tipping: bool = False) -> Replicates:
    drawn, seed = drawn_per_resample(plan.method, inference), plan.method.seed
    rng = generator(seed, Stream.RESAMPLES, chunk.start)
    chance = chance_for(drawn, seed, Stream.RESAMPLE_IMPUTATION, chunk.start)
    fitting = max([plan.design.matrix.size, *map(fit_size, plan.samples.values())])

    estimates, noise, moves = [], [], []
    for batch in blocks(len(chunk), BATCH // max(fitting, plan.imputed_size * drawn)):
        if inference == "bootstrap":
            weights = bootstrap_weights(plan, len(batch), rng)
        else:
            weights = jackknife_weights(plan, chunk[batch.start : batch.stop])
        parts = blocks(chance.imputations, BATCH // plan.imputed_size)
        draws = np.concatenate([analyse_resamples(plan, weights, Chance(chance.rng, len(p))) for p in parts], -1)
        estimates.append(draws.mean(axis=-1))
        noise.append(between_variance(draws) / chance.imputations)
        moves.append(slopes(plan, weights) if tipping else np.empty((0, 0, len(batch))))
    return Replicates(np.hstack(estimates), np.hstack(noise), np.concatenate(moves, axis=-1))
