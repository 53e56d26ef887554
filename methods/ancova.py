"""ANCOVA of change from baseline on arm, baseline, covariates and factors, at each visit.

The design is the same for every imputation and visit, so it is factored once for each resample.
Contrasts are the A arms' LS means, then each other arm's difference from the reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.design import Design, constraints, make_design, open_directions
from rtbmi.methods.linalg import cholesky, combine, cross_products, solve_lower, solve_upper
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


def ancova_design(trial: Trial) -> Design:
    arms = np.eye(len(trial.arms))[trial.arm]
    design = make_design(arms, trial.baseline, [term for term in trial.terms if not term.ancillary])
    continuous = design.matrix[:, design.indicators :]
    continuous -= continuous.mean(axis=0)
    return design


def set_up(trial: Trial, design: Design, lsmeans: str, weights: Floats) -> Ancova:
    projector = open_directions(design, weights)
    lower = cholesky(cross_products(design.matrix, weights) + constraints(design, projector))
    n, arms = weights.sum(axis=0), design.intercepts

    at = design.matrix.T @ weights / n  # (p, R): the overall means
    if lsmeans == "equal":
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
    confounded = np.abs(np.einsum("ijr,jcr->icr", projector, contrasts[:, arms:])).max(axis=(0, 1), initial=0) > 1e-6
    solved[..., confounded] = np.nan
    return Ancova(design, weights, lower, contrasts, solved, n - len(at) + np.round(np.trace(projector)))


def moments(model: Ancova, arms: Sequence[Arm], completed: Sequence[Floats]) -> Floats:
    """X'W(y − baseline): (p, K, R, M). `completed` has each arm's incomplete subjects, (K, n, R, M)."""
    total = np.zeros(())
    for arm, y in zip(arms, completed, strict=True):
        x, weights, n = model.design.matrix[arm.rows], model.weights[arm.rows], arm.incomplete
        known = -arm.baseline[:, None] + np.vstack([np.zeros_like(arm.outcome[:n]), arm.outcome[n:]])
        fixed = (x[:, :, None] * known[:, None]).reshape(len(x), -1).T @ weights
        visits, _, *batch = y.shape
        varying = x[:n].T @ (y * weights[:n, :, None]).reshape(visits, n, batch[0] * batch[1])
        total = total + fixed.reshape(-1, visits, batch[0], 1) + varying.swapaxes(0, 1).reshape(-1, visits, *batch)
    return total


def estimate(model: Ancova, xy: Floats) -> Floats:
    """(K, C, R, M)."""
    return np.asarray(np.einsum("pcr,pkrm->kcrm", model.solved, xy))


def variance(model: Ancova, arms: Sequence[Arm], completed: Sequence[Floats], xy: Floats) -> Floats:
    """The squared standard errors in the trial itself, which is one resample with unit weights: (K, C, 1, M)."""
    lower = model.lower[:, :, None, :, None]
    beta = solve_upper(lower, solve_lower(lower, xy))  # (p, K, 1, M)
    rss = np.zeros(beta.shape[1:])
    for arm, y in zip(arms, completed, strict=True):
        x, n = model.design.matrix[arm.rows], arm.incomplete
        residual = y - arm.baseline[:n, None, None] - combine(x[:n], beta).swapaxes(0, 1)
        rss += np.einsum("knrm,knrm->krm", residual, residual)
        # The complete subjects' part, expanded about the first imputation's fit so that no digits are lost.
        first = arm.outcome[n:] - arm.baseline[n:, None] - x[n:] @ beta[:, :, 0, 0]  # (n, K)
        moved = beta - beta[..., :1]
        slope = combine(x[n:].T @ x[n:], moved) - 2 * (x[n:].T @ first)[:, :, None, None]
        rss += (first**2).sum(axis=0)[:, None, None] + (moved * slope).sum(axis=0)
    unscaled = np.einsum("pcr,pcr->cr", model.contrasts, model.solved)
    return np.asarray(unscaled[:, :, None] * (rss / model.df[:, None])[:, None])
