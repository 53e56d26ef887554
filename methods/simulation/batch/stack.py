"""Trials of one design, stacked arm by arm, with their random streams side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.numerics.random_streams import NO_DRAWS, Randomness, Stream, generator
from rtbmi.methods.trial import Floats, Ints, Trial


@dataclass(frozen=True)
class StackedArm:
    """As in an `Arm`, each trial's subjects are in order of dropout.

    The first h are its head, where h is the most that any of the trials has to impute. So all heads have one shape.
    """

    number: int
    rows: Ints  # (T, n) positions in each trial
    baseline: Floats  # (T, n)
    outcome: Floats  # (T, n, K)
    incomplete: Ints  # (T,)

    @property
    def head(self) -> int:
        return int(self.incomplete.max())

    @property
    def design(self) -> Floats:
        """Of the imputation model: (T, n, 2)."""
        return np.stack([np.ones_like(self.baseline), self.baseline], axis=-1)

    def own(self, weights: Floats) -> Floats:
        """(T, n, R), from those of each whole trial."""
        return weights[np.arange(len(weights))[:, None], self.rows]


def stack_arms(trials: Sequence[Trial]) -> list[StackedArm]:
    baseline, outcome = np.array([each.baseline for each in trials]), np.array([each.outcome for each in trials])
    visits_attended = (~np.isnan(outcome)).sum(axis=2)
    each_trial, arms = np.arange(len(trials))[:, None], []
    for number in range(len(trials[0].arms)):
        in_arm = np.flatnonzero(trials[0].arm == number)
        rows = in_arm[np.argsort(visits_attended[:, in_arm], axis=1, kind="stable")]
        incomplete = np.isnan(outcome[:, in_arm, -1]).sum(axis=1)
        arms.append(StackedArm(number, rows, baseline[each_trial, rows], outcome[each_trial, rows], incomplete))
    return arms


def cross_products_in_each(columns: Floats, weights: Floats) -> Floats:
    """X'WX for each trial and vector of weights: (T, n, p) and (T, n, R) to (p, p, T × R)."""
    trials, n, p = columns.shape
    by_column = columns.swapaxes(1, 2)  # (T, p, n)
    if weights.shape[2] == 1:
        products = by_column @ (columns * weights)
    else:
        products = (by_column[:, :, None] * by_column[:, None]).reshape(trials, p * p, n) @ weights
    return products.reshape(trials, p, p, -1).transpose(1, 2, 0, 3).reshape(p, p, -1)


@dataclass(frozen=True)
class SideBySide(Randomness):
    """Each trial draws from its own stream just what it would draw alone. The trials take the axis of resamples."""

    of_trial: tuple[Randomness, ...] = ()

    @property
    def draws(self) -> bool:
        return True

    def normal(self, *shape: int) -> Floats:
        return np.concatenate([own.normal(*shape[:-1], 1) for own in self.of_trial], axis=-2)

    def chi_square(self, df: Floats) -> Floats:
        return np.concatenate([own.chi_square(df[:, t, None]) for t, own in enumerate(self.of_trial)], axis=-2)


def side_by_side(imputations: int, seeds: Sequence[int], stream: Stream, *position: int) -> Randomness:
    """As `randomness_for`, with a seed for each trial."""
    if not imputations:
        return NO_DRAWS
    of_trial = tuple(Randomness(generator(seed, stream, *position), imputations) for seed in seeds)
    return SideBySide(None, imputations, of_trial)


def of_trial(random: Randomness, t: int) -> Randomness:
    return random.of_trial[t] if isinstance(random, SideBySide) else random
