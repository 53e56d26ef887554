"""Conclusions that dropout or unequal baselines can make by themselves, under a strategy for missing values."""

from collections.abc import Collection, Iterator, Sequence
from math import sqrt

import numpy as np
from scipy.special import fdtrc

from rtbmi.methods.contract import Measure, Quantity
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import conclusions, null_value
from rtbmi.methods.inference.resamples import FEWEST_IN_A_STRATUM, cell_sizes, small_strata
from rtbmi.methods.inference.results_table import concluded, limits_of
from rtbmi.methods.means import COMPARING_MEANS, DIFFERENCE, over_visits
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded, response
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags, Floats, Ints, Texts, Trial, last_observed
from rtbmi.schemas.findings import Finding, caution, note, quoted
from rtbmi.schemas.study import Method

# --- What imbalance of the baselines does to a return to their pooled mean.
#
# Subjects who are returned all get the same mean, whatever their arm's baselines. The ANCOVA still adjusts for the
# arms' difference in baseline means, by its slope β. With a share π returned, that leaves −πβ(X̄₁ − X̄₀) in the
# estimate, which Rubin's rules do not see. Strata make that term smaller, and arms that were not randomised together
# make it a bias.

WORTH_RESAMPLING = 0.2  # below this share of imbalance in the variance, Rubin's SE is never a tenth too small
# The p-values of the arms' difference in baseline means at which it is a warning, and a reason to refuse.
IMBALANCE_BEYOND_CHANCE, FAR_BEYOND_CHANCE = 0.001, 0.0001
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


def unequal_baselines(plan: Plan, p_value: float = IMBALANCE_BEYOND_CHANCE) -> Finding | None:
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


# --- Conclusions that dropout can make by itself, once a strategy has said what became of those who left.
#
# A return to baseline takes away whatever the subject would have gained, with or without the drug. So the arm that
# loses
# more subjects looks worse, and an inert drug can be superior. And any strategy that gives the dropouts of all arms the
# same fate draws the arms together, so that a worse drug can be non-inferior.

UNEQUAL_DROPOUT = "unequal dropout can account for it"
COMPARE_JR = 'Compare an analysis with strategy = "jr", which leaves dropouts the reference arm\'s own change.'
DILUTED = "non-inferiority is too easily shown"
BEYOND_CHANCE = 2.0  # standard errors. A smaller difference in dropout is noise, which the interval allows for


def imputed_by_any(plan: Plan, strategies: Collection[str]) -> Flags:
    """Marks the values that any of these strategies imputes: (n, K)."""
    marked = np.zeros(plan.trial.outcome.shape, bool)
    for arm in plan.arms:
        for name, cells in plan.cells[arm.number].items():
            if name in strategies:
                marked[arm.rows[: arm.incomplete]] |= cells.T
    return marked


def returned(plan: Plan) -> Flags:
    """Marks the values that a strategy takes back to the baseline, in any of its ways: (n, K)."""
    return imputed_by_any(plan, [name for name, strategy in STRATEGIES.items() if strategy.to_baseline])


# What unequal dropout adds to a comparison.


def dropout_shifts(plan: Plan, inferences: Inferences, primary: str) -> Floats:
    """Return what each comparison, (Q,), would be if no arm had any effect and each lost the subjects that it did.

    It is 0 for the quantities of an estimator that cannot tell. See docs/specification.md, "Unequal dropout".
    """
    shifts = np.zeros(len(plan.quantities))
    for estimator in plan.estimators:
        if estimator.dropout_shifts:
            own = plan.positions_of(estimator)
            shifts[own] = estimator.dropout_shifts(plan, inferences, primary)[own]
    return shifts


def shifts_of_means(plan: Plan, inferences: Inferences, primary: str) -> Floats:
    """Return the shifts, (Q,), of the comparisons of means.

    For a return to baseline a shift is −Σ cπ × m, with c an arm's weight, π its share returned, and m the reference
    arm's mean response under MAR. It is given as 0 unless both the shares' difference and m are beyond chance.
    """
    trial, method = plan.trial, plan.method
    levels = plan.subgroup.levels if plan.subgroup else ("",)
    lost_response = {level: _lost_response(plan, _members(plan, level)) for level in levels}
    times = {(time.visit, time.average): time.weights for time in over_visits(trial, method, range(len(trial.visits)))}

    shifts = np.zeros(len(plan.quantities))
    for q, quantity in enumerate(plan.quantities):
        if quantity.measure in COMPARING_MEANS:
            losses = lost_response[quantity.level] @ times[quantity.visit, quantity.average]
            members = _members(plan, quantity.level)
            shifts[q] = -weighted_loss(losses[members], trial.arm[members], plan.arm_weights[q])
    return shifts


