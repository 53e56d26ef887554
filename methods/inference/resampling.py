"""The whole analysis again in each resample. A resample is a vector of weights over the subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.analyse import estimate_in_resamples
from rtbmi.methods.estimators.registry import estimators_of
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.imputation.ridge import few_have_every_visit
from rtbmi.methods.impute import by_arm, complete_arm, follow_strategies
from rtbmi.methods.inference.bootstrap import bootstrap_weights
from rtbmi.methods.inference.delta_adjustment import delta_slopes
from rtbmi.methods.inference.jackknife import jackknife_weights
from rtbmi.methods.inference.rubin import between_variance
from rtbmi.methods.numerics.batches import BATCH, CHUNK, pieces
from rtbmi.methods.numerics.random_streams import Randomness, Stream, generator, randomness_for
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.study import Method

# Resampling is of use only if at most 5% fail. Were that so, half of 20 would fail once in a hundred million times.
FIRST_FEW, HOPELESS = 20, 0.5


@dataclass(frozen=True)
class Replicates:
    estimates: Floats  # (Q, R), NaN in a resample that cannot be fitted
    noise: Floats  # (Q, R) each estimate's squared Monte Carlo error
    slopes: Floats  # (C, A, R) for tipping points; C is 0 unless they are asked for

    def select(self, resamples: Flags) -> "Replicates":
        return Replicates(self.estimates[:, resamples], self.noise[:, resamples], self.slopes[..., resamples])


def joined_replicates(parts: Sequence[Replicates]) -> Replicates:
    return Replicates(
        estimates=np.hstack([part.estimates for part in parts]),
        noise=np.hstack([part.noise for part in parts]),
        slopes=np.concatenate([part.slopes for part in parts], axis=-1),
    )


def nonlinear_keys(method: Method) -> list[str]:
    """The settings that make the estimate other than linear in the draws."""
    keys = [key for key in ("bounds", "pmm_donors") if getattr(method, key)]
    keys += [estimator.key for estimator in estimators_of(method) if not estimator.is_linear(method)]
    keys += [f'strategy "{name}"' for name in method.strategies if not STRATEGIES[name].linear]
    return keys


def drawn_per_resample(method: Method, inference: str) -> int:
    """0 where conditional means will do: the estimate is linear in the draws, so their mean is known."""
    if inference == "jackknife":
        return 0
    if method.bootstrap_imputations:
        return method.bootstrap_imputations
    return method.drawn if nonlinear_keys(method) else 0


def chunks(plan: Plan, inference: str) -> list[range]:
    resamples = plan.method.resamples if inference == "bootstrap" else len(plan.trial.arm)
    return pieces(resamples, CHUNK)


def resample_all(plan: Plan, inference: str) -> list[Replicates]:
    return [resample_chunk(plan, inference, chunk, bool(plan.method.tipping)) for chunk in chunks(plan, inference)]


def resample_chunk(plan: Plan, inference: str, chunk: range, tipping: bool) -> Replicates:
    """Where EM would spend minutes on failing, only the chunk's first few resamples are tried and returned."""
    may_fail = any(few_have_every_visit(sample) and not sample.ridge for sample in plan.samples.values())
    if may_fail and len(chunk) > FIRST_FEW:
        first = _resample(plan, inference, chunk[:FIRST_FEW], tipping)
        share_failed = (~fitted(plan, first.estimates)).mean()
        if share_failed >= HOPELESS:
            return first
    return _resample(plan, inference, chunk, tipping)


def _resample(plan: Plan, inference: str, chunk: range, tipping: bool) -> Replicates:
    drawn, seed = drawn_per_resample(plan.method, inference), plan.method.seed
    choosing_subjects = generator(seed, Stream.RESAMPLES, chunk.start)
    imputing = randomness_for(drawn, seed, Stream.RESAMPLE_IMPUTATION, chunk.start)

    # Resamples go in batches, and a batch's imputations in blocks, so that no array outgrows BATCH.
    fit_sizes = [sample.fit_size for sample in plan.samples.values()]
    numbers_per_resample = max(plan.ancova_design.matrix.size, plan.imputed_size * drawn, *fit_sizes)
    blocks = pieces(imputing.imputations, BATCH // plan.imputed_size)

    parts = []
    for batch in pieces(len(chunk), BATCH // numbers_per_resample):
        if inference == "bootstrap":
            weights = bootstrap_weights(plan.trial.arm, len(batch), choosing_subjects)
        else:
            weights = jackknife_weights(len(plan.trial.arm), chunk[batch.start : batch.stop])
        by_block = [analyse_resamples(plan, weights, Randomness(imputing.rng, len(block))) for block in blocks]
        by_imputation = np.concatenate(by_block, axis=-1)  # (Q, R, M)
        parts.append(
            Replicates(
                estimates=by_imputation.mean(axis=-1),
                noise=between_variance(by_imputation) / imputing.imputations,
                slopes=delta_slopes(plan, weights) if tipping else np.empty((0, 0, len(batch))),
            )
        )
    return joined_replicates(parts)


def analyse_resamples(plan: Plan, weights: Floats, random: Randomness) -> Floats:
    """(Q, R, M), from weights (n, R)."""
    resamples = weights.shape[1]
    fits = {
        model: fit_resamples(sample.design, sample.values, weights[plan.rows_of(model)], random, sample.ridge)
        for model, sample in plan.samples.items()
    }
    models = by_arm(plan, fits)
    mar = [complete_arm(arm, models.get(arm.key), resamples, random) for arm in plan.imputed_arms]
    completed = follow_strategies(plan, models, mar, weights, random)
    return estimate_in_resamples(plan, plan.completed_data(completed, weights))


def fitted(plan: Plan, estimates: Floats) -> Flags:
    """Which resamples could be fitted, from their estimates (Q, R). An odds ratio may fail by itself."""
    if plan.subgroup:  # and so may a small level
        return np.asarray(np.isfinite(estimates).any(axis=0))
    is_essential = np.array([not quantity.measure.may_not_exist for quantity in plan.quantities])
    return np.asarray(np.isfinite(estimates[is_essential]).all(axis=0))
