"""Tipping points: δ is added to the imputed endpoints of an arm, of the reference, or of both.

The ANCOVA is linear in δ, so a difference is linear in it and its variance is quadratic. A whole grid, and the
exact δ at which a conclusion is lost, follow from a few coefficients and no further imputation.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.estimators import ancova
from rtbmi.methods.inference import intervals as pool
from rtbmi.methods.inference.conclusions import conclusions, null_value
from rtbmi.methods.numerics.linalg import solve_lower, solve_upper
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Surface:
    """One difference under one inference, as a function of δ (G, 2): its arm's, then the reference's."""

    estimate: Callable[[Floats], Floats]
    pooled: Callable[[Floats], pool.Pooled]
    slope: Floats  # (2,)


def _imputed(plan: Plan) -> Floats:
    """An indicator of each arm's imputed endpoints: (n, A)."""
    return np.asarray(plan.design.matrix[:, : len(plan.arms)] * np.isnan(plan.trial.outcome[:, -1:]))


def slopes(plan: Plan, weights: Floats) -> Floats:
    """How each of the ANCOVA's contrasts moves with each arm's δ: (C, A, R)."""
    model = ancova.set_up(plan.trial, plan.design, plan.method.lsmeans, weights)
    moments = np.stack([(plan.design.matrix * column[:, None]).T @ weights for column in _imputed(plan).T], axis=1)
    return np.asarray(np.einsum("pcr,par->car", model.solved, moments))


def _quadratic(matrix: Floats, delta: Floats) -> Floats:
    """(1, δ) matrix (1, δ)' less its value at δ = 0."""
    return np.asarray(2 * delta @ matrix[0, 1:] + ((delta @ matrix[1:, 1:]) * delta).sum(axis=1))


def _surface(
    plan: Plan,
    arm: int,
    inference: str,
    imputations: Floats,
    endpoints: Floats,
    main: pool.Pooled,
    resampled: tuple[Floats, Floats] | None,
) -> Surface:
    trial, x = plan.trial, plan.design.matrix
    q = plan.quantities.index((len(trial.visits) - 1, "difference", arm))
    c, pair = ancova.contrasts_of(trial).index(("difference", arm)), [arm, trial.reference]
    slope = slopes(plan, np.ones((len(x), 1)))[c, pair, 0]

    if resampled is None:
        # δ leaves the variance between imputations alone. The mean RSS moves with the mean completed endpoint.
        model = ancova.set_up(trial, plan.design, plan.method.lsmeans, np.ones((len(x), 1)))
        columns = np.column_stack([endpoints - trial.baseline, _imputed(plan)[:, pair]])
        residuals = columns - x @ solve_upper(model.lower, solve_lower(model.lower, x.T @ columns))
        matrix = residuals.T @ residuals * (model.contrasts[:, c, 0] @ model.solved[:, c, 0]) / model.df[0]
        within, between = imputations[1, q].mean(), pool.between_variance(imputations[0, q])

        def pooled(delta: Floats) -> pool.Pooled:
            return pool.rubin(within + _quadratic(matrix, delta), between, imputations.shape[-1], model.df)

    else:
        n = resampled[0].shape[-1]
        matrix = np.cov(np.vstack([resampled[0][q], resampled[1][c, pair]])) * (
            (n - 1) ** 2 / n if inference == "jackknife" else 1
        )

        def pooled(delta: Floats) -> pool.Pooled:
            return pool.Pooled(np.sqrt(main.se[q] ** 2 + _quadratic(matrix, delta)), main.df[q : q + 1], main.expanded)

    return Surface(lambda delta: imputations[0, q].mean() + delta @ slope, pooled, slope)


