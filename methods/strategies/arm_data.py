"""What a strategy may know about an arm. Every array broadcasts to (K, n, R, M)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.imputation.missing_values import Parameters
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.methods.trial import Flags, Floats, Trial, zero_filled
from rtbmi.schemas.study import Method


@dataclass(frozen=True)
class Case:
    trial: Trial
    method: Method
    arm: Arm
    reference: Arm
    models: Mapping[int, Parameters]  # by arm, for those that have one
    cells: Flags  # (K, n) that the strategy is to impute, at every visit
    mar: Floats  # the arm's incomplete subjects, completed under MAR, at the analysed visits: the last K
    weights: Floats  # (subjects in the trial, R)
    chance: Chance

    @property
    def baseline(self) -> Floats:
        """X."""
        return self.arm.baseline[: self.arm.incomplete, None, None]

    @property
    def _complete(self) -> Floats:
        return self.arm.outcome[self.arm.incomplete :, -len(self.mar) :]

    @property
    def design(self) -> Floats:
        return self.arm.design.matrix[: self.arm.incomplete]

    @property
    def both_models(self) -> tuple[Parameters, Parameters]:
        """The arm's own, and the reference's."""
        return self.models[self.arm.number], self.models[self.reference.number]

    def from_regression(self, donors: Arm, values: Floats) -> Floats:
        """Imputed from the regression of `values` (NaN for those who give none) on baseline and covariates."""
        fit = fit_resamples(donors.design, values[:, None], self.weights[donors.rows], self.chance)
        imputed: Floats = fit.offset(self.design)[0] + fit.sigma[0] * self.chance.normal(*self.mar.shape[1:-1])
        return imputed

    def noise(self) -> Floats:
        return self.chance.normal(*self.mar.shape[:-1])

    @cached_property
    def _arm_weights(self) -> Floats:
        return self.weights[self.arm.rows]

    def _arm_sum(self, incomplete: Floats, complete: Floats) -> Floats:
        """Over the whole arm, from (K, n, R, M) for its incomplete subjects and (n, K) for the others."""
        weights, n = self._arm_weights[:, :, None], self.arm.incomplete
        total = np.einsum("nr,knrm->krm", weights[:n, :, 0], incomplete) + combine(complete.T, weights[n:])
        return np.asarray(total)[:, None]

    @cached_property
    def mar_mean(self) -> Floats:
        """μ̂: the arm's mean at each visit, in each MAR-completed dataset."""
        total = self._arm_sum(self.mar, self._complete)
        return np.asarray(total / self._arm_weights.sum(axis=0)[:, None])

    @cached_property
    def mar_sd(self) -> Floats:
        """Sy."""
        n, centre = self._arm_weights.sum(axis=0)[:, None], self.arm.baseline.mean()
        squares = self._arm_sum((self.mar - centre) ** 2, (self._complete - centre) ** 2)
        deviations = squares - n * (self.mar_mean - centre) ** 2
        return np.asarray(np.sqrt(np.where(deviations > 1e-12 * squares, deviations, np.nan) / (n - 1)))

    @cached_property
    def target_weights(self) -> Floats:
        """The weights of the subjects whose baseline is returned to, and 0 for the others."""
        if self.method.returns_to_own_arm:
            return np.asarray(self.weights * (self.trial.arm == self.arm.number)[:, None])
        return self.weights

    @cached_property
    def baseline_mean(self) -> Floats:
        """X̄."""
        return np.asarray(self.trial.baseline @ self.target_weights / self.target_weights.sum(axis=0))[:, None]

    @cached_property
    def baseline_sd(self) -> Floats:
        """Sx."""
        squares = (self.target_weights * (self.trial.baseline[:, None] - self.baseline_mean.T) ** 2).sum(axis=0)
        return np.asarray(np.sqrt(squares / (self.target_weights.sum(axis=0) - 1)))[:, None]

    def observed_change(self, visits: slice) -> tuple[Floats, Floats, Floats]:
        """The arm's observed changes at these visits: their number, mean and mean square. NaN if fewer than two."""
        change = self.arm.outcome[:, visits] - self.arm.baseline[:, None]
        seen, known = ~np.isnan(change), zero_filled(change)
        n, total, squares = ((values.T @ self._arm_weights)[:, None, :, None] for values in (seen, known, known**2))
        n = np.where(n > 1, n, np.nan)
        return n, total / n, squares / n
