"""The ANCOVA on arm and baseline in each trial: c'(X'WX)⁻¹X'Wy, and its variance c'(X'X)⁻¹c × RSS / df.

Here K counts the averages too.
"""

from collections.abc import Sequence

import numpy as np

from rtbmi.methods.estimators.ancova_design import as_if_in
from rtbmi.methods.estimators.estimator import Estimates
from rtbmi.methods.estimators.means import over_arms, over_visits
from rtbmi.methods.numerics.linalg import cholesky, combine, solve_lower
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import response
from rtbmi.methods.simulation.batch.scope import left_of
from rtbmi.methods.simulation.batch.stack import StackedArm, cross_products_in_each
from rtbmi.methods.trial import Floats


def ancova_in_each(
    plan: Plan, arms: Sequence[StackedArm], heads: Sequence[Floats], weights: Sequence[Floats], with_variance: bool
) -> Estimates:
    """(Q, T × R, M). A variance is of the trial itself, and NaN where too few digits of it are left."""
    centre = np.hstack([arm.baseline for arm in arms]).mean(axis=1, keepdims=True)
    designs = [_design(arm, len(arms), centre) for arm in arms]
    responses = [_responses(plan, arm, head) for arm, head in zip(arms, heads, strict=True)]
    xx = np.sum([cross_products_in_each(x, w) for x, w in zip(designs, weights, strict=True)], axis=0)
    xy = np.sum([_moments(x, *y, w) for x, y, w in zip(designs, responses, weights, strict=True)], axis=0)

    totals = xx[: len(arms)].sum(axis=0)  # of each column of X, since the arms' indicators add up to 1
    mean_row = (totals / totals[: len(arms)].sum(axis=0)).T  # (T × R, p)
    lsmean_rows = np.array([as_if_in(arm.number, plan.method, plan.design, mean_row) for arm in arms])
    contrasts = combine(np.array([each.weights for each in over_arms(plan.trial, plan.method)]), lsmean_rows)

    # With LL' = X'WX, the estimate is (L⁻¹c)'(L⁻¹X'Wy).
    lower = cholesky(xx)
    of_contrasts = solve_lower(lower[:, :, None], contrasts.transpose(2, 0, 1))  # (p, C, T × R)
    of_responses = solve_lower(lower[:, :, None, :, None], xy)  # (p, K, T × R, M)
    as_quantities = (-1, *xy.shape[2:])
    estimate = np.einsum("pcr,pkrm->kcrm", of_contrasts, of_responses).reshape(as_quantities)
    if not with_variance:
        return Estimates(estimate)

    yy = sum(np.einsum("ktnrm,ktnrm->ktm", head, head) + (rest**2).sum(axis=2)[..., None] for head, rest in responses)
    residual_variance = left_of(np.asarray(yy), (of_responses**2).sum(axis=0)) / plan.design.residual_df  # (K, T, M)
    unscaled = (of_contrasts**2).sum(axis=0)  # c'(X'X)⁻¹c: (C, T)
    return Estimates(estimate, (unscaled[:, :, None] * residual_variance[:, None]).reshape(as_quantities))


def _design(arm: StackedArm, arms: int, centre: Floats) -> Floats:
    """The arm's rows of X: (T, n, p)."""
    x = np.zeros((*arm.baseline.shape, arms + 1))
    x[:, :, arm.number], x[:, :, -1] = 1, arm.baseline - centre
    return x


def _responses(plan: Plan, arm: StackedArm, head: Floats) -> tuple[Floats, Floats]:
    """Of the head, (K, T, h, R, M), and of the rest of the arm, (K, T, n − h)."""
    h, method = arm.head, plan.method
    rest = arm.outcome[:, h:, plan.first_visit :].transpose(2, 0, 1)
    head, rest = response(head, arm.baseline[:, :h, None, None], method), response(rest, arm.baseline[:, h:], method)
    if not method.average:
        return head, rest
    times = over_visits(plan.trial, method, range(plan.first_visit, len(plan.trial.visits)))
    of_visits = np.array([time.weights[plan.first_visit :] for time in times])
    return combine(of_visits, head), combine(of_visits, rest)


def _moments(x: Floats, head: Floats, rest: Floats, weights: Floats) -> Floats:
    """One arm's part of X'Wy: (p, K, T × R, M)."""
    times, trials, h, resamples, imputations = head.shape
    by_column = x.swapaxes(1, 2)  # (T, p, n)
    weighted = head * weights[:, :h, :, None] if resamples > 1 else head
    of_head = by_column[:, :, :h] @ weighted.reshape(times, trials, h, resamples * imputations)
    of_rest = (by_column[:, :, h:] * rest[:, :, None]) @ weights[:, h:]  # (K, T, p, R)
    total = of_head.reshape(*of_rest.shape, imputations) + of_rest[..., None]
    return np.asarray(total.transpose(2, 0, 1, 3, 4).reshape(-1, times, trials * resamples, imputations))