def _members(plan: Plan, level: str) -> Flags:
    """The subjects of that level of the plan's subgroup, or all subjects if it has none."""
    if not plan.subgroup:
        return np.ones(len(plan.trial.arm), bool)
    return np.asarray(plan.subgroup.values == plan.subgroup.levels.index(level))


def weighted_loss(losses: Floats, arm: Ints, weights: Floats) -> float:
    """The weighted sum of the arms' mean losses, or 0 if that is within chance of 0."""
    total = variance = 0.0
    for number in np.flatnonzero(weights):
        if len(own := losses[arm == number]):
            total += weights[number] * own.mean()
            variance += weights[number] ** 2 * own.var() / len(own)
    return total if total**2 > BEYOND_CHANCE**2 * variance else 0.0


def _lost_response(plan: Plan, members: Flags) -> Floats:
    """How much of the reference arm's mean response the strategy takes from each value: (n, K).

    A return to baseline takes all of it, and the last mean carried forward takes what came after the last visit.
    """
    trial, is_returned, carries_forward = plan.trial, returned(plan), imputed_by_any(plan, ["lmcf"])
    if not (is_returned | carries_forward).any():
        return np.zeros(trial.outcome.shape)
    mean = reference_response(plan, members)
    when_last_seen = np.append(0, mean)[last_observed(trial.outcome), None]
    return np.asarray(is_returned * mean + carries_forward * (mean - when_last_seen))


