"""δ is added to the imputed endpoints of an arm, of the reference, or of both.

The ANCOVA is linear in δ, so a difference is linear in it and its variance is quadratic. Its value at any δ follows
from a few coefficients and no further imputation. δ is (G, 2) for G pairs: the arm's, then the reference's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.analyse import ByImputation
from rtbmi.methods.estimators.ancova import DIFFERENCE, contrasts_of, set_up
from rtbmi.methods.estimators.estimator import Quantity
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.numerics.linalg import solve
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats

PooledAt = Callable[[Floats], Pooled]  # from δ


@dataclass(frozen=True)
class AdjustedDifference:
    """One arm's difference from the reference at the endpoint, under one inference, as a function of δ."""

    unadjusted: float
    slope: Floats  # (2,)
    pooled: PooledAt

    def estimate(self, delta: Floats) -> Floats:
        return self.unadjusted + delta @ self.slope


def delta_slopes(plan: Plan, weights: Floats) -> Floats:
    """How each of the ANCOVA's contrasts moves with each arm's δ: (C, A, R).

    δ adds δ·d to y, where d marks the arm's imputed endpoints. So the slope is c'(X'WX)⁻¹X'Wd.
    """
    x = plan.design.matrix
    model = set_up(plan.trial, plan.design, plan.method.lsmeans, weights)
    xd = np.stack([(x * d[:, None]).T @ weights for d in _imputed_endpoints(plan).T], axis=1)  # (p, A, R)
    return np.asarray(np.einsum("pcr,par->car", model.solved, xd))


def adjusted_difference(plan: Plan, arm: int, by_imputation: ByImputation, pooled: PooledAt) -> AdjustedDifference:
    slopes = delta_slopes(plan, np.ones((len(plan.trial.arm), 1))).squeeze(axis=2)  # (C, A)
    unadjusted = by_imputation.estimate[_quantity(plan, arm)].mean()
    return AdjustedDifference(unadjusted, slopes[_contrast(plan, arm), [arm, plan.trial.reference]], pooled)


def by_rubins_rules(plan: Plan, arm: int, by_imputation: ByImputation, endpoint_mean: Floats) -> PooledAt:
    """δ leaves the variance between imputations alone. The mean RSS moves with the mean completed endpoint (n,)."""
    trial, x = plan.trial, plan.design.matrix
    q, c = _quantity(plan, arm), _contrast(plan, arm)
    model = set_up(trial, plan.design, plan.method.lsmeans, np.ones((len(x), 1)))

    change = endpoint_mean - trial.baseline
    columns = np.column_stack([change, _imputed_endpoints(plan)[:, [arm, trial.reference]]])  # y and each d: (n, 3)
    residuals = columns - x @ solve(model.lower, x.T @ columns)
    unscaled_variance = model.contrasts[:, c].squeeze(axis=1) @ model.solved[:, c].squeeze(axis=1)  # c'(X'X)⁻¹c
    form = residuals.T @ residuals * unscaled_variance / model.df

    imputations = by_imputation.estimate.shape[1]
    within = by_imputation.variance[q].mean()
    between = between_variance(by_imputation.estimate[q])
    return lambda delta: pool_rubin(within + _added_variance(form, delta), between, imputations, model.df)


def by_resampling(plan: Plan, arm: int, inference: str, pooled: Pooled, estimates: Floats, slopes: Floats) -> PooledAt:
    """From each resample's `estimates` (Q, R) and `slopes` (C, A, R). There, the difference is (1, δ) times these."""
    q, c = _quantity(plan, arm), _contrast(plan, arm)
    form = np.cov(np.vstack([estimates[q], slopes[c, [arm, plan.trial.reference]]]))
    if inference == "jackknife":
        n = estimates.shape[1]
        form = form * ((n - 1) ** 2 / n)

    def pooled_at(delta: Floats) -> Pooled:
        variance = pooled.se[q] ** 2 + _added_variance(form, delta)
        return Pooled(np.sqrt(variance), pooled.df[[q]], pooled.expanded)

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
    return np.asarray(in_arm * np.isnan(plan.trial.outcome[:, -1:]))


def _quantity(plan: Plan, arm: int) -> int:
    """Where the arm's difference at the endpoint stands among the Q quantities."""
    return plan.quantities.index(Quantity(len(plan.trial.visits) - 1, DIFFERENCE, arm))


def _contrast(plan: Plan, arm: int) -> int:
    """And among the C contrasts."""
    return contrasts_of(plan.trial).index((DIFFERENCE, arm))
