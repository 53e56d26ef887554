"""The whole analysis again in each resample. A resample is a vector of weights over the subjects."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.draws import BATCH, fit_resamples, fit_size
from rtbmi.methods.imputation.ridge import few_have_every_visit
from rtbmi.methods.impute import by_arm, complete_arm, estimate, follow_strategies
from rtbmi.methods.inference.intervals import between_variance
from rtbmi.methods.inference.tipping import slopes
from rtbmi.methods.numerics.random_streams import Chance, Stream, blocks, chance_for, generator
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.registry import nonlinear_keys
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.study import Method

CHUNK = 500  # resamples in one task, with one random stream
# Resampling is of use only if at most 5% fail. Were that so, half of 20 would fail once in a hundred million times.
FIRST_FEW, HOPELESS = 20, 0.5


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
    fits = {
        model: fit_resamples(sample.design, sample.values, weights[plan.rows_of(model)], chance, sample.ridge)
        for model, sample in plan.samples.items()
    }
    models = by_arm(plan, fits)
    mar = [complete_arm(arm, models.get(arm.key), weights.shape[1], chance) for arm in plan.imputed_arms]
    estimates: Floats = estimate(plan, follow_strategies(plan, models, mar, weights, chance), weights)[0]
    return estimates


def fitted(plan: Plan, estimates: Floats) -> Flags:
    """Which resamples could be fitted, from their estimates (Q, R). An odds ratio may fail by itself."""
    essential = np.array([quantity != "odds-ratio" for _, quantity, _ in plan.quantities])
    return np.asarray(np.isfinite(estimates[essential]).all(axis=0))


def resample_chunk(plan: Plan, inference: str, chunk: range, tipping: bool = False) -> Replicates:
    """Where EM would spend minutes on failing, only the chunk's first few resamples are tried and returned."""
    if len(chunk) > FIRST_FEW and any(few_have_every_visit(s) and not s.ridge for s in plan.samples.values()):
        first = _resample(plan, inference, chunk[:FIRST_FEW], tipping)
        if (~fitted(plan, first.estimates)).mean() >= HOPELESS:
            return first
    return _resample(plan, inference, chunk, tipping)


def _resample(plan: Plan, inference: str, chunk: range, tipping: bool) -> Replicates:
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