def reference_response(plan: Plan, members: Flags) -> Floats:
    """Gives the mean response (K,) of the reference arm's members under MAR, or 0 where that is within chance of 0.

    Not every strategy has an imputation model, so each visit is here filled in by least squares, from the baseline and
    the earlier visits.
    """
    trial = plan.trial
    rows = members & (trial.arm == trial.reference)
    known = np.column_stack([np.ones(rows.sum()), trial.baseline[rows]])
    means = np.zeros(len(trial.visits))
    for k, values in enumerate(trial.outcome[rows].T):
        y = response(values, trial.baseline[rows], plan.method)
        seen = ~np.isnan(y)
        if seen.sum() < 2:
            continue
        terms = known[:, : max(1, seen.sum() // 3)]  # a few subjects cannot carry many slopes
        filled = np.where(seen, y, terms @ np.linalg.lstsq(terms[seen], y[seen])[0])
        known = np.column_stack([known, filled])
        if abs(filled.mean()) > BEYOND_CHANCE * y[seen].std(ddof=1) / np.sqrt(seen.sum()):
            means[k] = filled.mean()
    return means


def about_unequal_dropout(plan: Plan, inferences: Inferences, primary: str, shifts: Floats) -> Iterator[Finding]:
    """Yield a warning if a conclusion about the means would be lost without its shift."""
    lost = lost_without_shift(plan, inferences, primary, shifts)
    if at_fault := [q for q in lost if plan.quantities[q].measure in COMPARING_MEANS]:
        first, on_logs = at_fault[0], " on logs" if plan.method.on_logs else ""
        quantity, reference = plan.quantities[first], plan.trial.arms[plan.trial.reference]
        change = reference_response(plan, _members(plan, quantity.level))[quantity.visit]
        taken = f'The strategy takes from dropouts a change that "{reference}" shows too, {change:+#.3g}'
        amounts = f"{shifts[first]:+#.3g} of the estimate of {inferences.estimate[first]:+#.3g}{on_logs}"
        yield caution(UNEQUAL_DROPOUT, "key strategy", unequal_dropout(plan, at_fault, taken, amounts), COMPARE_JR)


def lost_without_shift(plan: Plan, inferences: Inferences, primary: str, shifts: Floats) -> list[int]:
    """Return the positions of the comparisons, at the endpoint or averaged, whose conclusions rest on their shifts."""
    if not shifts.any():
        return []
    lower, upper, *_ = limits_of(plan, inferences.estimate, inferences.pooled[primary])
    endpoint = len(plan.trial.visits) - 1
    return [
        q
        for q, quantity in enumerate(plan.quantities)
        if shifts[q] and not quantity.measure.log_scale and (quantity.visit == endpoint or quantity.average)
        if _is_lost(quantity.measure, plan.method, lower[q], upper[q], shifts[q])
    ]


def _is_lost(measure: Measure, method: Method, lower: float, upper: float, shift: float) -> bool:
    with_it, without = concluded(measure, method, np.array([lower, lower - shift]), np.array([upper, upper - shift]))
    nulls = (measure.null, null_value(method)) if measure.takes_margin else (measure.null,)
    crosses = any(lower > null >= lower - shift or upper < null <= upper - shift for null in nulls)
    return crosses and with_it != without


def _named(plan: Plan, quantity: Quantity) -> str:
    within = f' within "{quantity.level}"' if quantity.level else ""
    return quoted([quantity.arm_name(plan.trial)]) + (f' over "{quantity.average}"' if quantity.average else within)


def unequal_dropout(plan: Plan, at_fault: Sequence[int], taken: str, amounts: str) -> str:
    """Return the problem of a warning about the comparisons in these positions.

    `taken` says what dropouts lose, and `amounts` how much of the first comparison that makes.
    """
    trial, quantity = plan.trial, plan.quantities[at_fault[0]]
    members, is_missing = _members(plan, quantity.level), np.isnan(trial.outcome[:, quantity.visit])
    arms = [arm for arm in trial.arm_order if plan.arm_weights[at_fault[0], arm]]
    shares = ", ".join(f'{is_missing[members & (trial.arm == arm)].mean():.0%} in "{trial.arms[arm]}"' for arm in arms)
    first, *others = dict.fromkeys(_named(plan, plan.quantities[q]) for q in at_fault)
    also = f" The same holds for {', and for '.join(others[:3])}." if others else ""
    return (
        f"{taken}, and the arms' shares missing differ ({shares}). That alone makes {amounts} for {first}, and "
        f"without it the conclusion is lost.{also}"
    )


# Non-inferiority.


def diluting(imputed_by: Texts) -> list[str]:
    """Those among these values' strategies that draw the arms together."""
    return sorted(set(imputed_by.tolist()) - {"", "mar", WORST})


def about_dilution(plan: Plan, inferences: Inferences, primary: str) -> Iterator[Finding]:
    """A warning if the strategy makes non-inferiority too easy to show.

    With a share π given the same fate in both arms, a drug that is worse by the margin looks π × margin better.
    Adding the margin to its imputed responses undoes that, and is known as imputation under the null hypothesis.
    """
    trial, method, null = plan.trial, plan.method, null_value(plan.method)
    if not (method.margin and (strategies := diluting(plan.imputed_by[:, -1]))):
        return
    lower, upper, *_ = limits_of(plan, inferences.estimate, inferences.pooled[primary])
    said_of = dict(zip(plan.quantities, conclusions(lower, upper, method.better, null), strict=True))
    of_arms = {arm: said_of[Quantity(len(trial.visits) - 1, DIFFERENCE, arm)] for arm in trial.active_arms}
    deltas = {trial.arm_named(name): delta for name, delta in method.delta.items()}
    draws_together = f"Imputing by {quoted(strategies)} draws the arms together, so a drug that is worse by the margin"

    # Superiority is no easier to show for it. Where some arm has a δ, the others may be no part of the question.
    at_risk = [arm for arm, conclusion in of_arms.items() if conclusion != "superior"]
    if deltas:
        at_risk = [arm for arm in at_risk if of_arms[arm] == "non-inferior" and deltas.get(arm, -null) * null < 0]
    if at_risk:
        to_add = ", ".join(f'"{trial.arms[arm]}" = {null:g}' for arm in at_risk)
        problem = f"{draws_together} is found non-inferior too often. No delta offsets that."
        remedy = f"Set delta = {{ {to_add} }}, which adds the margin to the imputed responses."
        if method.estimator == "direct":
            remedy += ' That needs estimator = "conditional-mean".'
        yield caution(DILUTED, "key delta", problem, remedy)
    elif averages := {
        each.average
        for each, said in said_of.items()
        if each.average and each.measure.takes_margin and said == "non-inferior"
    }:
        problem = f"{draws_together} is found non-inferior too often over {quoted(sorted(averages))}."
        remedy = 'A delta moves only the endpoint, so judge an average in an analysis with strategy = "mar".'
        yield caution(DILUTED, "key average", problem, remedy)
