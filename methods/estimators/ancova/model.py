"""The ANCOVA is fitted by least squares to all resamples and imputations at once. Start at `analyse_responses`.

    θ̂ = c'(X'WX)⁻¹X'Wy

The design X has the arm, the factors, the baseline and the covariates. The diagonal of W holds a resample's weights, y
holds the responses at one visit, and c is one of C contrasts. See docs/specification.md, "ANCOVA".
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtbmi.methods import scales
from rtbmi.methods.completed import CompletedData, Estimates
from rtbmi.methods.means import ancova_design, as_if_in, lsmean_rows, over_arms, over_visits
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, open_directions
from rtbmi.methods.numerics.linalg import combine, solve, solve_lower
from rtbmi.methods.numerics.normal_equations import NormalEquations, normal_equations
from rtbmi.methods.trial import Floats, Ints, Term, Trial
from rtbmi.schemas.study import Method

OPEN = 1e-6  # a contrast with more than this in some direction that the data leave open is not determined


@dataclass(frozen=True)
class Ancova:
    """This holds all that does not depend on the outcome, and so serves every imputation and visit of a resample."""

    method: Method
    main: DesignMatrix  # the main effects
    design: DesignMatrix  # X
    over_cells: Floats  # each contrast's weights of the arms' LS means, or of a subgroup's cells': (C, A or cells)
    equations: NormalEquations  # X'WX
    contrasts: Floats  # c: (p, C, R)
    solved: Floats  # (X'WX)⁻¹c: (p, C, R); NaN where the data do not determine the contrast
    df: Floats  # (R,)

    @property
    def lower(self) -> Floats:
        """Return L (p, p, R), with LL' = X'WX."""
        return self.equations.lower[..., 0]


def set_up(trial: Trial, method: Method, main: DesignMatrix, subgroup: Term | None, weights: Floats) -> Ancova:
    """Return the factored design and the contrasts in each resample, which is a column of `weights` (n, R)."""
    design = ancova_design(trial, method, main, subgroup)
    directions = open_directions(design, weights)
    equations = normal_equations(design, weights, directions)

    sums = over_arms(trial, method)
    over_cells = np.array([each.weights for each in sums])
    compares_arms = np.array([each.measure.compares_arms for each in sums])
    if subgroup:  # the same within each level
        over_cells = np.kron(np.eye(len(subgroup.levels)), over_cells)
        compares_arms = np.tile(compares_arms, len(subgroup.levels))
    by_contrast = combine(over_cells, lsmean_rows(trial, method, main, subgroup, weights))  # (C, R, p)
    contrasts = np.ascontiguousarray(by_contrast.transpose(2, 0, 1))
    solved = solve_contrasts(equations, contrasts)

    # A factor that separates the arms leaves no difference to estimate.
    # With interactions, a level that an arm's resample lacks takes the average effect, as in imputation.
    if subgroup:
        is_undetermined = (directions.part_of(contrasts) > OPEN) & compares_arms[:, None]
        in_cell = design.matrix[:, design.intercepts : design.intercepts + design.levels[0]]  # the first factor
        uses_an_empty_cell = (over_cells != 0) @ (in_cell.T @ weights == 0)
        solved[:, is_undetermined | uses_an_empty_cell] = np.nan
    elif design.levels and not method.interactions:
        solved[..., (directions.part_of(contrasts[:, compares_arms]) > OPEN).any(axis=0)] = np.nan

    df = weights.sum(axis=0) - design.matrix.shape[1] + directions.count
    return Ancova(method, main, design, over_cells, equations, contrasts, solved, df)


def solve_contrasts(equations: NormalEquations, contrasts: Floats) -> Floats:
    """Return (X'WX)⁻¹c for the contrasts (p, C, R), in the same shape."""
    return equations.solve(contrasts.swapaxes(0, 1)[..., None])[..., 0].swapaxes(0, 1)


# --- Variances are needed only in the trial itself. See docs/specification.md, "Variances of the ANCOVA".


def covariances(model: Ancova, y: Floats, z: Floats) -> Floats:
    """Return each contrast's variance U in m datasets, as (C, m), if `y` and `z` (n, m) are both their responses.

        with common slopes:   U = Σᵢ uᵢ²ωᵢ,    where u = X(X'X)⁻¹c, and ωᵢ is subject i's variance
        with interactions:    U = Σₐ cₐ²sₐ²/nₐ + var(Σₐ cₐxᵢ(a)'β̂)/n    (Ye, Shao, Yi and Zhao 2023)

    Arm a has the weight cₐ and the residual variance sₐ², and xᵢ(a) is the row that subject i would have in it. Either
    U is a quadratic form y'Qy. Where z is not y, the result is y'Qz, which tipping points need.
    """
    (beta_y, e_y), (beta_z, e_z) = _fit(model, y), _fit(model, z)
    if not model.method.interactions:
        u = model.design.matrix @ model.solved.squeeze(axis=2)  # (n, C)
        return np.asarray((u**2).T @ _subject_variances(model, e_y * e_z))

    main = model.main
    in_arm = main.matrix[:, : main.intercepts].T  # (A, n)
    size = in_arm.sum(axis=1, keepdims=True)  # nₐ
    residual_variance = in_arm @ (e_y * e_z) / (size - 1)  # sₐ²: (A, m); each arm's residuals sum to 0
    within_arms = model.over_cells**2 @ (residual_variance / size)

    in_each_arm = [as_if_in(arm, model.method, main, main.matrix) for arm in range(main.intercepts)]  # xᵢ(a)
    from_covariate_means = []
    for weights in model.over_cells:
        rows = sum(weight * x for weight, x in zip(weights, in_each_arm, strict=True))  # (n, p)
        from_covariate_means.append(np.einsum("im,ij,jm->m", beta_y, np.cov(rows, rowvar=False), beta_z) / len(y))
    return np.asarray(within_arms + np.array(from_covariate_means))


def _fit(model: Ancova, y: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients β̂ = (X'X)⁻¹X'y, as (p, m), and the residuals e = y − Xβ̂, as (n, m)."""
    x = model.design.matrix
    beta = solve(model.lower, x.T @ y)
    return beta, y - x @ beta


def _subject_variances(model: Ancova, squares: Floats) -> Floats:
    """Return each subject's variance ωᵢ, as (n, m), from the `squares` eᵢ². It is the model's, or one of White's."""
    variance, (df,) = model.method.variance, model.df
    if variance == "model":  # Σⱼeⱼ² / ν₀
        return np.broadcast_to(squares.sum(axis=0) / df, squares.shape)
    if variance == "hc0":  # eᵢ²
        return squares
    if variance == "hc1":  # n·eᵢ² / ν₀
        return np.asarray(squares * len(squares) / df)

    leverage = (solve_lower(model.lower, model.design.matrix.T) ** 2).sum(axis=0)  # hᵢ = xᵢ'(X'X)⁻¹xᵢ
    # The only subject with some level is fitted exactly, and its 0/0 counts as 0.
    unfitted = np.where(leverage < 1 - 1e-8, 1 - leverage, np.inf)[:, None]  # 1 − hᵢ
    return np.asarray(squares / unfitted if variance == "hc2" else squares / unfitted**2)


# --- The estimates at each visit and for each average of visits. Here K counts the averages too.


@dataclass(frozen=True)
class _ArmResponses:
    """This holds one arm's y = value − origin. The two are kept apart, to spare a pass over all the imputations."""

    rows: Ints  # positions in the trial, the incomplete subjects' first
    incomplete: Floats  # their values: (K, incomplete, R, M)
    complete: Floats  # the others': (complete, K)
    origin: Floats  # (subjects,)


def _responses_by_arm(data: CompletedData) -> list[_ArmResponses]:
    """Return each arm's responses, as values and an origin to subtract, at each visit and then for each average."""
    trial, method = data.trial, data.method
    analysed = range(len(trial.visits))[-len(data.values[0]) :]
    by_arm = []
    for arm, incomplete in zip(data.arms, data.values, strict=True):
        n = arm.incomplete
        complete, origin = arm.outcome[n:, analysed.start :], scales.origin(arm.baseline, method)
        if method.response == "percent-change":  # 100Y/X − 100
            percent = 100 / arm.baseline
            incomplete, complete = incomplete * percent[:n, None, None], complete * percent[n:, None]
            origin = np.full(len(percent), 100.0)
        if method.average:
            averages = np.array([time.weights[analysed] for time in over_visits(trial, method, range(0))])
            incomplete = np.concatenate([incomplete, combine(averages, incomplete)])
            complete = np.hstack([complete, complete @ averages.T])
        by_arm.append(_ArmResponses(arm.rows, incomplete, complete, origin))
    return by_arm


def _whole_datasets(arms: list[_ArmResponses]) -> Iterator[Floats]:
    """Yield every subject's y in the trial itself, as (n, K, m), for as many imputations at a time as memory allows."""
    n = sum(len(arm.rows) for arm in arms)
    times, _, _, imputations = arms[0].incomplete.shape
    for piece in pieces(imputations, BATCH // (n * times)):
        y = np.empty((n, times, len(piece)))
        for arm in arms:
            incomplete = arm.incomplete[:, :, 0, piece.start : piece.stop].swapaxes(0, 1)
            y[arm.rows[: len(incomplete)]] = incomplete
            y[arm.rows[len(incomplete) :]] = arm.complete[:, :, None]
            y[arm.rows] -= arm.origin[:, None, None]
        yield y


def analyse_responses(data: CompletedData, with_variance: bool) -> Estimates:
    """Return every contrast at every visit in each resample and imputation, with its variance if that is asked for."""
    return fit_contrasts(set_up(data.trial, data.method, data.design, data.subgroup, data.weights), data, with_variance)


def fit_contrasts(model: Ancova, data: CompletedData, with_variance: bool) -> Estimates:
    """Return the same for any model that is set up for these data, such as one with the dose in place of the arm."""
    arms = _responses_by_arm(data)
    xy = _moments(model, arms, data.weights)
    as_quantities = (-1, *xy.shape[2:])  # (K, C, R, M) to (Q, R, M)
    estimate = contrast_estimates(model, xy).reshape(as_quantities)
    if not with_variance:
        return Estimates(estimate)

    if model.method.interactions or model.method.variance != "model":
        parts = [[covariances(model, y, y) for y in datasets.swapaxes(0, 1)] for datasets in _whole_datasets(arms)]
        variance = np.concatenate(parts, axis=-1)  # (K, C, M)
    else:  # `covariances` would give c'(X'X)⁻¹c · RSS/ν₀ too, but this does the complete subjects' part only once
        residual_variance = _residual_squares(model, arms, xy) / model.df[:, None]  # (K, 1, M)
        unscaled = np.einsum("pcr,pcr->cr", model.contrasts, model.solved)  # c'(X'X)⁻¹c: (C, 1)
        variance = unscaled[:, :, None] * residual_variance[:, None]
    return Estimates(estimate, variance.reshape(as_quantities))


def _moments(model: Ancova, arms: list[_ArmResponses], all_weights: Floats) -> Floats:
    """Return X'Wy, as (p, K, R, M)."""
    times, _, resamples, imputations = arms[0].incomplete.shape
    p = model.design.matrix.shape[1]
    total = np.zeros((times, p, resamples, imputations))
    for arm in arms:
        x, weights = model.design.matrix[arm.rows], all_weights[arm.rows]
        n = arm.incomplete.shape[1]

        # All imputations share the complete subjects' responses, and the origin that is taken off the others' values.
        shared = np.vstack([np.zeros((n, times)), arm.complete]) - arm.origin[:, None]  # (subjects, K)
        products = (shared[:, :, None] * x[:, None]).reshape(len(x), times * p)
        total += (products.T @ weights).reshape(times, p, resamples, 1)

        # To add the incomplete subjects' values, weight whichever is smaller, the design or the values.
        if imputations > p:
            weighted_x = weights[:n].T[:, None] * x[:n].T  # (R, p, n)
            by_resample = arm.incomplete.swapaxes(1, 2)  # (K, R, n, M)
            total += (weighted_x @ by_resample).swapaxes(1, 2)
        else:
            weighted_y = (arm.incomplete * weights[:n, :, None]).reshape(times, n, resamples * imputations)
            total += (x[:n].T @ weighted_y).reshape(total.shape)
    return total.swapaxes(0, 1)


def contrast_estimates(model: Ancova, xy: Floats) -> Floats:
    """Return θ̂ = c'(X'WX)⁻¹X'Wy, as (K, C, R, M)."""
    return np.asarray(np.einsum("pcr,pkrm->kcrm", model.solved, xy))


def _residual_squares(model: Ancova, arms: list[_ArmResponses], xy: Floats) -> Floats:
    """Return the residual sum of squares (K, 1, M), which is |r|² − |L⁻¹X'r|² for the residuals r from any fit.

    They are taken from the first imputation's fit, which is close to every other's, so that no digits are lost.
    """
    lower_inverse = np.asarray(np.linalg.inv(model.lower.squeeze(axis=2)), float)
    first_xy = xy[..., :1]  # (p, K, 1, 1)
    first_coefficients = lower_inverse.T @ (lower_inverse @ first_xy.squeeze(axis=(2, 3)))  # (p, K)

    xr = xy - first_xy  # X'r
    rss = -(combine(lower_inverse, xr) ** 2).sum(axis=0)
    for arm in arms:
        n = arm.incomplete.shape[1]
        fitted = arm.origin[:, None] + model.design.matrix[arm.rows] @ first_coefficients  # (subjects, K)
        of_incomplete = arm.incomplete - fitted[:n].T[:, :, None, None]  # (K, n, 1, M)
        of_complete = arm.complete - fitted[n:]  # (complete, K)
        rss += np.einsum("knrm,knrm->krm", of_incomplete, of_incomplete)
        rss += (of_complete**2).sum(axis=0)[:, None, None]
    return np.asarray(rss)


def subgroup_covariance(data: CompletedData) -> Floats:
    """Return the covariance Σᵢ uᵢuᵢ'ωᵢ of the estimates in all levels, as (Q, Q), summed over the imputations."""
    model = set_up(data.trial, data.method, data.design, data.subgroup, data.weights)
    u = model.design.matrix @ model.solved.squeeze(axis=2)  # (n, Q)
    parts = []
    for endpoints in _whole_datasets(_responses_by_arm(data)):
        _, e = _fit(model, endpoints.squeeze(axis=1))  # (n, m)
        mean_omega = _subject_variances(model, e**2).mean(axis=1, keepdims=True)
        parts.append(u.T @ (u * mean_omega) * e.shape[1])
    return np.asarray(np.sum(parts, axis=0))
