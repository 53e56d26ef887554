"""Trials of one design, stacked arm by arm, with their random streams side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rtbmi.methods.inference.bootstrap import bootstrap_weights
from rtbmi.methods.inference.jackknife import jackknife_weights
from rtbmi.methods.numerics.random_streams import NO_DRAWS, Randomness, Stream, generator, randomness_for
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

    @cached_property
    def head(self) -> int:
        return int(self.incomplete.max())

    @cached_property
    def columns(self) -> Floats:
        """Those of the imputation model, z = (x, y): (T, n, q)."""
        return np.dstack([np.ones_like(self.baseline), self.baseline, self.outcome])


@dataclass(frozen=True)
class Stack:
    """It serves every analysis that is on the same scale."""

    trials: Sequence[Trial]  # on the models' scale
    seeds: Sequence[int]
    _weights: dict[tuple[str, range], list[Floats]] = field(default_factory=dict)

    @cached_property
    def arms(self) -> list[StackedArm]:
        baseline = np.array([trial.baseline for trial in self.trials])
        outcome = np.array([trial.outcome for trial in self.trials])
        visits_attended = np.isfinite(outcome).sum(axis=2)
        each_trial, arms = np.arange(len(self.trials))[:, None], []
        for number in range(len(self.trials[0].arms)):
            in_arm = np.flatnonzero(self.trials[0].arm == number)
            rows = in_arm[np.argsort(visits_attended[:, in_arm], axis=1, kind="stable")]
            incomplete = np.isnan(outcome[:, in_arm, -1]).sum(axis=1)
            arms.append(StackedArm(number, rows, baseline[each_trial, rows], outcome[each_trial, rows], incomplete))
        return arms

    def weights(self, inference: str, chunk: range) -> list[Floats]:
        """Each arm's in a chunk of resamples: (T, n, R). The latest are kept, since analyses often have the same."""
        if (inference, chunk) not in self._weights:
            self._weights.clear()
            by_arm = [np.empty((*arm.rows.shape, len(chunk))) for arm in self.arms]
            for t, (trial, seed) in enumerate(zip(self.trials, self.seeds, strict=True)):
                if inference == "bootstrap":
                    weights = bootstrap_weights(trial.arm, len(chunk), generator(seed, Stream.RESAMPLES, chunk.start))
                else:
                    weights = jackknife_weights(trial.arm, chunk)
                for arm, own in zip(self.arms, by_arm, strict=True):
                    own[t] = weights[arm.rows[t]]
            self._weights[inference, chunk] = by_arm
        return self._weights[inference, chunk]

    def randomness(self, imputations: int, stream: Stream, *position: int) -> Randomness:
        """As `randomness_for`, with each trial's seed."""
        if not imputations:
            return NO_DRAWS
        of_trial = tuple(randomness_for(imputations, seed, stream, *position) for seed in self.seeds)
        return SideBySide(None, imputations, of_trial)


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


def of_each_trial(random: Randomness) -> tuple[Randomness, ...]:
    """For draws whose number differs from trial to trial. There are none for conditional means."""
    return random.of_trial if isinstance(random, SideBySide) else ()
