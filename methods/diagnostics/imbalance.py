"""What imbalance of the baselines does to a return to their pooled mean.

Subjects who are returned all get the same mean, whatever their arm's baselines. The ANCOVA still adjusts for the
arms' difference in baseline means, by its slope β. With a share π returned, that leaves −πβ(X̄₁ − X̄₀) in the
estimate, which Rubin's rules do not see. Strata make that term smaller, and arms that were not randomised together
make it a bias.
"""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np
from scipy.special import fdtrc

from rtbmi.methods.inference.bootstrap import FEWEST_IN_A_STRATUM, cell_sizes, small_strata
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats, Ints, Trial
from rtbmi.schemas.findings import Finding, caution, note

WORTH_RESAMPLING = 0.2  # below this share of imbalance in the variance, Rubin's SE is never a tenth too small
# The p-values of the arms' difference in baseline means at which it is a warning, and a reason to refuse.
BEYOND_CHANCE, FAR_BEYOND_CHANCE = 0.001, 0.0001
WORTH_STRATIFYING = 0.17  # of the variance. Ignoring strata that remove more makes the SE over a tenth too large
WITHIN_A_BLOCK = 2  # subjects by which permuted blocks may leave an arm's count in a stratum off its share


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
    if share <= 0.5 or unequal_baselines(plan):
        return None
    problem = (
        f"About {round(share, 1):.0%} of the variance of the difference comes from chance imbalance of the baselines, "
        "which a return to their pooled mean brings into the estimate."
    )
    remedy = 'If the analysis plan allows, return_to = "arm" leaves it out, and is more precise.'
    if plan.trial.stratum is None:
        remedy += " If randomisation was stratified by the baseline, name those columns in strata."
    return note("key return_to", problem, remedy)


def unequal_baselines(plan: Plan, p_value: float = BEYOND_CHANCE) -> Finding | None:
    """A warning if subjects return to a pooled mean that is far from their arm's, as when studies are pooled."""
    trial = plan.trial
    if plan.method.returns_to_own_arm or not plan.returns_to_mean or baseline_p_value(trial) >= p_value:
        return None
    means = as_recorded(np.bincount(trial.arm, trial.baseline) / np.bincount(trial.arm), plan.method)
    low, high = (f'{means[arm]:#.4g} in "{trial.arms[arm]}"' for arm in np.argsort(means)[[0, -1]])
    problem = (
        f"The arms' baseline means differ far beyond chance, from {low} to {high}, as they may where studies are "
        "pooled. A return to the mean of all arms then makes a difference between them by itself."
    )
    return caution("arms' baselines differ", "key return_to", problem, 'Set return_to = "arm".')


def baseline_p_value(trial: Trial) -> float:
    """The p-value of Welch's (1951) test that the arms have one baseline mean, or 1 if it cannot be made."""
    by_arm = [trial.baseline[trial.arm == arm] for arm in range(len(trial.arms))]
    if len(by_arm) < 2 or not all(np.ptp(values) for values in by_arm):
        return 1.0
    arms, n = len(by_arm), np.bincount(trial.arm)
    means, weights = np.array([(values.mean(), len(values) / values.var(ddof=1)) for values in by_arm]).T
    between = weights @ (means - np.average(means, weights=weights)) ** 2 / (arms - 1)
    unevenness = ((1 - weights / weights.sum()) ** 2 / (n - 1)).sum() / (arms**2 - 1)
    return float(fdtrc(arms - 1, 1 / (3 * unevenness), between / (1 + 2 * (arms - 2) * unevenness)))


def share_explained(baseline: Floats, level: Ints) -> float:
    """R²: the share of the baseline's variance that lies between the levels, less what chance alone would put there."""
    _, level = np.unique(level, return_inverse=True)
    within = baseline - (np.bincount(level, baseline) / np.bincount(level))[level]
    df = len(level) - level.max() - 1
    return float(1 - (within**2).sum() / df / baseline.var(ddof=1)) if df else 0.0


def about_strata(plan: Plan, made: Sequence[str], primary: str) -> Iterator[Finding]:
    """What the inferences that were `made` did with the strata, or that there seem to be some that no key names."""
    trial = plan.trial

    def too_wide(stratum: Ints) -> str:
        removed = imbalance_share(plan) * share_explained(trial.baseline, stratum)
        if removed < WORTH_STRATIFYING or primary == "rubin":
            return ""
        return f"its standard errors of comparisons are about {1 / sqrt(1 - removed) - 1:.0%} too large"

    if trial.stratum is None:
        factors = (term for term in trial.terms if term.levels)
        for column in (*trial.likely_strata, *factors):
            level = column.values.astype(np.intp)
            if _is_balanced(trial.arm, level) and (effect := too_wide(level)):
                problem = (
                    f"The arms are balanced within {column.name}, which follows the baseline. If randomisation was "
                    f"stratified by it, resampling does not know that, and {effect}."
                )
                remedy = f'If it was, set strata = ["{column.name}"], with the bootstrap as the primary inference.'
                yield caution("strata are ignored", "key strata", problem, remedy)
                return
        return

    if primary == "jackknife" and (effect := too_wide(trial.stratum)):
        problem = f"The jackknife ignores the strata, and {effect}."
        yield caution("strata are ignored", "key strata", problem, 'List "bootstrap" first in inference.')
    elif "jackknife" in made or "bootstrap" not in made:
        ignores = "The jackknife ignores" if "jackknife" in made else "Rubin's rules ignore"
        yield note("key strata", f"{ignores} the strata. Only the bootstrap resamples within them.")
    if "bootstrap" in made and (small := len(small_strata(trial.arm, trial.stratum))):
        problem = (
            f"{small} of the {trial.stratum.max() + 1} strata have fewer than {FEWEST_IN_A_STRATUM} subjects in some "
            "arm. The bootstrap merges them into one, which joins the smallest other stratum if it is still too small."
        )
        yield note("key strata", problem)


def _is_balanced(arm: Ints, level: Ints) -> bool:
    counts = cell_sizes(arm, level)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(arm)
    return bool(np.abs(counts - expected).max() <= WITHIN_A_BLOCK)
