"""ANCOVA of change from baseline on arm, baseline, covariates and factors, at each visit.

The design X is the same for every imputation and visit, so it is factored once for each resample. A contrast c is
estimated as c'(X'WX)⁻¹X'Wy, with y the change, and its variance as c'(X'WX)⁻¹c × RSS / df.
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.estimators.estimator import CompletedData, Estimates, Estimator, Measure, Quantity
from rtbmi.methods.numerics.design_matrix import Design, constraints, make_design, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, cross_products, solve
from rtbmi.methods.trial import Floats, Trial

LSMEAN = Measure("lsmean")
DIFFERENCE = Measure("difference", compares_arms=True)


@dataclass(frozen=True)
class Ancova:
    """All of it that does not depend on the outcome."""

    lower: Floats  # (p, p, R), with LL' = X'WX
    contrasts: Floats  # c: (p, C, R)
    solved: Floats  # (X'WX)⁻¹c: (p, C, R)
    df: Floats  # (R,)


def contrasts_of(trial: Trial) -> list[tuple[Measure, int]]:
    """Each arm's LS mean, then each active arm's difference from the reference."""
    return [(LSMEAN, arm) for arm in trial.arm_order] + [(DIFFERENCE, arm) for arm in trial.active_arms]


def ancova_quantities(trial: Trial, visits: range) -> list[Quantity]:
    contrasts = contrasts_of(trial)
    return [Quantity(visit, measure, arm) for visit in visits for measure, arm in contrasts]


def ancova_design(trial: Trial, adjusted: bool) -> Design:
    """Unadjusted, it gives each arm's mean change.

    That is all the direct estimator needs. Conditional means returned to the arm's own baseline mean have
    the mean μ̂ + (1 − π̂)(X̄ − μ̂), and so the mean change π̂(μ̂ − X̄): the paper's equation 9.
    """
    arms = np.eye(len(trial.arms))[trial.arm]
    if not adjusted:
        return Design(arms, len(trial.arms), ())
    design = make_design(arms, trial.baseline, [term for term in trial.terms if not term.ancillary])
    continuous = design.matrix[:, design.indicators :]
    continuous -= continuous.mean(axis=0)
    return design


def set_up(trial: Trial, design: Design, lsmeans: str, weights: Floats) -> Ancova:
    """For each column of `weights` (n, R)."""
    projector = open_directions(design, weights)
    lower = cholesky(cross_products(design.matrix, weights) + constraints(design, projector))
    contrasts = _contrast_vectors(trial, design, lsmeans, weights)
    solved = solve(lower[:, :, None], contrasts)

    # A factor that separates the arms leaves no difference to estimate.
    if design.levels:
        differences = contrasts[:, len(trial.arms) :]
        open_part = np.abs(np.einsum("ijr,jcr->icr", projector, differences))
        is_undetermined = open_part.max(axis=(0, 1), initial=0) > 1e-6  # (R,)
        solved[..., is_undetermined] = np.nan

    df = weights.sum(axis=0) - design.matrix.shape[1] + np.round(np.trace(projector))
    return Ancova(lower, contrasts, solved, df)


def _contrast_vectors(trial: Trial, design: Design, lsmeans: str, weights: Floats) -> Floats:
    """(p, C, R). The design's first columns are the arms'."""
    arms = design.intercepts
    overall_means = design.matrix.T @ weights / weights.sum(axis=0)  # (p, R)
    if lsmeans == "equal" and design.levels:
        equal_shares = np.repeat(1 / np.array(design.levels), design.levels)
        overall_means[arms : design.indicators] = equal_shares[:, None]

    listed = contrasts_of(trial)
    contrasts = np.zeros((len(overall_means), len(listed), weights.shape[1]))
    for c, (measure, arm) in enumerate(listed):
        contrasts[arm, c] = 1
        if measure is LSMEAN:
            contrasts[arms:, c] = overall_means[arms:]
        else:
            contrasts[trial.reference, c] = -1
    return contrasts


def analyse_change(data: CompletedData, with_variance: bool) -> Estimates:
    model = set_up(data.trial, data.design, data.method.lsmeans, data.weights)
    xy = _moments(data)
    as_quantities = (-1, *xy.shape[2:])  # (K, C, R, M) to (Q, R, M)
    estimate = contrast_estimates(model, xy).reshape(as_quantities)
    if not with_variance:
        return Estimates(estimate)
    return Estimates(estimate, _contrast_variances(model, data, xy).reshape(as_quantities))


def _moments(data: CompletedData) -> Floats:
    """X'Wy, with y the change from baseline: (p, K, R, M)."""
    visits, _, resamples, imputations = data.values[0].shape
    p = data.design.matrix.shape[1]
    total = np.zeros((visits, p, resamples, imputations))
    for arm, completed in zip(data.arms, data.values, strict=True):
        x, weights = data.design.matrix[arm.rows], data.weights[arm.rows]
        n = arm.incomplete

        # What all imputations share: the complete subjects' changes, and the baseline to take off the others' values.
        shared = arm.outcome[:, -visits:] - arm.baseline[:, None]  # (subjects, K)
        shared[:n] = -arm.baseline[:n, None]
        products = (shared[:, :, None] * x[:, None]).reshape(len(x), visits * p)
        total += (products.T @ weights).reshape(visits, p, resamples, 1)

        # The incomplete subjects' values. Weight whichever is smaller, the design or the values.
        if imputations > p:
            weighted_x = weights[:n].T[:, None] * x[:n].T  # (R, p, n)
            by_resample = completed.swapaxes(1, 2)  # (K, R, n, M)
            total += (weighted_x @ by_resample).swapaxes(1, 2)
        else:
            weighted_y = (completed * weights[:n, :, None]).reshape(visits, n, resamples * imputations)
            total += (x[:n].T @ weighted_y).reshape(total.shape)
    return total.swapaxes(0, 1)