def _tipping_point(plan: Plan, surface: Surface, moving: int, others: Floats) -> Floats:
    """The δ of one arm at which the conclusion is lost, given each δ of the other. NaN if it is lost at 0."""
    start = np.zeros((len(others), 2))
    start[:, 1 - moving] = others
    null, side = _target(plan, surface)

    def holds(delta: Floats) -> Floats:
        distance = surface.estimate(delta) - null
        return np.asarray((side * distance > 0) & (surface.pooled(delta).p_value(distance) < plan.method.alpha))

    if abs(surface.slope[moving]) < 1e-12:  # the arm has no imputed endpoint
        return np.full(len(others), np.nan)
    # It holds at 0, and is surely lost where the estimate itself reaches the null value.
    kept, lost = start.copy(), start.copy()
    lost[:, moving] = (null - surface.estimate(start)) / surface.slope[moving]
    for _ in range(40):
        middle = (kept + lost) / 2
        still = holds(middle)[:, None]
        kept, lost = np.where(still, middle, kept), np.where(still, lost, middle)
    return np.where(holds(start), lost[:, moving], np.nan)


def _target(plan: Plan, surface: Surface) -> tuple[float, float]:
    """The value that the interval must exclude, and on which side of it the interval must lie."""
    better = plan.method.better
    side = {"lower": -1.0, "higher": 1.0}[better] if better else float(np.sign(surface.estimate(np.zeros(2))))
    return null_value(plan.method), side


def _grid(plan: Plan, surface: Surface, own: Floats, reference: Floats) -> dict[str, object]:
    delta = np.stack(np.meshgrid(own, reference, indexing="ij"), axis=-1).reshape(-1, 2)
    estimate, pooled, (null, side) = surface.estimate(delta), surface.pooled(delta), _target(plan, surface)
    half = pooled.half_width(plan.method.alpha)
    return {
        "delta_arm": delta[:, 0],
        "delta_reference": delta[:, 1],
        "estimate": estimate,
        "se": pooled.se,
        "df": np.broadcast_to(pooled.df, half.shape),
        "lower": estimate - half,
        "upper": estimate + half,
        "p_value": pooled.p_value(estimate),
        "conclusion": conclusions(estimate - half, estimate + half, plan.method.better, null),
        "holds": side * (estimate - null) > half,
    }


def _comparisons(plan: Plan) -> Iterator[tuple[int, Floats | None, Floats | None]]:
    """Each arm to compare, with its own grid and the reference's. All other arms stay at δ = 0."""
    trial, grids = (
        plan.trial,
        {plan.trial.arm_named(name): np.array(plan.method.grid(name)) for name in plan.method.tipping},
    )
    actives = [arm for arm in trial.arm_order if arm != trial.reference]
    for arm in [arm for arm in actives if arm in grids] or actives:
        yield arm, grids.get(arm), grids.get(trial.reference)


def tipping_tables(
    plan: Plan,
    imputations: Floats,
    endpoints: Floats,
    pooled: Mapping[str, pool.Pooled],
    resampled: Mapping[str, tuple[Floats, Floats]],
    primary: str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The grid, and the exact tipping points.

    From each imputation's estimates and variances (2, Q, M), the mean completed endpoint, and each resample's
    estimates (Q, R) and slopes (C, A, R).
    """
    names, zero, cells, points = plan.trial.arms, np.zeros(1), [], []
    for arm, own, reference in _comparisons(plan):
        pair = (names[arm], names[plan.trial.reference])
        for inference, main in pooled.items():
            surface = _surface(plan, arm, inference, imputations, endpoints, main, resampled.get(inference))
            about = {"visit": plan.trial.visits[-1], "arm": pair[0], "reference": pair[1], "inference": inference}
            grids = [zero if grid is None else grid for grid in (own, reference)]
            # The difference in mean change, even in an analysis with a responder rule.
            labels = {"quantity": "difference", "primary": inference == primary}
            cells.append(pd.DataFrame({**about, **_grid(plan, surface, *grids), **labels}))
            for moving, others in ((0, np.union1d(grids[1], zero)), (1, zero)):
                if (own, reference)[moving] is not None:
                    delta = _tipping_point(plan, surface, moving, others)
                    points.append(
                        pd.DataFrame(
                            {**about, "shifted": pair[moving], "delta": delta, "other_delta": others, **labels}
                        )
                    )
    return pd.concat(cells, ignore_index=True), pd.concat(points, ignore_index=True)
