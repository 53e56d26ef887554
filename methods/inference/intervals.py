"""Standard errors, intervals and p-values: Rubin's rules, the bootstrap and the jackknife.

The first axis of every array runs over the quantities estimated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Pooled:
    se: Floats
    df: Floats
    expanded: bool = False  # the paper's expanded t interval
    fmi: Floats | None = None

    @property
    def _expansion(self) -> Floats:
        return (self.df + 2) / self.df  # ñ/(ñ − 2)

    def half_width(self, alpha: float) -> Floats:
        tail = ndtr(self._expansion * stdtrit(self.df, alpha / 2)) if self.expanded else alpha / 2
        return np.asarray(-stdtrit(self.df, tail) * self.se)

    def p_value(self, distance: Floats) -> Floats:
        """Two-sided: the α at which the interval's half-width is `distance`."""
        tail = stdtr(self.df, -np.abs(distance) / np.where(self.se > 0, self.se, np.nan))
        return np.asarray(2 * (stdtr(self.df, ndtri(tail) / self._expansion) if self.expanded else tail))


def between_variance(estimates: Floats) -> Floats:
    """Over the last axis, the imputations. Exactly 0 where they agree to rounding, or there is one."""
    if estimates.shape[-1] == 1:
        return np.zeros(estimates.shape[:-1])
    between = estimates.var(axis=-1, ddof=1)
    return np.where(between <= (1e-13 * estimates[..., 0]) ** 2, 0.0, between)


def rubin(within: Floats, between: Floats, imputations: int, complete_df: Floats) -> Pooled:
    """Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""
    total = within + (1 + 1 / imputations) * between
    share = (total - within) / np.where(total == 0, 1, total)  # λ
    with np.errstate(divide="ignore", invalid="ignore"):
        observed_df = complete_df * (1 - share) / (1 + 2 / (complete_df + 1))
        df = 1 / (share**2 / (imputations - 1) + 1 / observed_df)
    imputed = share > 1e-12
    fmi = np.where(imputed, share + (1 - share) * 2 / (df + 3), 0.0)
    return Pooled(np.sqrt(total), np.where(imputed, df, complete_df), fmi=fmi)


def bootstrap_variance(replicates: Floats, noise: Floats) -> Floats:
    """Over the last axis, leaving NaN out, and less the replicates' own squared Monte Carlo errors, `noise`."""
    there = np.isfinite(replicates)
    n = there.sum(axis=-1, keepdims=True).clip(min=2)
    deviations = replicates - replicates.sum(axis=-1, where=there, keepdims=True) / n
    return np.asarray((deviations**2 / (n - 1) - noise / n).sum(axis=-1, where=there).clip(min=0))


def bootstrap(variance: Floats, mc_error: Floats, observed: Floats) -> Pooled:
    """`observed` is ñ: the subjects in all arms with a value at the quantity's visit."""
    return Pooled(np.sqrt(variance + mc_error**2), observed - 2, expanded=True)


def jackknife_variance(replicates: Floats) -> Floats:
    return np.asarray((replicates.shape[-1] - 1) * replicates.var(axis=-1))


def jackknife(variance: Floats, mc_error: Floats) -> Pooled:
    return Pooled(np.sqrt(variance + mc_error**2), np.full(variance.shape, np.inf))
