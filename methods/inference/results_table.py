"""Pooled estimates, with their confidence limits and p-values, as the rows of results.csv."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.estimators.estimator import Measure, Quantity
from rtbmi.methods.estimators.responder.model import ADJUSTED, PROPORTION, UNADJUSTED, cannot_respond
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import Pooled, conclusions, null_value, t_cdf, t_quantile
from rtbmi.methods.inference.score import Proportions
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats
from rtbmi.schemas.study import Responder

# --- Each quantity's confidence limits and p-value: from its standard error, or for responders by the score method.

WITHOUT_ADJUSTMENT = {ADJUSTED[of_means]: measure for of_means, measure in UNADJUSTED.items()}
ADJUSTED_PROPORTION = next(measure for measure, plain in WITHOUT_ADJUSTMENT.items() if plain == PROPORTION)
# Expected in the smallest arm, of whichever outcome is rarer. With so many, half of what adjustment gains is credited.
HALF_CREDIT = 5


class Limits(NamedTuple):
    """Every array is (Q,). Ratios are on the log scale."""

    lower: Floats
    upper: Floats
    p_value: Floats  # two-sided, against 0
    df: Floats


def limits_of(plan: Plan, estimate: Floats, pooled: Pooled) -> Limits:
    half_width = pooled.half_width(plan.method.alpha)
    found = Limits(estimate - half_width, estimate + half_width, pooled.p_value(estimate), pooled.df.copy())
    for rule in plan.method.responder_rules:
        if rule.interval == "score":
            positions, by_score = score_limits(plan, rule, estimate, pooled)
            for whole, part in zip(found, by_score, strict=True):
                whole[positions] = part
    return found


def proportions_of(plan: Plan, rule: Responder) -> list[int]:
    """Where each arm's unadjusted proportion stands among the plan's quantities."""
    endpoint = len(plan.trial.visits) - 1
    return [plan.quantities.index(Quantity(endpoint, PROPORTION, arm.number, responder=rule.name)) for arm in plan.arms]


def score_limits(plan: Plan, rule: Responder, estimate: Floats, pooled: Pooled) -> tuple[list[int], Limits]:
    """The positions of a rule's proportions and their sums among the plan's quantities, and their score limits."""
    measures = (*UNADJUSTED.values(), *ADJUSTED.values())
    positions = [
        q for q, each in enumerate(plan.quantities) if each.responder == rule.name and each.measure in measures
    ]
    is_imputed = bool((np.isnan(plan.trial.outcome[:, -1]) & ~cannot_respond(plan.trial, rule)).any())
    quantities = [plan.quantities[q] for q in positions]
    p, n = np.stack([_as_binomial(plan, each, estimate, pooled.se, is_imputed) for each in quantities], axis=1)
    c = plan.arm_weights[positions]

    # Wilson's and Miettinen and Nurminen's intervals are left as published wherever they apply as they are.
    is_derived = np.array(
        [each.measure.compares_arms and (is_imputed or each.measure in WITHOUT_ADJUSTMENT) for each in quantities]
    )
    sums = Proportions(np.where(c == 0, 0.5, p), np.where(c == 0, 1, n), c, is_derived)
    by_rubin = pooled.fmi is not None and is_imputed
    df = pooled.df[positions] if by_rubin else np.full(len(positions), np.inf)
    lower, upper = sums.limits(np.asarray(t_quantile(df, 1 - plan.method.alpha / 2), float))
    lower, upper = np.minimum(lower, estimate[positions]), np.maximum(upper, estimate[positions])  # against rounding
    p_value = 2 * t_cdf(df, -np.abs(sums.z_at_zero()))

    exists = np.isfinite(estimate[positions]) & np.isfinite(pooled.se[positions])
    return positions, Limits(*np.where(exists, [lower, upper, p_value, df], np.nan))


def _as_binomial(plan: Plan, quantity: Quantity, estimate: Floats, se: Floats, is_imputed: bool) -> Floats:
    """Gives each arm's proportion, and the size of a binomial sample that tells as much of this quantity: (2, A)."""
    c = plan.arm_weights[plan.quantities.index(quantity)]
    plain = quantity._replace(measure=WITHOUT_ADJUSTMENT.get(quantity.measure, quantity.measure))
    of_arms = [plain._replace(measure=PROPORTION, arm=arm.number, contrast="") for arm in plan.arms]
    p, variance = _at(plan, of_arms, estimate).clip(0, 1), _at(plan, of_arms, se) ** 2
    plain_variance, own_variance = _at(plan, [plain, quantity], se) ** 2

    n = size = np.bincount(plan.trial.arm).astype(float)
    if is_imputed:
        # The effective size is p(1 − p)/SE². Where responders are few, the SE is often far too small, hence the cap.
        n = size / np.maximum(1, _ratio(variance, p * (1 - p) / size))
        # The arms covary, as through the mean that they return to.
        n = n / max(1, _ratio(plain_variance, (c**2 * p * (1 - p) / n).sum()))
    if plain == quantity:
        return np.array([p, n])

    # Adjustment lowers the variance by a factor, which few responders estimate poorly.
    overall = np.average(p, weights=size * (c != 0))
    expected = min(overall, 1 - overall) * size[c != 0].min()
    factor = float(_ratio(own_variance, plain_variance))
    factor += max(0, 1 - factor) * HALF_CREDIT / (HALF_CREDIT + expected)
    adjusted = _at(plan, [each._replace(measure=ADJUSTED_PROPORTION) for each in of_arms], estimate)
    return np.array([adjusted.clip(0, 1), n / factor])