def contrast_estimates(model: Ancova, xy: Floats) -> Floats:
    """c'(X'WX)⁻¹X'Wy: (K, C, R, M)."""
    return np.asarray(np.einsum("pcr,pkrm->kcrm", model.solved, xy))


def _contrast_variances(model: Ancova, data: CompletedData, xy: Floats) -> Floats:
    """In the trial itself, which is one resample with unit weights: (K, C, 1, M)."""
    residual_variance = _residual_squares(model, data, xy) / model.df[:, None]  # (K, 1, M)
    unscaled = np.einsum("pcr,pcr->cr", model.contrasts, model.solved)  # c'(X'X)⁻¹c: (C, 1)
    return np.asarray(unscaled[:, :, None] * residual_variance[:, None])


def _residual_squares(model: Ancova, data: CompletedData, xy: Floats) -> Floats:
    """(K, 1, M). RSS = |r|² − |L⁻¹X'r|², for the residuals r from any fit.

    They are taken from the first imputation's fit, which is close to every other's, so that no digits are lost.
    """
    visits = xy.shape[1]
    lower_inverse = np.asarray(np.linalg.inv(model.lower.squeeze(axis=2)), float)
    first_xy = xy[..., :1]  # (p, K, 1, 1)
    first_coefficients = lower_inverse.T @ (lower_inverse @ first_xy.squeeze(axis=(2, 3)))  # (p, K)

    xr = xy - first_xy  # X'r
    rss = -(combine(lower_inverse, xr) ** 2).sum(axis=0)
    for arm, completed in zip(data.arms, data.values, strict=True):
        n = arm.incomplete
        fitted = arm.baseline[:, None] + data.design.matrix[arm.rows] @ first_coefficients  # (subjects, K)
        of_incomplete = completed - fitted[:n].T[:, :, None, None]  # (K, n, 1, M)
        of_complete = arm.outcome[n:, -visits:] - fitted[n:]  # (complete, K)
        rss += np.einsum("knrm,knrm->krm", of_incomplete, of_incomplete)
        rss += (of_complete**2).sum(axis=0)[:, None, None]
    return np.asarray(rss)


ANCOVA = Estimator(ancova_quantities, analyse_change, linear=True, complete_data_df=lambda design: design.residual_df)
