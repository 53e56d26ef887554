"""Score intervals and tests for proportions, and for weighted sums of them such as a difference.

A value θ of Σ cᵢpᵢ is tested by z = (θ̂ − θ)/√V, with V = Σ cᵢ² p̃ᵢ(1 − p̃ᵢ)/nᵢ. The p̃ᵢ are the likeliest proportions
that give θ, and the interval holds each θ that is not rejected. For one arm that is Wilson's (1927) interval. For a
difference, with V times N/(N − 1), it is Miettinen and Nurminen's (1985).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Flags, Floats

MOST_SKEWNESS = 1.0  # that of a count whose mean is 1. Beyond it the expansion behind the correction does not hold


@dataclass(frozen=True)
class Proportions:
    """Q weighted sums over A arms."""

    p: Floats  # (Q, A) the estimates
    n: Floats  # (Q, A) the arms' sizes, or their effective sizes
    c: Floats  # (Q, A) the weights
    corrects_skewness: Flags  # (Q,)

    def limits(self, quantile: Floats) -> tuple[Floats, Floats]:
        """The θ at which z is `quantile` (Q,), and that at which it is minus that."""
        target = np.array([quantile, -quantile])
        lower, upper = self._theta(_solve(self._z, target))
        return lower, upper

    def z_at_zero(self) -> Floats:
        return self._z(_solve(lambda multiplier: -self._theta(multiplier), np.zeros(len(self.p))))

    def _likeliest(self, multiplier: Floats) -> Floats:
        """p̃, for a Lagrange multiplier λ: the root in [0, 1] of n(p̂ − p̃) = λc·p̃(1 − p̃). A greater λ lowers θ."""
        k = multiplier[..., None] * self.c / self.n
        # By symmetry it is found for |k|, where this form of the quadratic's root does not cancel.
        p, size = np.where(k < 0, 1 - self.p, self.p), np.abs(k)
        root = 2 * p / (1 + size + np.sqrt((1 - size) ** 2 + 4 * size * (1 - p)))
        return np.asarray(np.where(k < 0, 1 - root, root).clip(0, 1))

    def _theta(self, multiplier: Floats) -> Floats:
        return np.asarray((self.c * self._likeliest(multiplier)).sum(axis=-1))

    def _z(self, multiplier: Floats) -> Floats:
        p, n, c = self._likeliest(multiplier), self.n, self.c
        variance = (c**2 * p * (1 - p) / n).sum(axis=-1)
        in_comparison = (n * (c != 0)).sum(axis=-1)  # N
        unbiased = np.where((c != 0).sum(axis=-1) > 1, in_comparison / np.maximum(in_comparison - 1, 1), 1)
        z = multiplier * np.sqrt(variance / unbiased)  # since θ̂ − θ = λV

        # Gart and Nam's (1988) correction, z − γ(z² − 1)/6. The cubic term keeps it rising in z (Hall, 1992).
        third_moment = (c**3 * p * (1 - p) * (1 - 2 * p) / n**2).sum(axis=-1)
        skewness = third_moment / np.where(variance > 1e-12, variance, np.inf) ** 1.5
        a = self.corrects_skewness * skewness.clip(-MOST_SKEWNESS, MOST_SKEWNESS) / 6
        return np.asarray(z - a * (z**2 - 1) + a**2 * z**3 / 3)


def _solve(rising: Callable[[Floats], Floats], target: Floats) -> Floats:
    """The λ at which a rising function meets its target, by bisection of arsinh λ."""
    low, high = np.full(target.shape, -25.0), np.full(target.shape, 25.0)
    for _ in range(52):
        middle = (low + high) / 2
        is_short = rising(np.sinh(middle)) < target
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(np.sinh((low + high) / 2))
