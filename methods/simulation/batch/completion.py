"""From a stacked arm to its completed head, (K, T, h, R, M): the fit, MAR and the strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, regress
from rtbmi.methods.imputation.standardise import standardise
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.random_streams import NO_DRAWS, Randomness, Stream
from rtbmi.methods.plan import Plan
from rtbmi.methods.simulation.batch.scope import LEAST_LEFT, left_of
from rtbmi.methods.simulation.batch.stack import Stack, StackedArm, cross_products_in_each, of_each_trial
from rtbmi.methods.strategies.arm_data import ArmData, ObservedChange
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats, zero_filled
from rtbmi.schemas.study import Method


def complete_heads(plan: Plan, stack: Stack, weights: Sequence[Floats], imputations: int) -> list[Floats]:
    """From each arm's weights (T, n, R). For 0 imputations, by conditional means. NaN where a fit is near singular."""
    method, strategy = plan.method, STRATEGIES[plan.method.strategy]
    noise = NO_DRAWS if strategy.uses_mar else stack.randomness(imputations, Stream.STRATEGY, 0)
    weighted_arms, heads = list(zip(stack.arms, weights, strict=True)), []
    for arm, own_weights in weighted_arms:
        known = arm.outcome[:, : arm.head, plan.first_visit :].transpose(2, 0, 1)[..., None, None]  # (K, T, h, 1, 1)
        shape = (*known.shape[:3], own_weights.shape[2], imputations or 1)
        if strategy.uses_mar:
            fit = _fit(arm, own_weights, stack.randomness(imputations, Stream.PARAMETERS, arm.number))
            drawn = _under_mar(arm, fit, stack.randomness(imputations, Stream.IMPUTATION, arm.number, 0))
            mar = drawn[plan.first_visit :].reshape(shape)
            mar += zero_filled(known)
        else:
            mar = np.broadcast_to(known, shape)
        targets = [(arm, own_weights)] if method.returns_to_own_arm else weighted_arms
        imputed = strategy.impute(cast(ArmData, StackedArmData(method, arm, mar, own_weights, targets, noise)))
        y = imputed if imputed.shape == shape else np.broadcast_to(imputed, shape).copy()
        is_observed = np.isfinite(known[..., 0, 0])
        y[is_observed] = known[is_observed]
        heads.append(y)
    return heads


def _fit(arm: StackedArm, weights: Floats, random: Randomness) -> Parameters:
    """As `fit_resamples`. The first trial's centre and scale serve all, since they are only to keep digits."""
    trials, _, visits = arm.outcome.shape
    z = arm.columns
    q = z.shape[2]
    p = q - visits
    first = standardise(Design(z[0, :, :p], intercepts=1, levels=()), z[0, :, p:])
    z = zero_filled((z - first.centre) / first.scale)

    products = np.zeros((q, q, visits, trials * weights.shape[2], 1))
    for v in range(visits):
        used = p + v + 1  # the columns of z up to that visit
        is_followed = ~np.isnan(arm.outcome[:, :, v, None])
        products[:used, :used, v, :, 0] = cross_products_in_each(z[:, :, :used] * is_followed, weights)
    followed = products[0, 0]  # the intercept's sum of squares
    fit = regress(products, Sums(products, followed, df=followed - p - np.arange(visits)[:, None, None]), random)
    fit.beta[:, :, (fit.sigma**2 < LEAST_LEFT).any(axis=0)] = np.nan
    return first.restore(fit)


