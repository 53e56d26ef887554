"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

import numpy as np

from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.trial import Floats


def between_variance(estimates: Floats) -> Floats:
    """B, over the last axis, the imputations. Exactly 0 where they agree to rounding, or there is one."""
    if estimates.shape[-1] == 1:
        return np.zeros(estimates.shape[:-1])
    between = estimates.var(axis=-1, ddof=1)
    rounding = 1e-13 * estimates[..., 0]
    return np.where(between <= rounding**2, 0.0, between)


def pool_rubin(within: Floats, between: Floats, imputations: int, complete_df: Floats) -> Pooled:
    total = within + (1 + 1 / imputations) * between  # T = W + (1 + 1/M)B
    share = (total - within) / np.where(total == 0, 1, total)  # λ: of T, what is due to the missing values

    with np.errstate(divide="ignore", invalid="ignore"):  # λ may be 0, and the complete data's df infinite
        observed_df = complete_df * (1 - share) / (1 + 2 / (complete_df + 1))  # ν(1 − λ)(ν + 1)/(ν + 3)
        inverse_of_large_sample_df = share**2 / (imputations - 1)
        df = 1 / (inverse_of_large_sample_df + 1 / observed_df)

    is_imputed = share > 1e-12
    fmi = np.where(is_imputed, share + (1 - share) * 2 / (df + 3), 0.0)
    return Pooled(np.sqrt(total), np.where(is_imputed, df, complete_df), fmi=fmi)
