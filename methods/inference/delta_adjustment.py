"""δ is added to the imputed responses, at the endpoint, on one side of a comparison or on both.

The ANCOVA is linear in δ, so a comparison is linear in it and its variance is quadratic. Its value at any δ follows
from a few coefficients and no further imputation. δ is (G, 2) for G pairs: the arm's, then the reference's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.analyse import ByImputation
from rtbmi.methods.estimators.ancova.model import Ancova, covariances, set_up
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.resamples import variance_from_quartiles
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats

PooledAt = Callable[[Floats], Pooled]  # from δ


@dataclass(frozen=True)
class Shifted:
    """A difference or contrast at the endpoint, and whom each δ is added to."""

    q: int  # where it stands among the Q quantities
    c: int  # and among the C contrasts
    arms: Floats  # (A, 2): 1 where the arm gets that δ


@dataclass(frozen=True)
class AdjustedDifference:
    """A difference or contrast under one inference, as a function of δ."""

    unadjusted: float
    slope: Floats  # (2,)
    pooled: PooledAt

    def estimate(self, delta: Floats) -> Floats:
        return self.unadjusted + delta @ self.slope


def delta_slopes(plan: Plan, weights: Floats) -> Floats:
    """How each of the ANCOVA's contrasts moves with each arm's δ: (C, A, R).

    δ adds δ·d to y, where d marks the arm's imputed endpoints. So the slope is c'(X'WX)⁻¹X'Wd.
    """
    model = _ancova(plan, weights)
    x = model.design.matrix
    xd = np.stack([(x * d[:, None]).T @ weights for d in _imputed_endpoints(plan).T], axis=1)  # (p, A, R)
    return np.asarray(np.einsum("pcr,par->car", model.solved, xd))


def adjusted_difference(
    plan: Plan, shifted: Shifted, by_imputation: ByImputation, pooled: PooledAt
) -> AdjustedDifference:
    slopes = delta_slopes(plan, np.ones((len(plan.trial.arm), 1))).squeeze(axis=2)  # (C, A)
    return AdjustedDifference(by_imputation.estimate[shifted.q].mean(), slopes[shifted.c] @ shifted.arms, pooled)


def by_rubins_rules(plan: Plan, shifted: Shifted, by_imputation: ByImputation, response_mean: Floats) -> PooledAt:
    """δ leaves the variance between imputations alone. That within them moves with the mean response (n,)."""
    model = _ancova(plan, np.ones((len(plan.trial.arm), 1)))
    columns = np.column_stack([response_mean, _imputed_endpoints(plan) @ shifted.arms])  # y and each d: (n, 3)
    first, second = np.indices((3, 3)).reshape(2, -1)
    form = covariances(model, columns[:, first], columns[:, second])[shifted.c].reshape(3, 3)

    imputations = by_imputation.estimate.shape[1]
    within = by_imputation.variance[shifted.q].mean()
    between = between_variance(by_imputation.estimate[shifted.q])
    return lambda delta: pool_rubin(within + _added_variance(form, delta), between, imputations, model.df)


def by_resampling(shifted: Shifted, inference: str, pooled: Pooled, estimates: Floats, slopes: Floats) -> PooledAt:
    """From each resample's `estimates` (Q, R) and `slopes` (C, A, R). There, the difference is (1, δ) times these."""
    q = shifted.q
    form = np.cov(np.vstack([estimates[q], shifted.arms.T @ slopes[shifted.c]]))
    if inference == "jackknife":
        n = estimates.shape[1]
        form = form * ((n - 1) ** 2 / n)

    def pooled_at(delta: Floats) -> Pooled:
        variance = pooled.se[q] ** 2 + _added_variance(form, delta)
        return Pooled(np.sqrt(variance), pooled.df[[q]], pooled.expanded)

    return pooled_at


def by_quartiles(shifted: Shifted, pooled: Pooled, estimates: Floats, slopes: Floats) -> PooledAt:
    """Pools under `interval = "robust-t"`, whose variance is not quadratic in δ, by shifting the resamples."""
    q, own_slopes = shifted.q, shifted.arms.T @ slopes[shifted.c]  # (2, R)
    monte_carlo_terms = pooled.se[q] ** 2 - variance_from_quartiles(estimates[q])

    def pooled_at(delta: Floats) -> Pooled:
        parts = (delta[piece.start : piece.stop] for piece in pieces(len(delta), BATCH // estimates.shape[1]))
        variance = np.concatenate([variance_from_quartiles(estimates[q] + part @ own_slopes) for part in parts])
        return Pooled(np.sqrt((variance + monte_carlo_terms).clip(min=0)), pooled.df[[q]])

    return pooled_at


def _added_variance(form: Floats, delta: Floats) -> Floats:
    """The variance is (1, δ) form (1, δ)', with `form` (3, 3). This is what δ adds to it: (G,)."""
    estimate_with_slopes, among_slopes = form[0, 1:], form[1:, 1:]
    linear = 2 * delta @ estimate_with_slopes
    quadratic = ((delta @ among_slopes) * delta).sum(axis=1)
    return np.asarray(linear + quadratic)


def _imputed_endpoints(plan: Plan) -> Floats:
    """d: an indicator of each arm's imputed endpoints, (n, A)."""
    in_arm = plan.design.matrix[:, : len(plan.arms)]
    return np.asarray(in_arm * plan.delta_endpoints[:, None])


def _ancova(plan: Plan, weights: Floats) -> Ancova:
    return set_up(plan.trial, plan.method, plan.design, None, weights)
