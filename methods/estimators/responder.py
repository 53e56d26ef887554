"""A binary endpoint, derived from each completed dataset: proportions, risk differences and odds ratios."""

import numpy as np
from scipy.special import expit

from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, solve_lower, solve_upper
from rtbmi.methods.trial import Flags, Floats, Trial
from rtbmi.schemas.study import Responder

COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
NEWTON_STEPS = 20
CONVERGED = 1e-6  # the last step in a log odds ratio; the next would be about its square


def _others(trial: Trial) -> list[int]:
    return [arm for arm in trial.arm_order if arm != trial.reference]


def responder_quantities(trial: Trial) -> list[tuple[str, int]]:
    compared = [(quantity, arm) for quantity in ("risk-difference", "odds-ratio") for arm in _others(trial)]
    return [("proportion", arm) for arm in trial.arm_order] + compared


def responds(rule: Responder, endpoints: Floats, baseline: Floats) -> Flags:
    measure = endpoints if rule.of == "value" else endpoints - baseline
    if rule.of == "percent-change":
        measure = 100 * measure / baseline
    # 7.1 − 8.1 is not quite −1 in binary, and must count as on the threshold.
    excess = measure - rule.threshold
    on_threshold = np.abs(excess) <= 1e-10 * (abs(rule.threshold) or np.abs(baseline))
    return np.asarray(COMPARISONS[rule.op](np.where(on_threshold, 0, excess), 0))


def analyse_responders(trial: Trial, design: Design, rule: Responder, endpoints: Floats, weights: Floats) -> Floats:
    """Estimates and their variances, (2, Q, R, M), from endpoints (n, R, M). Odds ratios are logs."""
    y = responds(rule, endpoints, trial.baseline[:, None, None]).astype(float)
    members, others, reference = design.matrix[:, : design.intercepts].T, _others(trial), trial.reference
    n = (members @ weights)[:, :, None]
    share = combine(members, y * weights[:, :, None]) / n
    variance = share * (1 - share) / n

    contrasts = np.eye(design.matrix.shape[1])[others] - np.eye(design.matrix.shape[1])[reference]
    mixed = (share > 0) & (share < 1)
    odds = _logistic(design, y, weights, share, contrasts, mixed[others] & mixed[reference])
    listed = list(trial.arm_order)
    return np.array(
        [
            np.concatenate([share[listed], share[others] - share[reference], odds[0]]),
            np.concatenate([variance[listed], variance[others] + variance[reference], odds[1]]),
        ]
    )


def _logistic(design: Design, y: Floats, weights: Floats, share: Floats, contrasts: Floats, possible: Flags) -> Floats:
    """Contrasts of the logistic regression on the ANCOVA's terms, and their variances. NaN under separation.

    A factor level with no responders sends only its own effect to infinity, so only the contrasts must converge.
    """
    x, w = design.matrix, weights[:, :, None]
    p, penalty = x.shape[1], constraints(design, open_directions(design, weights))[..., None]
    rows, columns = np.tril_indices(p)  # the Cholesky factor reads only the lower triangle
    beta, information = np.zeros((p, *y.shape[1:])), np.zeros((p, p, *y.shape[1:]))
    beta[: design.intercepts] = np.log(share.clip(0.01, 0.99) / (1 - share.clip(0.01, 0.99)))
    found, unsettled, moved = np.full((2, *possible.shape), np.nan), possible.copy(), np.ones(possible.shape)
    for _ in range(NEWTON_STEPS):
        mean = expit(combine(x, beta))
        information[rows, columns] = combine((x[:, rows] * x[:, columns]).T, w * mean * (1 - mean))
        lower = cholesky(information + penalty)
        step = solve_upper(lower, solve_lower(lower, combine(x.T, w * (y - mean))))
        beta += step
        before, moved = moved, np.abs(combine(contrasts, step))
        settled = unsettled & (moved < CONVERGED) & (before < 0.1)
        if settled.any():
            spread = solve_lower(lower[:, :, None], contrasts.T[:, :, None, None])
            found[:, settled] = np.array([combine(contrasts, beta), (spread**2).sum(axis=0)])[:, settled]
        unsettled &= ~settled & np.isfinite(step[0])
        if not unsettled.any():
            break
    return found
