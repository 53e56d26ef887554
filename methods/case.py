"""What a strategy may know about an arm. Every array broadcasts to (K, n, R, M)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.chance import Chance
from rtbmi.methods.linalg import combine
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Method


@dataclass(frozen=True)
class Case:
    trial: Trial
    method: Method
    arm: Arm
    mar: Floats  # the arm's incomplete subjects, completed under MAR
    weights: Floats  # (subjects in the trial, R)
    chance: Chance

    def _arm_mean(self, incomplete: Floats, complete: Floats) -> Floats:
        """Over the whole arm, from (K, n, R, M) for its incomplete subjects and (n, K) for the others."""
        weights, n = self.weights[self.arm.rows], self.arm.incomplete
        total = np.einsum("nr,knrm->krm", weights[:n], incomplete) + combine(complete.T, weights[n:, :, None])
        return np.asarray(total / weights.sum(axis=0)[:, None])[:, None]

    @cached_property
    def mar_mean(self) -> Floats:
        """μ̂: the arm's mean at each visit, in each MAR-completed dataset."""
        return self._arm_mean(self.mar, self.arm.outcome[self.arm.incomplete :])

    @cached_property
    def target_weights(self) -> Floats:
        """The weights of the subjects whose baseline is returned to, and 0 for the others."""
        if self.method.return_to == "pooled":
            return self.weights
        return np.asarray(self.weights * (self.trial.arm == self.arm.number)[:, None])

    @cached_property
    def baseline_mean(self) -> Floats:
        """X̄."""
        return np.asarray(self.trial.baseline @ self.target_weights / self.target_weights.sum(axis=0))[:, None]
