"""Whether one residual variance for all arms makes a comparison's standard error too small.

It does when the smaller arm varies more, or when the two arms compared vary more than a third. Between two arms of the
same size, the errors cancel.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from rtbmi.methods.estimators.means import over_arms
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Floats, Ints
from rtbmi.schemas.findings import Finding, caution

TOO_NARROW = "interval too narrow"  # the headline of this caution, and of others like it
LOWEST_RATIO = 0.9  # of the SE to the right one; there, a 95% interval covers 92.2%
BY_CHANCE = 0.01  # variances differ by chance in a small trial, so they must also differ at this level
FEWEST_ENDPOINTS = 5  # in each arm


def about_unequal_variances(plan: Plan, place: str, remedy: str) -> Iterator[Finding]:
    """For a primary inference that takes the variance from the model. It is judged by the observed endpoints."""
    trial = plan.trial
    seen = ~np.isnan(trial.outcome[:, -1])
    arm, x = trial.arm[seen], plan.design.matrix[seen]
    observed = np.bincount(arm, minlength=len(trial.arms))
    if len(trial.arms) < 2 or observed.min() < FEWEST_ENDPOINTS or len(x) <= 2 * x.shape[1]:
        return
    y = response(trial.outcome[seen, -1], trial.baseline[seen], plan.method)
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    variance = np.bincount(arm, residuals**2) / (observed - 1)  # this and `size` are (A,)
    if not variance.all() or _brown_forsythe_p(residuals, arm) > BY_CHANCE:
        return

    size = observed if plan.method.is_mmrm else np.bincount(trial.arm)  # an ANCOVA is of the completed data
    common = np.average(variance, weights=size - 1)
    ratios = {}
    for each in over_arms(trial, plan.method):
        if each.measure.compares_arms:
            name = each.contrast if each.arm is None else trial.arms[each.arm]
            ratios[name] = np.sqrt((each.weights**2 @ (common / size)) / (each.weights**2 @ (variance / size)))
    worst = min(ratios, key=ratios.__getitem__)
    if ratios[worst] < LOWEST_RATIO:
        low, high = (f'{np.sqrt(variance[a]):#.3g} in "{trial.arms[a]}"' for a in np.argsort(variance)[[0, -1]])
        problem = (
            f"The residual SD at the endpoint runs from {low} to {high}. The model has one for all arms, which makes "
            f'its SE for "{worst}" about {1 - ratios[worst]:.0%} too small.'
        )
        yield caution(TOO_NARROW, place, problem, remedy)


def _brown_forsythe_p(residuals: Floats, arm: Ints) -> float:
    """The F test that the distances from the arms' medians have one mean. Unlike Bartlett's, it bears long tails."""
    medians = np.array([np.median(residuals[arm == a]) for a in range(arm.max() + 1)])
    return p_value_of_groups(np.abs(residuals - medians[arm]), arm)


def p_value_of_groups(values: Floats, group: Ints) -> float:
    """The p-value of the F test that the groups have one mean. It is 1 where the test cannot be made."""
    _, group, size = np.unique(group, return_inverse=True, return_counts=True)
    means = np.bincount(group, values) / size
    between_df, within_df = len(size) - 1, len(values) - len(size)
    within = ((values - means[group]) ** 2).sum()
    if not (between_df > 0 and within):
        return 1.0
    between = size @ (means - values.mean()) ** 2
    return float(fdtrc(between_df, within_df, (between / between_df) / (within / within_df)))
