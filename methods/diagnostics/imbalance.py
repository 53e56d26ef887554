"""What chance imbalance of the baselines does to a return to their pooled mean.

Subjects who are returned all get the same mean, whatever their arm's baselines. The ANCOVA still adjusts for the
arms' difference in baseline means, by its slope β. With a share π returned, that leaves −πβ(X̄₁ − X̄₀) in the
estimate, which Rubin's rules do not see.
"""

import numpy as np

from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding

WORTH_RESAMPLING = 0.2  # below this share of imbalance in the variance, Rubin's SE is never a tenth too small


def imbalance_share(plan: Plan) -> float:
    """Roughly, the largest share of a difference's variance at the endpoint that is due to imbalance."""
    trial, x = plan.trial, plan.design.matrix
    observed = ~np.isnan(trial.outcome[:, -1])
    returned = np.array([_share_returned(plan, arm.number) for arm in plan.arms])  # π, (A,)
    if plan.method.returns_to_own_arm or not returned.any() or len(plan.arms) < 2 or observed.sum() <= x.shape[1]:
        return 0.0

    # From the ANCOVA of those observed: what the baseline and covariates predict, and what they leave.
    y = trial.outcome[observed, -1]
    coefficients, _, rank, _ = np.linalg.lstsq(x[observed], y)
    residuals = y - x[observed] @ coefficients
    residual_variance = (residuals**2).sum() / (len(y) - rank)
    predicted = x @ coefficients
    size = np.bincount(trial.arm)  # this and all below that vary by arm are (A,)
    arm_mean = np.bincount(trial.arm, predicted) / size
    predicted_variance = (predicted - arm_mean[trial.arm]).var()  # β²σx²
    effect_lost = arm_mean - np.bincount(trial.arm, trial.baseline) / size

    from_imbalance = returned**2 * predicted_variance / size
    from_the_rest = (1 - returned) * (residual_variance + returned * effect_lost**2) / size

    def of_differences(variance: Floats) -> Floats:
        return np.delete(variance + variance[trial.reference], trial.reference)

    shares = of_differences(from_imbalance) / of_differences(from_imbalance + from_the_rest)
    return float(shares.max())


def _share_returned(plan: Plan, arm: int) -> float:
    returned = sum(cells[-1].sum() for name, cells in plan.cells[arm].items() if STRATEGIES[name].starts_on_treatment)
    return float(returned / len(plan.arms[arm].rows))


def imbalance_finding(plan: Plan) -> Finding | None:
    share = imbalance_share(plan)
    if share <= 0.5:
        return None
    problem = (
        f"About {round(share, 1):.0%} of the variance of the difference comes from chance imbalance of the baselines, "
        "which a return to their pooled mean brings into the estimate."
    )
    remedy = 'If the analysis plan allows, return_to = "arm" leaves it out, and is more precise.'
    return Finding("", "key return_to", problem, remedy, "note")
