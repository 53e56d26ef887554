"""ANCOVA of the response on arm, baseline, covariates and factors, at each visit and for each average of visits.

A contrast c is estimated as c'(X'WX)⁻¹X'Wy, with y the response, and its usual variance as c'(X'WX)⁻¹c × RSS / df.
Here K counts the averages too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.estimators.ancova_model import Ancova, set_up
from rtbmi.methods.estimators.ancova_variance import variances
from rtbmi.methods.estimators.estimator import CompletedData, Estimates, Estimator
from rtbmi.methods.estimators.means import mean_quantities, over_visits
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.trial import Floats, Ints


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


ANCOVA = Estimator(
    mean_quantities,
    analyse_responses,
    is_linear=lambda method: True,
    complete_data_df=lambda design: float(design.residual_df),
)