def _at(plan: Plan, quantities: Sequence[Quantity], values: Floats) -> Floats:
    return values[[plan.quantities.index(quantity) for quantity in quantities]]


def _ratio(variance: Floats, other: Floats) -> Floats:
    """The ratio of two variances. It is 1 where the second is nothing, as when all or none respond."""
    return np.where(other > 1e-14, variance / np.maximum(other, 1e-14), 1.0)


# --- Pooled estimates as the rows of results.csv.


def tabulate(plan: Plan, inferences: Inferences, primary: str) -> pd.DataFrame:
    return pd.DataFrame(result_rows(plan, inferences, primary))


def result_rows(plan: Plan, inferences: Inferences, primary: str) -> list[dict[str, Any]]:
    """The plan's quantities, inference by inference."""
    return [row for inference in inferences.pooled for row in _rows(plan, inferences, inference, primary)]


def _rows(plan: Plan, inferences: Inferences, inference: str, primary: str) -> Iterator[dict[str, Any]]:
    trial, method = plan.trial, plan.method
    estimate, pooled = inferences.estimate, inferences.pooled[inference]
    lower, upper, p_value, df = limits_of(plan, estimate, pooled)

    # The margin and the direction of benefit are those of the continuous outcome, so only its comparisons use them.
    null = null_value(method)
    of_mean = conclusions(lower, upper, method.better, null)
    of_other_comparison = conclusions(lower, upper, None)
    p_noninferiority = _one_sided_p_value(pooled, estimate, null)

    for q, quantity in enumerate(plan.quantities):
        measure = quantity.measure
        conclusion = of_mean[q] if measure.of_mean else of_other_comparison[q]
        shown_estimate, shown_lower, shown_upper = _as_reported(measure, np.array([estimate[q], lower[q], upper[q]]))
        yield {
            "visit": quantity.visit_name(trial),
            "quantity": measure.name,
            "arm": quantity.arm_name(trial),
            "reference": trial.arms[trial.reference] if measure.compares_arms and not quantity.contrast else None,
            "inference": inference,
            "estimate": shown_estimate,
            "se": pooled.se[q],
            "df": df[q],
            "lower": shown_lower,
            "upper": shown_upper,
            "p_value": p_value[q] if measure.has_p_value else np.nan,
            "mc_error": inferences.mc_error[q],
            "fmi": np.nan if pooled.fmi is None else pooled.fmi[q],
            "conclusion": str(conclusion) if measure.compares_arms else None,
            "p_noninferiority": p_noninferiority[q] if null and measure.of_mean else np.nan,
            "primary": inference == primary,
            "responder": quantity.responder or np.nan,
        }


def _one_sided_p_value(pooled: Pooled, estimate: Floats, null: float) -> Floats:
    """Against the margin. The good side of it is the one towards 0."""
    distance = estimate - null
    tail = pooled.p_value(distance) / 2
    on_good_side = distance * null < 0
    return np.where(on_good_side, tail, 1 - tail)


def _as_reported(measure: Measure, values: Floats) -> Floats:
    """An estimate and its interval. The SE and Monte Carlo error of a log stay on the log scale."""
    values = values + 0.0  # −0 becomes 0
    if measure.log_scale:
        return np.asarray(np.exp(values.clip(-700, 700)))  # beyond which it overflows
    return values.clip(*measure.limits)