def _under_mar(arm: StackedArm, fit: Parameters, random: Randomness) -> Floats:
    """The head's missing values, and 0 for the observed ones: (V, T, h, R × M).

    As in `fill_in`, y_v = x'β_v + Σ γ_jv y_j + σ_v z_v. The sum is taken over the observed y_j, and then the imputed.
    """
    trials, _, visits = arm.outcome.shape
    observed = zero_filled(arm.columns[:, : arm.head])  # (T, h, q)
    is_missing = np.isnan(arm.outcome[:, : arm.head])
    slopes = np.concatenate([fit.beta, fit.gamma]).reshape(observed.shape[2], visits, trials, -1)  # (q, V, T, R × M)
    gamma, sigma = slopes[-visits:], fit.sigma.reshape(visits, trials, -1)

    y, before = np.zeros((visits, trials, arm.head, slopes.shape[3])), 0
    for v, dropouts in enumerate(is_missing.sum(axis=1).T):  # they are each trial's first rows
        most = dropouts.max()
        np.matmul(observed[:, :most] * is_missing[:, :most, v, None], slopes[:, v].swapaxes(0, 1), out=y[v, :, :most])
        y[v, :, :before] += np.einsum("jtm,jtnm->tnm", gamma[:v, v], y[:v, :, :before])
        for t, own in enumerate(of_each_trial(random)):
            y[v, t, : dropouts[t]] += sigma[v, t] * own.normal(dropouts[t])
        before = most
    return y


def _arm_mean(head: Floats, rest: Floats, weights: Floats) -> Floats:
    """Over the whole arm, (K, T, 1, R, M), from its head, the others' values (T, n − h, K) and weights (T, n, R)."""
    h = head.shape[2]
    of_head = np.einsum("tnr,ktnrm->ktrm", weights[:, :h], head)
    of_rest = (rest.swapaxes(1, 2) @ weights[:, h:]).swapaxes(0, 1)[..., None]
    return np.asarray((of_head + of_rest) / weights.sum(axis=1)[..., None])[:, :, None]


@dataclass(frozen=True)
class StackedArmData:
    """The part of `ArmData` that the batched strategies read, with its names. Arrays broadcast to (K, T, h, R, M)."""

    method: Method
    arm: StackedArm
    mar: Floats
    weights: Floats  # (T, n, R)
    targets: Sequence[tuple[StackedArm, Floats]]  # the arms whose baseline is returned to, and their weights
    random: Randomness

    @property
    def analysed_visits(self) -> slice:
        return slice(-len(self.mar), None)

    @property
    def baseline(self) -> Floats:
        return self.arm.baseline[:, : self.arm.head, None, None]

    def noise(self) -> Floats:
        z = np.zeros((*self.mar.shape[:3], 1, self.random.imputations))
        for t, own in enumerate(of_each_trial(self.random)):
            n = self.arm.incomplete[t]
            z[:, t, :n] = own.normal(len(z), n, 1)
        return z

    @cached_property
    def mar_mean(self) -> Floats:
        return _arm_mean(self.mar, self._rest, self.weights)

    @property
    def mar_sd(self) -> Floats:
        n = self.weights.sum(axis=1)[:, None, :, None]
        mean_square = _arm_mean(self.mar**2, self._rest**2, self.weights)
        variance = left_of(mean_square, self.mar_mean**2)
        return np.asarray(np.sqrt(variance * n / (n - 1)))

    @cached_property
    def baseline_mean(self) -> Floats:
        return self._target_sum(1) / self._target_sum(0)

    @property
    def baseline_sd(self) -> Floats:
        n = self._target_sum(0)
        return np.asarray(np.sqrt(left_of(self._target_sum(2), n * self.baseline_mean**2) / (n - 1)))

    def observed_change(self, visits: slice) -> ObservedChange:
        def total(values: Floats) -> Floats:
            return np.asarray(values.swapaxes(1, 2) @ self.weights).swapaxes(0, 1)[:, :, None, :, None]

        change = self.arm.outcome[:, :, visits] - self.arm.baseline[:, :, None]
        n = total(np.isfinite(change).astype(float))
        n = np.where(n > 1, n, np.nan)
        known = zero_filled(change)
        return ObservedChange(n, mean=total(known) / n, mean_square=total(known**2) / n)

    @property
    def _rest(self) -> Floats:
        return self.arm.outcome[:, self.arm.head :, self.analysed_visits]

    def _target_sum(self, power: int) -> Floats:
        """Σ w Xᵖ: (T, 1, R, 1)."""
        return np.asarray(sum(arm.baseline[:, None] ** power @ weights for arm, weights in self.targets))[..., None]
