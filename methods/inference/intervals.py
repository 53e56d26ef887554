"""Confidence intervals and p-values from a standard error, and what they allow one to conclude."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from rtbmi.methods.trial import Floats, Texts
from rtbmi.schemas.study import Method

# --- Intervals and p-values, from a standard error and its degrees of freedom.

# SciPy's functions under the names of the formulas. Those of scipy.stats take far longer to import and to call.
normal_cdf, normal_quantile, t_cdf, t_quantile = ndtr, ndtri, stdtr, stdtrit


@dataclass(frozen=True)
class Pooled:
    """What one inference says of each quantity. Every array is (Q,)."""

    se: Floats
    df: Floats
    expanded: bool = False  # the paper's expanded t interval
    fmi: Floats | None = None  # the fraction of missing information, by Rubin's rules

    @property
    def _expansion(self) -> Floats:
        """ñ/(ñ − 2), where df = ñ − 2."""
        return (self.df + 2) / self.df

    def half_width(self, alpha: float) -> Floats:
        """t·SE. The expanded interval takes t at α′/2 = Φ(ñ/(ñ − 2) · t(α/2))."""
        tail: float | Floats = alpha / 2
        if self.expanded:
            tail = normal_cdf(self._expansion * t_quantile(self.df, tail))
        return np.asarray(np.abs(t_quantile(self.df, tail)) * self.se)  # at a tail of 0, SciPy's may be +∞

    def p_value(self, distance: Floats) -> Floats:
        """Two-sided: the α at which the interval's half-width is `distance`."""
        se = np.where(self.se > 0, self.se, np.nan)
        tail = t_cdf(self.df, -np.abs(distance) / se)
        if self.expanded:
            tail = t_cdf(self.df, normal_quantile(tail) / self._expansion)
        return np.asarray(2 * tail)


def pool_resampled(inference: str, interval: str, se: Floats, observed: Floats, arm_weights: Floats) -> Pooled:
    """The standard errors of resampling, with the degrees of freedom of that `interval`.

    The last axis of the other two is over the arms: each arm's subjects with a value at the quantity's visit, and the
    arm's weight in the quantity.
    """
    if interval != "expanded-t":
        return Pooled(se, satterthwaite_df(observed, arm_weights))
    if inference == "jackknife":
        return Pooled(se, df=np.full(se.shape, np.inf))
    in_all_arms = observed.sum(axis=-1)  # the paper's ñ
    return Pooled(se, df=np.where(in_all_arms > 2, in_all_arms - 2, np.nan), expanded=True)


def satterthwaite_df(n: Floats, c: Floats) -> Floats:
    """Gives Satterthwaite's (1946) degrees of freedom for equal variances.

    They are (Σ c²/n)² ÷ Σ (c²/n)²/(n − 2), summed over the arms, and at least 1.
    """
    share = c**2 / np.maximum(n, 1)
    of_arm = np.maximum(n - 2, 1e-12)  # with two subjects or fewer, the whole comes to 1
    return np.asarray(np.maximum(share.sum(axis=-1) ** 2 / (share**2 / of_arm).sum(axis=-1), 1))


# --- What an interval for a difference allows one to say.

SUCCESSES = ("superior", "non-inferior", "significantly lower", "significantly higher")


def null_value(method: Method) -> float:
    """The difference to be ruled out: 0, or the margin on the side of harm."""
    margin = method.margin or 0.0
    return -margin if method.better == "higher" else margin


def conclusions(lower: Floats, upper: Floats, better: str | None, null: float = 0.0) -> Texts:
    """For each interval, the first of these that holds."""
    holds = {"not estimable": np.isnan(lower)}
    if better is None:
        holds["significantly lower"] = upper < 0
        holds["significantly higher"] = lower > 0
    else:
        # On a scale of harm, where lower is better.
        least_harm = lower if better == "lower" else -upper
        most_harm = upper if better == "lower" else -lower
        margin = null if better == "lower" else -null
        holds["superior"] = most_harm < 0
        holds["non-inferior"] = most_harm < margin
        holds["inferior"] = least_harm > margin
    otherwise = "non-inferiority not shown" if null else "not significant"
    return np.select(list(holds.values()), list(holds), otherwise)
