"""The analysis of covariance: its design, its estimates and their variances."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.completed import CompletedData, Estimates
from rtbmi.methods.means import (
    ancova_design,
    as_if_in,
    lsmean_rows,
    over_arms,
    over_visits,
)
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, cross_products, solve, solve_lower
from rtbmi.methods.trial import Flags, Floats, Ints, Term, Trial
from rtbmi.schemas.study import Method

# --- All of the ANCOVA that does not depend on the outcome.
#
# The design X is the same for every imputation and visit, so it is factored once for each resample.


@dataclass(frozen=True)
class Ancova:
    method: Method
    main: DesignMatrix  # the main effects
    design: DesignMatrix  # X
    over_cells: Floats  # each contrast's weights of the arms' LS means, or of a subgroup's cells': (C, A or cells)
    lower: Floats  # (p, p, R), with LL' = X'WX
    contrasts: Floats  # c: (p, C, R)
    solved: Floats  # (X'WX)⁻¹c: (p, C, R); NaN where the data do not determine the contrast
    df: Floats  # (R,)


def set_up(trial: Trial, method: Method, main: DesignMatrix, subgroup: Term | None, weights: Floats) -> Ancova:
    """For each column of `weights` (n, R)."""
    design = ancova_design(trial, method, main, subgroup)
    projector = open_directions(design, weights)
    lower = cholesky(cross_products(design.matrix, weights) + constraints(design, projector))

    sums = over_arms(trial, method)
    over_cells = np.array([each.weights for each in sums])
    compares_arms = np.array([each.measure.compares_arms for each in sums])
    if subgroup:  # the same within each level
        over_cells = np.kron(np.eye(len(subgroup.levels)), over_cells)
        compares_arms = np.tile(compares_arms, len(subgroup.levels))
    by_contrast = combine(over_cells, lsmean_rows(trial, method, main, subgroup, weights))  # (C, R, p)
    contrasts = np.ascontiguousarray(by_contrast.transpose(2, 0, 1))
    solved = solve(lower[:, :, None], contrasts)

    # A factor that separates the arms leaves no difference to estimate.
    # With interactions, a level that an arm's resample lacks takes the average effect, as in imputation.
    if subgroup:
        is_undetermined = _is_open(projector, contrasts) & compares_arms[:, None]
        solved[:, is_undetermined | _uses_an_empty_cell(design, over_cells, weights)] = np.nan
    elif design.levels and not method.interactions:
        solved[..., _is_open(projector, contrasts[:, compares_arms]).any(axis=0)] = np.nan

    df = weights.sum(axis=0) - design.matrix.shape[1] + np.round(np.trace(projector))
    return Ancova(method, main, design, over_cells, lower, contrasts, solved, df)


def _is_open(projector: Floats, contrasts: Floats) -> Flags:
    """(C, R)."""
    return np.asarray(np.abs(np.einsum("ijr,jcr->icr", projector, contrasts)).max(axis=0) > 1e-6)


def _uses_an_empty_cell(design: DesignMatrix, over_cells: Floats, weights: Floats) -> Flags:
    """(C, R). A subgroup's cells are the design's first factor."""
    in_cell = design.matrix[:, design.intercepts : design.intercepts + design.levels[0]]
    is_empty = in_cell.T @ weights == 0
    return np.asarray((over_cells != 0) @ is_empty)


# --- The variance of the ANCOVA's contrasts in a completed dataset: the model's, White's, or that of Ye and others.
#
# A contrast's estimate is Σ a_i y_i, with a = X(X'X)⁻¹c. Here r is the residuals, and the trial is the one resample.


def variances(model: Ancova, y: Floats) -> Floats:
    """(C, m), from responses (n, m)."""
    return covariances(model, y, y)


def covariances(model: Ancova, y: Floats, z: Floats) -> Floats:
    """Each variance is a quadratic form y'Qy. This is y'Qz, column by column, which tipping points need: (C, m)."""
    (beta_y, r_y), (beta_z, r_z) = _fit(model, y), _fit(model, z)
    if model.method.interactions:
        return _within_arms(model, r_y * r_z) + _from_covariate_means(model, beta_y, beta_z)
    return np.asarray((_influence(model) ** 2).T @ _subject_variances(model, r_y * r_z))


def covariance_matrix(model: Ancova, y: Floats) -> Floats:
    """Among the contrasts, as the mean over the m datasets: (C, C). It is for common slopes."""
    _, r = _fit(model, y)
    a = _influence(model)
    return np.asarray(a.T @ (a * _subject_variances(model, r**2).mean(axis=1, keepdims=True)))


def _fit(model: Ancova, y: Floats) -> tuple[Floats, Floats]:
    """The coefficients (p, m) and residuals (n, m)."""
    x = model.design.matrix
    beta = solve(model.lower, x.T @ y)
    return beta, y - x @ beta


def _influence(model: Ancova) -> Floats:
    """a: (n, C)."""
    return model.design.matrix @ model.solved.squeeze(axis=2)


def _subject_variances(model: Ancova, squares: Floats) -> Floats:
    """What each subject's variance is taken to be, from r²: (n, m)."""
    variance, (df,) = model.method.variance, model.df
    if variance == "model":
        return np.broadcast_to(squares.sum(axis=0) / df, squares.shape)
    if variance == "hc0":
        return squares
    if variance == "hc1":
        return np.asarray(squares * len(squares) / df)

    leverage = (solve_lower(model.lower, model.design.matrix.T) ** 2).sum(axis=0)
    # The only subject with some level is fitted exactly, and its 0/0 counts as 0.
    unfitted = np.where(leverage < 1 - 1e-8, 1 - leverage, np.inf)[:, None]
    return np.asarray(squares / unfitted if variance == "hc2" else squares / unfitted**2)


