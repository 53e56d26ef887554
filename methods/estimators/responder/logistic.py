"""The logistic model of a responder rule gives odds ratios and adjusted proportions, for all datasets at once.

Subject i responds with the probability fᵢ = 1 / (1 + exp(−xᵢ'β)). The responses `y` (n, R, M) are 0 or 1, the subjects'
`weights` (n, R) are the diagonal of W, and `proportion` (A, R, M) is the share of each arm that responds. Start at
`logistic_contrasts` and `standardise`. See docs/specification.md, "Responders" and "Standardised risks".
"""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.numerics.batches import IN_CACHE, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, solve, solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats, Ints

# --- The fit by Newton's method

NEWTON_STEPS = 20
CONVERGED = 1e-6  # the limit on a contrast's last step; the next would be about its square
NEARLY_CONVERGED = 0.1  # the limit on the step before it, which shows that the last was not small by chance


def pairs_of(x: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the rows and columns of the cells in the lower triangle of X'WX, and each subject's products (n, cells).

    A cell that is 0 for every subject is left out, as are those of any two levels of one factor.
    """
    is_nonzero = (x != 0).astype(float)
    rows, columns = np.nonzero(np.tril(is_nonzero.T @ is_nonzero))
    return rows, columns, x[:, rows] * x[:, columns]


def newton_steps(
    design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats, most: int
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Take up to `most` of Newton's steps, I⁻¹X'W(y − f), where the information is I = X'Wf(1 − f)X.

    Each yields the new β (p, R, M), the step itself, and the Cholesky factor (p, p, R, M) of the I that it used. A step
    is NaN where I is singular.
    """
    x, w = design.matrix, weights[:, :, None]
    rows, columns, pairs = pairs_of(x)
    penalty = constraints(design, open_directions(design, weights))[..., None]  # (p, p, R, 1)
    beta = starting_values(design, proportion)
    for _ in range(most):
        stop_if_asked()
        probability = chance(combine(x, beta))  # f: (n, R, M)
        score = combine(x.T, w * (y - probability))
        information = np.zeros((x.shape[1], *beta.shape))  # `cholesky` reads only its lower triangle
        information[rows, columns] = combine(pairs.T, w * probability * (1 - probability))
        lower = cholesky(information + penalty)
        step = solve(lower, score)
        beta = beta + step
        yield beta, step, lower


def logistic_contrasts(
    design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats, contrasts: Floats, can_exist: Flags
) -> tuple[Floats, Floats]:
    """Return each log odds ratio l'β̂ and its variance l'I⁻¹l, for the rows l of `contrasts` (contrasts, p).

    Both are (contrasts, R, M), like `can_exist`, and are NaN where that is false or the arms are separated. A factor
    level with no responders sends only its own effect to infinity, so only the contrasts must converge.
    """
    estimate = np.full(can_exist.shape, np.nan)
    variance = np.full(can_exist.shape, np.nan)
    unsettled = can_exist.copy()
    last_move = np.ones(can_exist.shape)
    for beta, step, lower in newton_steps(design, y, weights, proportion, NEWTON_STEPS):
        move = np.abs(combine(contrasts, step))
        has_settled = unsettled & (move < CONVERGED) & (last_move < NEARLY_CONVERGED)
        if has_settled.any():
            half_solved = solve_lower(lower[:, :, None], contrasts.T[:, :, None, None])  # L⁻¹l, where I = LL'
            estimate[has_settled] = combine(contrasts, beta)[has_settled]
            variance[has_settled] = (half_solved**2).sum(axis=0)[has_settled]

        # A singular information matrix makes all of the step NaN, and so its first coefficient.
        is_singular = ~np.isfinite(step[0])
        unsettled &= ~has_settled & ~is_singular
        if not unsettled.any():
            break
        last_move = move
    return estimate, variance


def chance(log_odds: Floats) -> Floats:
    """Return 1 / (1 + e⁻ˣ) in the place of the log odds x, which is several times quicker than SciPy's `expit`."""
    with np.errstate(over="ignore"):  # e⁻ˣ = ∞ gives 0, as it should
        np.exp(np.negative(log_odds, out=log_odds), out=log_odds)
    log_odds += 1
    return np.asarray(np.reciprocal(log_odds, out=log_odds))


def starting_values(design: DesignMatrix, proportion: Floats) -> Floats:
    """Return a β (p, ...) that gives each arm the log odds of its `proportion` (A, ...), and has no other effect."""
    beta = np.zeros((design.matrix.shape[1], *proportion.shape[1:]))
    start = proportion.clip(0.01, 0.99)
    beta[: design.intercepts] = np.log(start / (1 - start))
    return beta


# --- A quicker fit, for resamples that are far from separation

MOST_QUICK_STEPS = 7  # under separation no step is small, so it shows by then
SMALL_STEP = 1e-3  # the limit on a step in any subject's log odds. The error that remains is under half its square


@np.errstate(all="ignore")  # a fit that runs away becomes NaN
def ordinary_fits(design: DesignMatrix, xy: Floats, weights: Floats, proportion: Floats) -> Floats:
    """Return β̂ (p, R, M) from X'Wy (p, R, M), in a third of the work. A fit that does not settle quickly is NaN.

    A resample's imputations share X and W, and differ only in X'Wy. So each starts from the fit to their mean, where
    the first step needs no pass over the subjects, and two more steps are usually enough.
    """
    p, resamples, imputations = xy.shape
    penalty = constraints(design, open_directions(design, weights))  # (p, p, R)
    each_resample = np.arange(resamples)

    start = starting_values(design, proportion.mean(axis=-1))
    of_mean = _newton(design.matrix, start, xy.mean(axis=-1), weights, penalty, each_resample)
    fitted, information = _fitted_sums(design.matrix, of_mean, weights, each_resample)
    lower = cholesky(information + penalty)
    after_first_step = of_mean[..., None] + solve(lower[..., None], xy - fitted[..., None])

    flat, resample_of = (p, resamples * imputations), each_resample.repeat(imputations)
    beta = _newton(design.matrix, after_first_step.reshape(flat), xy.reshape(flat), weights, penalty, resample_of)
    return beta.reshape(xy.shape)


def _newton(x: Floats, start: Floats, xy: Floats, weights: Floats, penalty: Floats, resample_of: Ints) -> Floats:
    """Return β̂ (p, B) for B fits, or NaN where one does not settle. `start` and `xy` are (p, B) too.

    Fit b takes its weights and its penalty from the resample `resample_of[b]`.
    """
    beta, largest_x = start.copy(), np.abs(x).max(axis=0)
    (unsettled,) = np.nonzero(np.isfinite(start[0]))
    for _ in range(MOST_QUICK_STEPS):
        if not len(unsettled):
            break
        fitted, information = _fitted_sums(x, beta[:, unsettled], weights, resample_of[unsettled])
        step = solve(cholesky(information + penalty[..., resample_of[unsettled]]), xy[:, unsettled] - fitted)
        beta[:, unsettled] += step
        unsettled = unsettled[largest_x @ np.abs(step) > SMALL_STEP]  # a NaN leaves too
    beta[:, unsettled] = np.nan
    return beta


def _fitted_sums(x: Floats, beta: Floats, weights: Floats, resample_of: Ints) -> tuple[Floats, Floats]:
    """Return X'Wf (p, B) and the lower triangle of X'Wf(1 − f)X (p, p, B), at each of the B columns of β."""
    p, fits = beta.shape
    (rows, columns, pairs), by_resample = pairs_of(x), np.ascontiguousarray(weights.T)
    fitted, information = np.empty((p, fits)), np.zeros((p, p, fits))
    for piece in pieces(fits, IN_CACHE // len(x)):
        some = slice(piece.start, piece.stop)
        inverse = -beta[:, some].T @ x.T  # (b, n)
        np.exp(inverse, out=inverse)
        inverse += 1  # 1/f
        weighted = by_resample[resample_of[some]]
        weighted /= inverse  # wf
        fitted[:, some] = (weighted @ x).T
        weighted -= np.divide(weighted, inverse, out=inverse)  # wf(1 − f)
        information[rows, columns, some] = (weighted @ pairs).T
    return fitted, information


# --- Standardised risks

# An arm or level with no responder has an infinite effect, but its predictions still tend to 0, by 1/e in each step.
MOST_STEPS = 30
SETTLED = 1e-8  # the limit on a proportion's last step


def standardise(design: DesignMatrix, y: Floats, weights: Floats, proportion: Floats) -> tuple[Floats, Floats]:
    """Fit the model, and return the adjusted proportions (A, R, M) and β̂ (p, R, M). Both are NaN where there is no fit.

    An arm in which nobody responds, or everybody does, keeps its own proportion of 0 or 1.
    """
    shares = weights / weights.sum(axis=0)
    adjusted = np.full(proportion.shape, np.nan)
    coefficients = np.full((design.matrix.shape[1], *y.shape[1:]), np.nan)
    unsettled = np.ones(y.shape[1:], bool)
    before = np.full(proportion.shape, np.inf)
    for beta, _, _ in newton_steps(design, y, weights, proportion, MOST_STEPS):
        now = adjusted_proportions(design, beta, weights)
        has_settled = unsettled & (np.abs(now - before).max(axis=0) < SETTLED)
        adjusted[:, has_settled], coefficients[:, has_settled] = now[:, has_settled], beta[:, has_settled]
        unsettled &= ~has_settled & np.isfinite(now[0])
        if not unsettled.any():
            break
        before = now

    # Where the terms tell every subject's response, nothing fixes what it would have been in another arm.
    misfit = np.einsum("nr,nrm->rm", shares, np.abs(y - chance(combine(design.matrix, coefficients))))
    has_odds = (proportion > 0) & (proportion < 1)
    adjusted[:, (misfit < 1e-6) & has_odds.any(axis=0)] = np.nan
    return np.where(has_odds, adjusted, proportion), coefficients


def adjusted_proportions(design: DesignMatrix, beta: Floats, weights: Floats) -> Floats:
    """Return each arm's Σᵢ wᵢf_a(i) / Σᵢ wᵢ over the subjects of all arms, as (A, R, M), at the β (p, R, M)."""
    shares = (weights / weights.sum(axis=0)).T[:, None]  # (R, 1, n)
    return np.array([(shares @ in_arm.swapaxes(0, 1))[:, 0] for in_arm in _predictions(design, beta)])


def _predictions(design: DesignMatrix, beta: Floats) -> list[Floats]:
    """Return f_a (n, ...) for each arm a, which is the chance that each subject would respond in that arm."""
    arms = design.intercepts
    from_terms = combine(design.matrix[:, arms:], beta[arms:])
    return [chance(intercept + from_terms) for intercept in beta[:arms]]


def standardised_covariance(design: DesignMatrix, y: Floats, beta: Floats, proportion: Floats) -> Floats:
    """Return the adjusted proportions' covariance (A, A, 1, M) in the trial itself (Ye, Bannick, Yi and Shao 2023).

        V_ab = [cov_a(y, f_b) + cov_b(y, f_a) − cov(f_a, f_b)] / n + [a = b] var_a(y − f_a) / n_a

    A subscript on cov or var means within that arm, and [a = b] is 1 or 0. The predictions f_a are `mu[a]`.
    See docs/specification.md, "Standardised risks".
    """
    n, arms = len(y), design.intercepts
    has_odds = (proportion > 0) & (proportion < 1)
    mu = np.where(has_odds[:, None], _predictions(design, beta), proportion[:, None])  # (A, n, 1, M)
    covariance = np.array([[-_covariance(mu_a, mu_b) for mu_b in mu] for mu_a in mu])
    for a in range(arms):
        in_arm = design.matrix[:, a] == 1
        with_response = np.array([_covariance(y[in_arm], mu_b[in_arm]) for mu_b in mu])
        covariance[a] += with_response
        covariance[:, a] += with_response
        residuals = y[in_arm] - mu[a, in_arm]
        covariance[a, a] += _covariance(residuals, residuals) / in_arm.mean()
    return np.asarray(covariance / n)


def _covariance(u: Floats, v: Floats) -> Floats:
    """Return the sample covariance over the subjects, who are the first axis."""
    return np.asarray(((u - u.mean(axis=0)) * (v - v.mean(axis=0))).sum(axis=0) / max(len(u) - 1, 1))
