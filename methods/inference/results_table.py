"""Pooled estimates as the rows of results.csv."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.estimators.estimator import Measure
from rtbmi.methods.inference.conclusions import conclusions, null_value
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.limits import limits_of
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats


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
