"""Rubin's rules pool the imputations' estimates. See docs/specification.md, "Rubin's rules"."""

import numpy as np

from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.trial import Floats


def between_variance(estimates: Floats) -> Floats:
    """Return B = Σₘ(θ̂ₘ − θ̂)² / (M − 1), the variance between the M imputations, which are the last axis.

    It is exactly 0 where the estimates agree to rounding error, or if there is only one.
    """
    if estimates.shape[-1] == 1:
        return np.zeros(estimates.shape[:-1])
    between = estimates.var(axis=-1, ddof=1)
    rounding = 1e-13 * estimates[..., 0]
    return np.where(between <= rounding**2, 0.0, between)


def pool_rubin(within: Floats, between: Floats, imputations: int, complete_df: Floats) -> Pooled:
    """Return each quantity's SE, Barnard and Rubin's (1999) degrees of freedom ν, and fraction of missing information.

        SE² = Ū + (1 + 1/M)B                 1/ν = λ² / (M − 1) + (ν₀ + 3) / ((1 − λ)ν₀(ν₀ + 1))
        λ   = (1 + 1/M)B / SE²               fmi = λ + 2(1 − λ) / (ν + 3)

    Ū is the mean variance `within` the M imputations, B is the variance `between` them, and ν₀ is `complete_df`. Where
    no imputed value bears on a quantity, ν = ν₀ and fmi = 0.
    """
    total = within + (1 + 1 / imputations) * between  # SE²
    share = (total - within) / np.where(total == 0, 1, total)  # λ

    with np.errstate(divide="ignore", invalid="ignore"):  # λ may be 0, and the complete data's df infinite
        observed_df = complete_df * (1 - share) / (1 + 2 / (complete_df + 1))  # (1 − λ)ν₀(ν₀ + 1)/(ν₀ + 3)
        inverse_of_large_sample_df = share**2 / (imputations - 1)
        df = 1 / (inverse_of_large_sample_df + 1 / observed_df)

    is_imputed = share > 1e-12
    fmi = np.where(is_imputed, share + (1 - share) * 2 / (df + 3), 0.0)
    return Pooled(np.sqrt(total), np.where(is_imputed, df, complete_df), fmi=fmi)
