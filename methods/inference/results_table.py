"""Pooled estimates get their limits, p-values and conclusions, and become the rows of results.csv.

See docs/specification.md, "Inference" and "Conclusions".
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.contract import Measure, Quantity
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import Pooled, conclusions, null_value
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Texts, Trial
from rtbmi.schemas.study import Method


class Limits(NamedTuple):
    """This holds each quantity's interval and test. Every array is (Q,), and ratios are on the log scale."""

    lower: Floats
    upper: Floats
    p_value: Floats  # two-sided, against the measure's null value
    df: Floats


def limits_of(plan: Plan, estimate: Floats, pooled: Pooled) -> Limits:
    """Return each quantity's interval, estimate ± t × SE, and its p-value, unless its estimator has others."""
    half_width = pooled.half_width(plan.method.alpha)
    nulls = np.array([quantity.measure.null for quantity in plan.quantities])
    distance = (estimate.T - nulls).T  # a batch of simulated trials has a further axis, after the quantities'
    limits = Limits(estimate - half_width, estimate + half_width, pooled.p_value(distance), pooled.df.copy())
    for estimator in plan.estimators:
        if estimator.own_limits:
            limits = estimator.own_limits(plan, estimate, pooled, limits)
    if pooled.from_data is not None:
        lower, upper, p_value = np.where(np.isnan(pooled.from_data[:3]), limits[:3], pooled.from_data[:3])
        limits = Limits(lower, upper, p_value, limits.df)
    return limits._replace(p_value=limits.p_value[plan.tested_by])


def p_at_margin(plan: Plan, estimate: Floats, pooled: Pooled) -> Floats:
    """Return each quantity's two-sided p-value with the analysis's margin as the null value."""
    usual = pooled.p_value(estimate - null_value(plan.method))
    return usual if pooled.from_data is None else np.where(np.isnan(pooled.from_data[3]), usual, pooled.from_data[3])


def direction_of_benefit(measure: Measure, method: Method) -> str | None:
    """Return "lower" or "higher", or None if a conclusion about this measure can say only that the arms differ."""
    if measure.follows_better:
        return "higher" if method.better else None
    return method.better if measure.in_response_units else measure.better


def concluded(measure: Measure, method: Method, lower: Floats, upper: Floats) -> Texts:
    """Return the conclusion from each of these intervals for a measure, whose limits are on the scale of its fit."""
    margin = null_value(method) if measure.takes_margin else 0.0
    return conclusions(lower - measure.null, upper - measure.null, direction_of_benefit(measure, method), margin)


def concluded_with_test(measure: Measure, method: Method, own: Sequence[Floats], tested: Sequence[Floats]) -> Texts:
    """Return the conclusions about a measure, from its `own` lower and upper limits and those of what tests it.

    Where a statistic tests it, that alone shows a difference, and its own interval shows only non-inferiority.
    """
    by_interval = concluded(measure, method, *own)
    if not measure.tested_by:
        return by_interval
    lower, upper = tested
    by_test = conclusions(lower, upper, direction_of_benefit(measure, method))
    if not (method.margin and measure.takes_margin):
        return by_test
    return np.where(by_test == "superior", by_test, np.where(by_interval == "superior", "non-inferior", by_interval))


def tabulate(plan: Plan, inferences: Inferences, primary: str) -> pd.DataFrame:
    return pd.DataFrame(result_rows(plan, inferences, primary))


def result_rows(plan: Plan, inferences: Inferences, primary: str) -> list[dict[str, Any]]:
    """Return a row for each of the plan's quantities, under each inference in turn."""
    return [row for inference in inferences.pooled for row in _rows(plan, inferences, inference, primary)]


def row_labels(trial: Trial, quantity: Quantity, inference: str) -> dict[str, Any]:
    """Return the first columns of a row of results.csv, which say what it is about."""
    return {
        "visit": quantity.visit_name(trial),
        "quantity": quantity.measure.name,
        "arm": quantity.arm_name(trial) or None,
        "reference": trial.arms[trial.reference] if quantity.measure.of == "comparison" else None,
        "inference": inference,
    }


def _rows(plan: Plan, inferences: Inferences, inference: str, primary: str) -> Iterator[dict[str, Any]]:
    """Yield one row of results.csv for each quantity, under one inference."""
    trial, method = plan.trial, plan.method
    estimate, pooled = inferences.estimate, inferences.pooled[inference]
    lower, upper, p_value, df = limits_of(plan, estimate, pooled)

    measures = {quantity.measure.name: quantity.measure for quantity in plan.quantities}
    tested = lower[plan.tested_by], upper[plan.tested_by]
    by_measure = {
        name: concluded_with_test(each, method, (lower, upper), tested)
        for name, each in measures.items()
        if each.compares_arms
    }

    # The one-sided p-value against the margin is p/2 on its good side, which is towards 0, and 1 − p/2 on the other.
    null = null_value(method)
    tail = p_at_margin(plan, estimate, pooled) / 2
    p_noninferiority = np.where((estimate - null) * null < 0, tail, 1 - tail)

    for q, quantity in enumerate(plan.quantities):
        measure = quantity.measure
        shown = np.array([estimate[q], lower[q], upper[q]]) + 0.0  # −0 becomes 0
        # A log is transformed back, short of overflow, but its SE and Monte Carlo error stay on the log scale.
        if measure.log_scale:
            shown = np.exp(np.where(np.isinf(shown), shown, shown.clip(-700, 700)))
        shown = shown.clip(*measure.limits)
        shown_estimate, shown_lower, shown_upper = (shown[0], np.nan, np.nan) if measure.is_statistic else shown
        yield {
            **row_labels(trial, quantity, inference),
            "estimate": shown_estimate,
            "se": pooled.se[q],
            "df": df[q],
            "lower": shown_lower,
            "upper": shown_upper,
            "p_value": p_value[q] if measure.has_p_value else np.nan,
            "mc_error": inferences.mc_error[q],
            "fmi": np.nan if pooled.fmi is None else pooled.fmi[q],
            "conclusion": str(by_measure[measure.name][q]) if measure.compares_arms else None,
            "p_noninferiority": p_noninferiority[q] if null and measure.takes_margin else np.nan,
            "primary": inference == primary,
            "responder": quantity.variable or np.nan,
        }