# Ye, Shao, Yi and Zhao (JASA 2023). For weights w of the arms, the variance is Σ w_a² S_a²/n_a + var(Σ w_a μ_a(X))/n,
# where S_a² is the variance of an arm's residuals, and μ_a(X) a subject's prediction in that arm.


def _within_arms(model: Ancova, squares: Floats) -> Floats:
    in_arm = model.main.matrix[:, : model.main.intercepts].T  # (A, n)
    size = in_arm.sum(axis=1, keepdims=True)
    residual_variance = in_arm @ squares / (size - 1)  # (A, m); each arm's residuals sum to 0
    return np.asarray(model.over_cells**2 @ (residual_variance / size))


def _from_covariate_means(model: Ancova, beta_y: Floats, beta_z: Floats) -> Floats:
    main = model.main
    n = len(main.matrix)
    in_each_arm = [as_if_in(arm, model.method, main, main.matrix) for arm in range(main.intercepts)]
    by_contrast = []
    for weights in model.over_cells:
        rows = sum(weight * in_arm for weight, in_arm in zip(weights, in_each_arm, strict=True))  # (n, p)
        spread = np.cov(rows, rowvar=False)
        by_contrast.append(np.einsum("im,ij,jm->m", beta_y, spread, beta_z) / n)
    return np.array(by_contrast)


# --- ANCOVA of the response on arm, baseline, covariates and factors, at each visit and for each average of visits.
#
# A contrast c is estimated as c'(X'WX)⁻¹X'Wy, with y the response, and its usual variance as c'(X'WX)⁻¹c × RSS / df.
# Here K counts the averages too.


@dataclass(frozen=True)
class ArmResponses:
    """y = value − origin. The two are kept apart, to spare a pass over all the imputations."""

    rows: Ints  # positions in the trial, the incomplete subjects' first
    incomplete: Floats  # their values: (K, incomplete, R, M)
    complete: Floats  # the others': (complete, K)
    origin: Floats  # (subjects,)


def responses_by_arm(data: CompletedData) -> list[ArmResponses]:
    trial, method = data.trial, data.method
    analysed = range(len(trial.visits))[-len(data.values[0]) :]
    by_arm = []
    for arm, incomplete in zip(data.arms, data.values, strict=True):
        n = arm.incomplete
        complete, origin = arm.outcome[n:, analysed.start :], arm.baseline
        if method.response == "percent-change":  # 100Y/X − 100
            percent = 100 / arm.baseline
            incomplete, complete = incomplete * percent[:n, None, None], complete * percent[n:, None]
            origin = np.full(len(percent), 100.0)
        if method.average:
            averages = np.array([time.weights[analysed] for time in over_visits(trial, method, range(0))])
            incomplete = np.concatenate([incomplete, combine(averages, incomplete)])
            complete = np.hstack([complete, complete @ averages.T])
        by_arm.append(ArmResponses(arm.rows, incomplete, complete, origin))
    return by_arm


