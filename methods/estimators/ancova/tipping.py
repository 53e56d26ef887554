"""Tipping points of the mean response: a grid of δ for each comparison, and the δ at which its conclusion is lost.

Start at `tipping_tables`. The formulas are in docs/specification.md, "Tipping points".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.analyse import ByImputation
from rtbmi.methods.contract import Quantity
from rtbmi.methods.estimators.ancova.model import Ancova, covariances, set_up
from rtbmi.methods.inference.inferences import PooledAnalysis
from rtbmi.methods.inference.intervals import Pooled, conclusions, null_value
from rtbmi.methods.inference.resamples import variance_from_quartiles
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.means import CONTRAST, DIFFERENCE, over_arms
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import TippingTables
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method

# --- δ is added to the imputed responses, at the endpoint, on one side of a comparison or on both.
#
# The ANCOVA is linear in δ, so a comparison is linear in it and its variance is quadratic. Its value at any δ follows
# from a few coefficients and no further imputation. δ is (G, 2) for G pairs: the arm's, then the reference's.

PooledAt = Callable[[Floats], Pooled]  # from δ


@dataclass(frozen=True)
class Shifted:
    """A difference or contrast at the endpoint, and whom each δ is added to."""

    q: int  # where it stands among the Q quantities
    c: int  # and among the C contrasts
    arms: Floats  # (A, 2): 1 where the arm gets that δ


@dataclass(frozen=True)
class AdjustedDifference:
    """A difference or contrast under one inference, as a function of δ."""

    unadjusted: float
    slope: Floats  # (2,)
    pooled: PooledAt

    def estimate(self, delta: Floats) -> Floats:
        return self.unadjusted + delta @ self.slope


def delta_slopes(plan: Plan, weights: Floats) -> Floats:
    """How each of the ANCOVA's contrasts moves with each arm's δ: (C, A, R).

    δ adds δ·d to y, where d marks the arm's imputed endpoints. So the slope is c'(X'WX)⁻¹X'Wd.
    """
    model = _ancova(plan, weights)
    x = model.design.matrix
    xd = np.stack([(x * d[:, None]).T @ weights for d in _imputed_endpoints(plan).T], axis=1)  # (p, A, R)
    return np.asarray(np.einsum("pcr,par->car", model.solved, xd))


def adjusted_difference(
    plan: Plan, shifted: Shifted, by_imputation: ByImputation, pooled: PooledAt
) -> AdjustedDifference:
    slopes = delta_slopes(plan, np.ones((len(plan.trial.arm), 1))).squeeze(axis=2)  # (C, A)
    return AdjustedDifference(by_imputation.estimate[shifted.q].mean(), slopes[shifted.c] @ shifted.arms, pooled)


def by_rubins_rules(plan: Plan, shifted: Shifted, by_imputation: ByImputation, response_mean: Floats) -> PooledAt:
    """δ leaves the variance between imputations alone. That within them moves with the mean response (n,)."""
    model = _ancova(plan, np.ones((len(plan.trial.arm), 1)))
    columns = np.column_stack([response_mean, _imputed_endpoints(plan) @ shifted.arms])  # y and each d: (n, 3)
    first, second = np.indices((3, 3)).reshape(2, -1)
    form = covariances(model, columns[:, first], columns[:, second])[shifted.c].reshape(3, 3)

    imputations = by_imputation.estimate.shape[1]
    within = by_imputation.variance[shifted.q].mean()
    between = between_variance(by_imputation.estimate[shifted.q])
    return lambda delta: pool_rubin(within + _added_variance(form, delta), between, imputations, model.df)


def by_resampling(shifted: Shifted, inference: str, pooled: Pooled, estimates: Floats, slopes: Floats) -> PooledAt:
    """From each resample's `estimates` (Q, R) and `slopes` (C, A, R). There, the difference is (1, δ) times these."""
    q = shifted.q
    form = np.cov(np.vstack([estimates[q], shifted.arms.T @ slopes[shifted.c]]))
    if inference == "jackknife":
        n = estimates.shape[1]
        form = form * ((n - 1) ** 2 / n)

    def pooled_at(delta: Floats) -> Pooled:
        variance = pooled.se[q] ** 2 + _added_variance(form, delta)
        return Pooled(np.sqrt(variance), pooled.df[[q]], pooled.expanded)

    return pooled_at


def by_quartiles(shifted: Shifted, pooled: Pooled, estimates: Floats, slopes: Floats) -> PooledAt:
    """Pools under `interval = "robust-t"`, whose variance is not quadratic in δ, by shifting the resamples."""
    q, own_slopes = shifted.q, shifted.arms.T @ slopes[shifted.c]  # (2, R)
    monte_carlo_terms = pooled.se[q] ** 2 - variance_from_quartiles(estimates[q])

    def pooled_at(delta: Floats) -> Pooled:
        parts = (delta[piece.start : piece.stop] for piece in pieces(len(delta), BATCH // estimates.shape[1]))
        variance = np.concatenate([variance_from_quartiles(estimates[q] + part @ own_slopes) for part in parts])
        return Pooled(np.sqrt((variance + monte_carlo_terms).clip(min=0)), pooled.df[[q]])

    return pooled_at


def _added_variance(form: Floats, delta: Floats) -> Floats:
    """The variance is (1, δ) form (1, δ)', with `form` (3, 3). This is what δ adds to it: (G,)."""
    estimate_with_slopes, among_slopes = form[0, 1:], form[1:, 1:]
    linear = 2 * delta @ estimate_with_slopes
    quadratic = ((delta @ among_slopes) * delta).sum(axis=1)
    return np.asarray(linear + quadratic)


def _imputed_endpoints(plan: Plan) -> Floats:
    """d: an indicator of each arm's imputed endpoints, (n, A)."""
    in_arm = plan.design.matrix[:, : len(plan.arms)]
    return np.asarray(in_arm * plan.delta_endpoints[:, None])


def _ancova(plan: Plan, weights: Floats) -> Ancova:
    return set_up(plan.trial, plan.method, plan.design, None, weights)


# --- Tipping points: a grid of δ for each comparison, and the exact δ at which its conclusion is lost.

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


def tipping_tables(pooled: PooledAnalysis) -> TippingTables:
    """Return the rows of tipping.csv and of tipping-points.csv, for each comparison and inference."""
    plan, primary = pooled.plan, pooled.primary
    trial, method = plan.trial, plan.method
    cells, points = [], []
    for comparison in _comparisons(plan):
        arm, reference = comparison.quantity.arm_name(trial), trial.arms[trial.reference]
        own_grid = NO_SHIFT if comparison.own_grid is None else comparison.own_grid
        reference_grid = NO_SHIFT if comparison.reference_grid is None else comparison.reference_grid
        for inference in pooled.inferences.pooled:
            difference = _difference(pooled, comparison.shifted, inference)
            versus = None if comparison.quantity.contrast else reference
            first_columns = {"visit": trial.visits[-1], "arm": arm, "reference": versus, "inference": inference}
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


def _difference(analysis: PooledAnalysis, shifted: Shifted, inference: str) -> AdjustedDifference:
    plan, by_imputation, inferences = analysis.plan, analysis.by_imputation, analysis.inferences
    if inference == "rubin":
        pooled_at = by_rubins_rules(plan, shifted, by_imputation, analysis.response_mean)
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
