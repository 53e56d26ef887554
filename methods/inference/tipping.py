"""Tipping points: a grid of δ for each comparison, and the exact δ at which its conclusion is lost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.analyse import ByImputation
from rtbmi.methods.estimators.estimator import Quantity
from rtbmi.methods.estimators.means import CONTRAST, DIFFERENCE, over_arms
from rtbmi.methods.inference.delta_adjustment import (
    AdjustedDifference,
    Shifted,
    adjusted_difference,
    by_quartiles,
    by_resampling,
    by_rubins_rules,
)
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import conclusions, null_value
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import TippingTables
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method

OWN, REFERENCE = 0, 1  # the columns of δ
NO_SHIFT = np.zeros(1)
BISECTIONS = 40


@dataclass(frozen=True)
class ShiftedComparison:
    """An arm against the reference, or a contrast. All other arms stay at δ = 0, as does a side that has no grid."""

    quantity: Quantity
    shifted: Shifted
    own_grid: Floats | None
    reference_grid: Floats | None


def tipping_tables(
    plan: Plan, by_imputation: ByImputation, response_mean: Floats, inferences: Inferences, primary: str
) -> TippingTables:
    trial, method = plan.trial, plan.method
    cells, points = [], []
    for comparison in _comparisons(plan):
        arm, reference = comparison.quantity.arm_name(trial), trial.arms[trial.reference]
        own_grid = NO_SHIFT if comparison.own_grid is None else comparison.own_grid
        reference_grid = NO_SHIFT if comparison.reference_grid is None else comparison.reference_grid
        for inference in inferences.pooled:
            difference = _difference(plan, comparison.shifted, inference, by_imputation, response_mean, inferences)
            versus = None if comparison.quantity.contrast else reference
            first_columns = {"visit": trial.visits[-1], "arm": arm, "reference": versus, "inference": inference}
            # Of the mean response, even in an analysis with a responder rule.
            last_columns = {"quantity": comparison.quantity.measure.name, "primary": inference == primary}

            grid = _grid(method, difference, own_grid, reference_grid)
            cells.append(pd.DataFrame({**first_columns, **grid, **last_columns}))

            searches = []
            if comparison.own_grid is not None:
                searches.append((arm, OWN, np.union1d(reference_grid, NO_SHIFT)))
            if comparison.reference_grid is not None:
                searches.append((reference, REFERENCE, NO_SHIFT))
            for shifted, moving, others in searches:
                delta = _tipping_point(method, difference, moving, others)
                point = {"shifted": shifted, "delta": delta, "other_delta": others}
                points.append(pd.DataFrame({**first_columns, **point, **last_columns}))
    return TippingTables(pd.concat(cells, ignore_index=True), pd.concat(points, ignore_index=True))


def _comparisons(plan: Plan) -> Iterator[ShiftedComparison]:
    """The arms and contrasts that have a grid. If only the reference has one, every other arm.

    A contrast's δ goes to the arms that it weighs positively, and the reference's to the reference.
    """
    trial, method = plan.trial, plan.method
    grids = {match_key(name): np.array(method.grid(name)) for name in method.tipping}
    of_reference = grids.pop(match_key(trial.arms[trial.reference]), None)
    is_reference = np.arange(len(trial.arms)) == trial.reference

    for c, each in enumerate(over_arms(trial, method)):
        quantity = Quantity(len(trial.visits) - 1, each.measure, each.arm, each.contrast)
        own_grid = grids.get(match_key(quantity.arm_name(trial)))
        is_listed = each.measure in (DIFFERENCE, CONTRAST) and own_grid is not None
        if is_listed or (each.measure == DIFFERENCE and not grids):
            against_reference = is_reference & (each.weights < 0)
            arms = np.column_stack([each.weights > 0, against_reference]).astype(float)
            shifted = Shifted(plan.quantities.index(quantity), c, arms)
            yield ShiftedComparison(quantity, shifted, own_grid, of_reference if against_reference.any() else None)


def _difference(
    plan: Plan,
    shifted: Shifted,
    inference: str,
    by_imputation: ByImputation,
    response_mean: Floats,
    inferences: Inferences,
) -> AdjustedDifference:
    if inference == "rubin":
        pooled_at = by_rubins_rules(plan, shifted, by_imputation, response_mean)
    else:
        pooled, replicates = inferences.pooled[inference], inferences.resampled[inference].replicates
        if inference == "bootstrap" and plan.method.interval == "robust-t":
            pooled_at = by_quartiles(shifted, pooled, replicates.estimates, replicates.slopes)
        else:
            pooled_at = by_resampling(shifted, inference, pooled, replicates.estimates, replicates.slopes)
    return adjusted_difference(plan, shifted, by_imputation, pooled_at)


def _good_side(method: Method, difference: AdjustedDifference) -> float:
    """−1 if the interval must lie below the null value, and 1 if above. Without `better`, where it lies at δ = 0."""
    if method.better:
        return -1.0 if method.better == "lower" else 1.0
    return float(np.sign(difference.unadjusted))


def _grid(method: Method, difference: AdjustedDifference, own: Floats, reference: Floats) -> dict[str, object]:
    delta = np.stack(np.meshgrid(own, reference, indexing="ij"), axis=-1).reshape(-1, 2)  # every pair
    estimate, pooled = difference.estimate(delta), difference.pooled(delta)
    half_width = pooled.half_width(method.alpha)
    lower, upper = estimate - half_width, estimate + half_width
    null = null_value(method)
    return {
        "delta_arm": delta[:, OWN],
        "delta_reference": delta[:, REFERENCE],
        "estimate": estimate,
        "se": pooled.se,
        "df": np.broadcast_to(pooled.df, half_width.shape),
        "lower": lower,
        "upper": upper,
        "p_value": pooled.p_value(estimate),
        "conclusion": conclusions(lower, upper, method.better, null),
        "holds": _good_side(method, difference) * (estimate - null) > half_width,
    }


def _tipping_point(method: Method, difference: AdjustedDifference, moving: int, others: Floats) -> Floats:
    """The δ of one arm at which the conclusion is lost, given each δ of the other. NaN if it is lost at 0."""
    slope = difference.slope[moving]
    if abs(slope) < 1e-12:  # the arm has no imputed endpoint
        return np.full(len(others), np.nan)
    null, side = null_value(method), _good_side(method, difference)

    def holds(delta: Floats) -> Flags:
        distance = difference.estimate(delta) - null
        is_significant = difference.pooled(delta).p_value(distance) < method.alpha
        return np.asarray((side * distance > 0) & is_significant)

    start = np.zeros((len(others), 2))
    start[:, REFERENCE if moving == OWN else OWN] = others
    # It holds at 0, and is surely lost where the estimate itself reaches the null value.
    kept, lost = start.copy(), start.copy()
    lost[:, moving] = (null - difference.estimate(start)) / slope
    for _ in range(BISECTIONS):
        middle = (kept + lost) / 2
        still_holds = holds(middle)[:, None]
        kept = np.where(still_holds, middle, kept)
        lost = np.where(still_holds, lost, middle)
    return np.where(holds(start), lost[:, moving], np.nan)
