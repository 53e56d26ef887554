"""Whether the arms' differences are the same in every level: a joint test of k contrasts θ, with covariance V."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from rtbmi.methods.estimators.means import LSMEAN, levels_in_order
from rtbmi.methods.plan import Plan
from rtbmi.methods.subgroups.subgroup_plan import large_enough
from rtbmi.methods.trial import NO_LEVEL, Floats, Term


class Test(NamedTuple):
    p_value: float
    df: float  # of the denominator; infinite for χ²


NO_TEST = Test(np.nan, np.nan)


def interaction_contrasts(plan: Plan, subgroup: Term, inference: str) -> Floats:
    """(k, Q): all that an arm's effect plus a level's cannot explain, among the LS means of the cells large enough."""
    levels = [subgroup.levels[level] for level in levels_in_order(subgroup)]
    is_tested = large_enough(plan, subgroup, inference) & (np.array(levels) != NO_LEVEL)[:, None]
    level, arm = np.nonzero(is_tested)
    if not len(level):
        return np.zeros((0, len(plan.quantities)))

    additive = np.hstack([np.eye(len(levels))[level], np.eye(len(plan.arms))[arm]])
    directions, lengths, _ = np.linalg.svd(additive)
    unexplained = directions[:, (lengths > 1e-8).sum() :]  # (cells, k)

    position = {(each.level, each.arm): q for q, each in enumerate(plan.quantities) if each.measure == LSMEAN}
    contrasts = np.zeros((unexplained.shape[1], len(plan.quantities)))
    contrasts[:, [position[levels[i], int(a)] for i, a in zip(level, arm, strict=True)]] = unexplained.T
    return contrasts


def _wald(theta: Floats, covariance: Floats) -> float:
    """θ'V⁻¹θ. NaN if V is singular, as it is from fewer resamples than contrasts."""
    if not (np.isfinite(theta).all() and np.isfinite(covariance).all()):
        return np.nan
    smallest, *_, largest = np.linalg.eigvalsh(covariance)[[0, -1]]
    return float(theta @ np.linalg.solve(covariance, theta)) if smallest > 1e-12 * largest else np.nan


def chi_square_test(theta: Floats, covariance: Floats) -> Test:
    return Test(float(chdtrc(len(theta), _wald(theta, covariance))), np.inf)


def hotelling_test(theta: Floats, covariance: Floats, covariance_df: float) -> Test:
    """The same statistic, where V is itself an estimate. With many degrees of freedom, it is the χ² test."""
    k = len(theta)
    df = covariance_df - k + 1
    if df < 1:
        return NO_TEST
    return Test(float(fdtrc(k, df, _wald(theta, covariance) * df / (k * covariance_df))), df)


def d1_test(theta: Floats, within: Floats, between: Floats, imputations: int, complete_df: float) -> Test:
    """Li, Raghunathan and Rubin (1991). Where nothing is imputed, it is the ANCOVA's F test."""
    k, complete_data_statistic = len(theta), _wald(theta, within)
    if np.isnan(complete_data_statistic):
        return NO_TEST
    increase = (1 + 1 / imputations) * float(np.trace(np.linalg.solve(within, between))) / k  # r, in the variance
    df = _d1_df(k, imputations, increase, complete_df) if increase > 1e-12 else complete_df
    return Test(float(fdtrc(k, df, complete_data_statistic / (k * (1 + increase)))), df)


def _d1_df(k: int, imputations: int, r: float, complete_df: float) -> float:
    """Reiter's (2007), which allows for the complete data's. Where that does not exist, the smaller of the two."""
    t = k * (imputations - 1)
    if t <= 4:
        return min(t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2, complete_df)
    a = r * t / (t - 2)
    observed_df = complete_df * (complete_df + 1) / (complete_df + 3)
    less_2, less_4 = observed_df - 2 * (1 + a), observed_df - 4 * (1 + a)
    if less_4 <= 0:
        return min(4 + (t - 4) * (1 + 1 / a) ** 2, complete_df)
    from_imputations = (
        less_2 / ((1 + a) ** 2 * less_4)
        + 8 * less_2 / ((1 + a) * less_4**2)
        + 4 / ((1 + a) * less_4)
        + 4 / (less_4 * less_2)
        + 16 * less_2 / less_4**3
        + 8 / less_4**2
    )
    return 4 + 1 / (1 / less_4 + a**2 * from_imputations / (t - 4))
