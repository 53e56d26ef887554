"""From a stacked arm to its completed head, (K, T, h, R, M): the fit, MAR and the strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from rtbmi.methods.imputation.missing_values import impute_under_mar
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, regress
from rtbmi.methods.imputation.standardise import standardise
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.random_streams import Randomness, Stream
from rtbmi.methods.plan import Plan
from rtbmi.methods.simulation.batch.scope import LEAST_LEFT, left_of
from rtbmi.methods.simulation.batch.stack import StackedArm, cross_products_in_each, of_trial, side_by_side
from rtbmi.methods.strategies.arm_data import ArmData, ObservedChange
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats, zero_filled
from rtbmi.schemas.study import Method


def complete_heads(
    plan: Plan, arms: Sequence[StackedArm], weights: Sequence[Floats], imputations: int, seeds: Sequence[int]
) -> list[Floats]:
    """From each arm's weights (T, n, R). For 0 imputations, by conditional means. NaN where a fit is near singular."""
    strategy = STRATEGIES[plan.method.strategy]
    noise = side_by_side(0 if strategy.uses_mar else imputations, seeds, Stream.STRATEGY, 0)
    heads = []
    for arm, own_weights in zip(arms, weights, strict=True):
        known = arm.outcome[:, : arm.head, plan.first_visit :].transpose(2, 0, 1)[..., None, None]
        y = np.empty((*known.shape[:3], own_weights.shape[2], imputations or 1))
        y[:] = known
        if strategy.uses_mar:
            fit = _fit(arm, own_weights, side_by_side(imputations, seeds, Stream.PARAMETERS, arm.number))
            _impute_under_mar(y, arm, fit, side_by_side(imputations, seeds, Stream.IMPUTATION, arm.number, 0))
        targets = [arm.number] if plan.method.returns_to_own_arm else range(len(arms))
        data = StackedArmData(plan.method, arm, y, own_weights, [(arms[a], weights[a]) for a in targets], noise)
        np.copyto(y, strategy.impute(cast(ArmData, data)), where=np.isnan(known))
        heads.append(y)
    return heads


def _fit(arm: StackedArm, weights: Floats, random: Randomness) -> Parameters:
    """As `fit_resamples`. One centre and scale serve all the trials, since they only keep digits."""
    trials, n, visits = arm.outcome.shape
    data = standardise(Design(arm.design.reshape(trials * n, -1), 1, ()), arm.outcome.reshape(trials * n, visits))
    z = np.column_stack([data.design.matrix, zero_filled(data.values)]).reshape(trials, n, -1)
    q = z.shape[2]
    p = q - visits

    products = np.zeros((q, q, visits, trials * weights.shape[2], 1))
    for v in range(visits):
        used = p + v + 1  # the columns of z up to that visit
        is_followed = ~np.isnan(arm.outcome[:, :, v, None])
        products[:used, :used, v, :, 0] = cross_products_in_each(z[:, :, :used] * is_followed, weights)
    followed = products[0, 0]  # the intercept's sum of squares
    fit = regress(products, Sums(products, followed, df=followed - p - np.arange(visits)[:, None, None]), random)
    fit.beta[:, :, (fit.sigma**2 < LEAST_LEFT).any(axis=0)] = np.nan
    return data.restore(fit)


def _impute_under_mar(y: Floats, arm: StackedArm, fit: Parameters, random: Randomness) -> None:
    """In place. Trial by trial, since each has its own dropouts at each visit, and its draws outweigh the calls."""
    analysed, _, _, resamples, _ = y.shape
    design = arm.design
    for t, n in enumerate(arm.incomplete):
        own = slice(t * resamples, (t + 1) * resamples)
        model = Parameters(fit.beta[:, :, own], fit.gamma[:, :, own], fit.sigma[:, own])
        if n:
            y[:, t, :n] = impute_under_mar(arm.outcome[t, :n], design[t, :n], model, of_trial(random, t))[-analysed:]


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
        if not self.random.draws:
            return np.zeros(1)
        z = np.zeros(self.mar.shape)
        for t, n in enumerate(self.arm.incomplete):
            z[:, t, :n] = of_trial(self.random, t).normal(len(z), n, 1)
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
