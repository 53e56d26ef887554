"""Score intervals and tests serve for proportions, and for weighted sums of them such as a difference.

A value θ of Σₐ cₐpₐ is tested by the statistic below, and the interval holds each θ that is not rejected.

    Z(θ) = (θ̂ − θ) / √(κṼ),    Ṽ = Σₐ cₐ² p̃ₐ(1 − p̃ₐ) / nₐ

The p̃ₐ are the likeliest proportions that give θ. For one arm κ = 1, which gives Wilson's (1927) interval. For a
comparison of N subjects κ = N / (N − 1), which gives Miettinen and Nurminen's (1985). The code searches over the
Lagrange multiplier λ of the constraint, and not over θ. See docs/specification.md, "Score intervals".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Flags, Floats

MOST_SKEWNESS = 1.0  # that of a count whose mean is 1. Beyond it the expansion behind the correction does not hold


@dataclass(frozen=True)
class Proportions:
    """This holds Q weighted sums of the proportions of A arms."""

    p: Floats  # (Q, A) the estimates, p̂
    n: Floats  # (Q, A) the arms' sizes, or their effective sizes
    c: Floats  # (Q, A) the weights
    corrects_skewness: Flags  # (Q,)

    def limits(self, quantile: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper limits, which are the θ at which Z is `quantile` (Q,) and minus that."""
        target = np.array([quantile, -quantile])
        lower, upper = self._theta(_solve(self._z, target))
        return lower, upper

    def z_at_zero(self) -> Floats:
        """Return Z(0), the statistic that tests whether each weighted sum is 0."""
        return self._z(_solve(lambda multiplier: -self._theta(multiplier), np.zeros(len(self.p))))

    def _likeliest(self, multiplier: Floats) -> Floats:
        """Return p̃ at the multiplier λ, which is the root in [0, 1] of n(p̂ − p̃) = λc·p̃(1 − p̃)."""
        k = multiplier[..., None] * self.c / self.n
        # By symmetry it is found for |k|, where this form of the quadratic's root does not cancel.
        p, size = np.where(k < 0, 1 - self.p, self.p), np.abs(k)
        root = 2 * p / (1 + size + np.sqrt((1 - size) ** 2 + 4 * size * (1 - p)))
        return np.asarray(np.where(k < 0, 1 - root, root).clip(0, 1))

    def _theta(self, multiplier: Floats) -> Floats:
        """Return θ = Σₐ cₐp̃ₐ at the multiplier λ. A greater λ gives a lower θ."""
        return np.asarray((self.c * self._likeliest(multiplier)).sum(axis=-1))

    def _z(self, multiplier: Floats) -> Floats:
        """Return Z at the multiplier λ, or Z − γ(Z² − 1)/6 + γ²Z³/108 where `corrects_skewness` is true.

        The skewness is γ = Σₐ [cₐ³ p̃ₐ(1 − p̃ₐ)(1 − 2p̃ₐ) / nₐ²] / Ṽ^1.5. The correction is Gart and Nam's (1988), and its
        cubic term keeps it rising in Z (Hall 1992).
        """
        p, n, c = self._likeliest(multiplier), self.n, self.c
        variance = (c**2 * p * (1 - p) / n).sum(axis=-1)  # Ṽ
        in_comparison = (n * (c != 0)).sum(axis=-1)  # N
        kappa = np.where((c != 0).sum(axis=-1) > 1, in_comparison / np.maximum(in_comparison - 1, 1), 1)
        z = multiplier * np.sqrt(variance / kappa)  # since θ̂ − θ = λṼ

        third_moment = (c**3 * p * (1 - p) * (1 - 2 * p) / n**2).sum(axis=-1)
        skewness = third_moment / np.where(variance > 1e-12, variance, np.inf) ** 1.5
        a = self.corrects_skewness * skewness.clip(-MOST_SKEWNESS, MOST_SKEWNESS) / 6  # γ/6
        return np.asarray(z - a * (z**2 - 1) + a**2 * z**3 / 3)


def _solve(rising: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Return the λ at which a rising function meets its target, by bisection of arsinh λ."""
    low, high = np.full(target.shape, -25.0), np.full(target.shape, 25.0)
    for _ in range(52):
        middle = (low + high) / 2
        is_short = rising(np.sinh(middle)) < target
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(np.sinh((low + high) / 2))