def whole_datasets(arms: list[ArmResponses]) -> Iterator[Floats]:
    """Every subject's y in the trial itself, for as many imputations at a time as memory allows: (n, K, m)."""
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
    model = set_up(data.trial, data.method, data.design, data.subgroup, data.weights)
    arms = responses_by_arm(data)
    xy = _moments(model, arms, data.weights)
    as_quantities = (-1, *xy.shape[2:])  # (K, C, R, M) to (Q, R, M)
    estimate = contrast_estimates(model, xy).reshape(as_quantities)
    if not with_variance:
        return Estimates(estimate)
    is_robust = data.method.interactions or data.method.variance != "model"
    variance = _robust_variances(model, arms) if is_robust else _usual_variances(model, arms, xy)
    return Estimates(estimate, variance.reshape(as_quantities))


def _moments(model: Ancova, arms: list[ArmResponses], all_weights: Floats) -> Floats:
    """X'Wy: (p, K, R, M)."""
    times, _, resamples, imputations = arms[0].incomplete.shape
    p = model.design.matrix.shape[1]
    total = np.zeros((times, p, resamples, imputations))
    for arm in arms:
        x, weights = model.design.matrix[arm.rows], all_weights[arm.rows]
        n = arm.incomplete.shape[1]

        # What all imputations share: the complete subjects' responses, and the origin to take off the others' values.
        shared = np.vstack([np.zeros((n, times)), arm.complete]) - arm.origin[:, None]  # (subjects, K)
        products = (shared[:, :, None] * x[:, None]).reshape(len(x), times * p)
        total += (products.T @ weights).reshape(times, p, resamples, 1)

        # The incomplete subjects' values. Weight whichever is smaller, the design or the values.
        if imputations > p:
            weighted_x = weights[:n].T[:, None] * x[:n].T  # (R, p, n)
            by_resample = arm.incomplete.swapaxes(1, 2)  # (K, R, n, M)
            total += (weighted_x @ by_resample).swapaxes(1, 2)
        else:
            weighted_y = (arm.incomplete * weights[:n, :, None]).reshape(times, n, resamples * imputations)
            total += (x[:n].T @ weighted_y).reshape(total.shape)
    return total.swapaxes(0, 1)


def contrast_estimates(model: Ancova, xy: Floats) -> Floats:
    """c'(X'WX)⁻¹X'Wy: (K, C, R, M)."""
    return np.asarray(np.einsum("pcr,pkrm->kcrm", model.solved, xy))


# Variances are needed only in the trial itself, which is one resample with unit weights. They are (K, C, 1, M).


def _robust_variances(model: Ancova, arms: list[ArmResponses]) -> Floats:
    parts = [np.array([variances(model, y) for y in datasets.swapaxes(0, 1)]) for datasets in whole_datasets(arms)]
    return np.concatenate(parts, axis=-1)[:, :, None]


def _usual_variances(model: Ancova, arms: list[ArmResponses], xy: Floats) -> Floats:
    """As `variances` would give them, but with no work in each imputation for the complete subjects."""
    residual_variance = _residual_squares(model, arms, xy) / model.df[:, None]  # (K, 1, M)
    unscaled = np.einsum("pcr,pcr->cr", model.contrasts, model.solved)  # c'(X'X)⁻¹c: (C, 1)
    return np.asarray(unscaled[:, :, None] * residual_variance[:, None])


def _residual_squares(model: Ancova, arms: list[ArmResponses], xy: Floats) -> Floats:
    """(K, 1, M). RSS = |r|² − |L⁻¹X'r|², for the residuals r from any fit.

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
    """Return the covariance, (Q, Q), of the estimates in all levels of a subgroup, summed over the imputations."""
    model = set_up(data.trial, data.method, data.design, data.subgroup, data.weights)
    endpoints = (y.squeeze(axis=1) for y in whole_datasets(responses_by_arm(data)))  # each (n, m)
    return np.asarray(np.sum([covariance_matrix(model, y) * y.shape[1] for y in endpoints], axis=0))
