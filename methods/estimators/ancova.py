"""ANCOVA of change from baseline on arm, baseline, covariates and factors, at each visit.

The design is the same for every imputation and visit, so it is factored once for each resample.
Contrasts are the A arms' LS means, then each other arm's difference from the reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.numerics.design_matrix import Design, constraints, make_design, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, cross_products, solve_lower, solve_upper
from rtbmi.methods.trial import Floats, Trial


@dataclass(frozen=True)
class Ancova:
    design: Design
    weights: Floats  # (n, R)
    lower: Floats  # (p, p, R), with LL' = X'WX
    contrasts: Floats  # (p, C, R)
    solved: Floats  # (p, C, R): (X'WX)⁻¹ contrasts
    df: Floats  # (R,)


def contrasts_of(trial: Trial) -> list[tuple[str, int]]:
    """Each contrast's quantity and arm."""
    others = [arm for arm in trial.arm_order if arm != trial.reference]
    return [("lsmean", arm) for arm in trial.arm_order] + [("difference", arm) for arm in others]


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
    projector = open_directions(design, weights)
    lower = cholesky(cross_products(design.matrix, weights) + constraints(design, projector))
    n, arms = weights.sum(axis=0), design.intercepts

    at = design.matrix.T @ weights / n  # (p, R): the overall means
    if lsmeans == "equal" and design.levels:
        at[arms : design.indicators] = np.repeat(1 / np.array(design.levels), design.levels)[:, None]
    listed = contrasts_of(trial)
    contrasts = np.zeros((len(at), len(listed), weights.shape[1]))
    for c, (quantity, arm) in enumerate(listed):
        contrasts[arm, c] = 1
        if quantity == "lsmean":
            contrasts[arms:, c] = at[arms:]
        else:
            contrasts[trial.reference, c] = -1

    solved = solve_upper(lower[:, :, None], solve_lower(lower[:, :, None], contrasts))
    # A factor that separates the arms leaves no difference to estimate.
    if design.levels:
        undetermined = np.abs(np.einsum("ijr,jcr->icr", projector, contrasts[:, arms:]))
        solved[..., undetermined.max(axis=(0, 1), initial=0) > 1e-6] = np.nan
    return Ancova(design, weights, lower, contrasts, solved, n - len(at) + np.round(np.trace(projector)))


def moments(model: Ancova, arms: Sequence[Arm], completed: Sequence[Floats]) -> Floats:
    """X'W(y − baseline): (p, K, R, M). `completed` has each arm's incomplete subjects, at the last K visits."""
    visits, _, resamples, imputations = completed[0].shape
    p = model.design.matrix.shape[1]
    total = np.zeros((visits, p, resamples, imputations))
    for arm, y in zip(arms, completed, strict=True):
        x, weights, n = model.design.matrix[arm.rows], model.weights[arm.rows], arm.incomplete
        known = arm.outcome[:, -visits:] - arm.baseline[:, None]
        known[:n] = -arm.baseline[:n, None]
        total += ((known[:, :, None] * x[:, None]).reshape(len(x), -1).T @ weights).reshape(visits, p, -1, 1)
        if imputations > p:  # weight whichever is smaller, the design or the values
            total += ((weights[:n].T[:, None] * x[:n].T) @ y.swapaxes(1, 2)).swapaxes(1, 2)
        else:
            weighted = (y * weights[:n, :, None]).reshape(visits, n, resamples * imputations)
            total += (x[:n].T @ weighted).reshape(total.shape)
    return total.swapaxes(0, 1)


def estimate(model: Ancova, xy: Floats) -> Floats:
    """(K, C, R, M)."""
    return np.asarray(np.einsum("pcr,pkrm->kcrm", model.solved, xy))


def variance(model: Ancova, arms: Sequence[Arm], completed: Sequence[Floats], xy: Floats) -> Floats:
    """The squared standard errors in the trial itself, which is one resample with unit weights: (K, C, 1, M)."""
    x, visits = model.design.matrix, len(completed[0])
    inverse = np.asarray(np.linalg.inv(model.lower[:, :, 0]), float)
    # RSS = |r|² − |L⁻¹X'r|² for the residuals r from any fit. From the first imputation's, no digits are lost.
    first = inverse.T @ (inverse @ xy[:, :, 0, 0])
    rss = -(combine(inverse, xy - xy[..., :1]) ** 2).sum(axis=0)
    for arm, y in zip(arms, completed, strict=True):
        fitted, n = arm.baseline[:, None] + x[arm.rows] @ first, arm.incomplete
        residual = y - fitted[:n].T[:, :, None, None]
        rss += np.einsum("knrm,knrm->krm", residual, residual)
        rss += ((arm.outcome[n:, -visits:] - fitted[n:]) ** 2).sum(axis=0)[:, None, None]
    unscaled = np.einsum("pcr,pcr->cr", model.contrasts, model.solved)
    return np.asarray(unscaled[:, :, None] * (rss / model.df[:, None])[:, None])
