"""What a strategy is, and what it may know about an arm."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Flags, Floats, Trial, zero_filled
from rtbmi.schemas.study import Method

# --- What a strategy may know about an arm. n counts its incomplete subjects, and arrays broadcast to (K, n, R, M).


@dataclass(frozen=True)
class ObservedChange:
    """An arm's observed changes from baseline, each (K, 1, R, 1). NaN where there are fewer than two."""

    n: Floats
    mean: Floats
    mean_square: Floats


@dataclass(frozen=True)
class ArmData:
    trial: Trial
    method: Method
    arm: Arm
    reference: Arm  # the one that is copied: `borrow_from`, or else the comparisons' reference
    models: Mapping[int, Parameters]  # by arm, for those that have one
    cells: Flags  # (visits in the trial, n) that the strategy is to impute
    mar: Floats  # Y: the incomplete subjects, completed under MAR, at the analysed visits
    weights: Floats  # (subjects in the trial, R)
    random: Randomness
    higher_is_worse: bool = False

    @property
    def analysed_visits(self) -> slice:
        """The last K of the trial's."""
        return slice(-len(self.mar), None)

    @property
    def baseline(self) -> Floats:
        """X: (n, 1, 1)."""
        return self.arm.baseline[: self.arm.incomplete, None, None]

    @property
    def design(self) -> Floats:
        """(n, p)."""
        return self.arm.design.matrix[: self.arm.incomplete]

    @property
    def own_model(self) -> Parameters:
        return self.models[self.arm.number]

    @property
    def reference_model(self) -> Parameters:
        return self.models[self.reference.number]

    def noise(self) -> Floats:
        """A new standard normal for each cell."""
        return self.random.normal(*self.mar.shape[:-1])

    @cached_property
    def mar_mean(self) -> Floats:
        """μ̂: the whole arm's mean at each visit, in each MAR-completed dataset: (K, 1, R, M)."""
        return self._arm_sum(self.mar, self._of_complete_subjects) / self._arm_size

    @cached_property
    def mar_sd(self) -> Floats:
        """Sy, likewise. NaN where the values are all the same."""
        centre = self.arm.baseline.mean()  # any number near the values, so that their squares lose no digits
        about_centre = self._arm_sum((self.mar - centre) ** 2, (self._of_complete_subjects - centre) ** 2)
        about_mean = about_centre - self._arm_size * (self.mar_mean - centre) ** 2
        about_mean = np.where(about_mean > 1e-12 * about_centre, about_mean, np.nan)
        return np.asarray(np.sqrt(about_mean / (self._arm_size - 1)))

    @cached_property
    def target_weights(self) -> Floats:
        """The weights of the subjects whose baseline is returned to, and 0 for the others."""
        if not self.method.returns_to_own_arm:
            return self.weights
        in_arm = self.trial.arm == self.arm.number
        return np.asarray(self.weights * in_arm[:, None])

    @cached_property
    def baseline_mean(self) -> Floats:
        """X̄: (R, 1)."""
        total = self.trial.baseline @ self.target_weights
        return np.asarray(total / self.target_weights.sum(axis=0))[:, None]

    @cached_property
    def baseline_sd(self) -> Floats:
        """Sx: (R, 1)."""
        deviations = self.trial.baseline[:, None] - self.baseline_mean.T  # (subjects in the trial, R)
        squares = (self.target_weights * deviations**2).sum(axis=0)
        variance = squares / (self.target_weights.sum(axis=0) - 1)
        return np.asarray(np.sqrt(variance))[:, None]

    def observed_change(self, visits: slice) -> ObservedChange:
        def total(values: Floats | Flags) -> Floats:
            return np.asarray(values.T @ self._arm_weights)[:, None, :, None]

        change = self.arm.outcome[:, visits] - self.arm.baseline[:, None]
        n = total(~np.isnan(change))
        n = np.where(n > 1, n, np.nan)
        known = zero_filled(change)
        return ObservedChange(n, mean=total(known) / n, mean_square=total(known**2) / n)

    @property
    def _of_complete_subjects(self) -> Floats:
        """The outcome of the arm's other subjects: (complete, K)."""
        return self.arm.outcome[self.arm.incomplete :, self.analysed_visits]

    @cached_property
    def _arm_weights(self) -> Floats:
        return self.weights[self.arm.rows]

    @property
    def _arm_size(self) -> Floats:
        """In each resample: (R, 1)."""
        return np.asarray(self._arm_weights.sum(axis=0))[:, None]

    def _arm_sum(self, incomplete: Floats, complete: Floats) -> Floats:
        """Over the whole arm, (K, 1, R, M), from (K, n, R, M) for its incomplete subjects and (complete, K)."""
        n = self.arm.incomplete
        of_incomplete = np.einsum("nr,knrm->krm", self._arm_weights[:n], incomplete)
        of_complete = combine(complete.T, self._arm_weights[n:, :, None])
        return np.asarray(of_incomplete + of_complete)[:, None]


# --- What a strategy is: one function, its words for the report, and its traits.
#
# The function takes an arm's `ArmData`, and gives values for the arm's incomplete subjects at every visit, of a shape
# that broadcasts to (K, n, R, M). Only the cells that the strategy applies to are used.


@dataclass(frozen=True)
class Strategy:
    impute: Callable[[ArmData], Floats]
    label: str
    assumption: str  # completes "Values missing after a subject's last observed visit ..."
    uses_mar: bool = True  # if not, an arm without gaps needs no imputation model
    linear: bool = True  # in its random draws, so that conditional means give the limit of many imputations
    to_baseline: bool = False
    returns_to_mean: bool = False  # reads `return_to`
    reference_based: bool = False  # no model is fitted to its subjects' post-event values
    spares_reference: bool = False  # the reference arm, or `borrow_from`, stays MAR and lends to the others
    uses_retrieved: bool = False

    @property
    def starts_on_treatment(self) -> bool:
        """In Y − μ̂ + X̄, Y and μ̂ are what would have been had treatment gone on.

        A subject seen off treatment has already lost the effect, and a Y drawn given that would lose it twice.
        """
        return self.returns_to_mean and self.uses_mar


def strategy(label: str, assumption: str, **traits: bool) -> Callable[[Callable[[ArmData], Floats]], Strategy]:
    """Makes a `Strategy` of the function below it."""
    return lambda impute: Strategy(impute, label, assumption, **traits)
