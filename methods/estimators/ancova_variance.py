"""The variance of the ANCOVA's contrasts in a completed dataset: the model's, White's, or that of Ye and others.

A contrast's estimate is Σ a_i y_i, with a = X(X'X)⁻¹c. Here r is the residuals, and the trial is the one resample.
"""

import numpy as np

from rtbmi.methods.estimators.ancova_design import as_if_in
from rtbmi.methods.estimators.ancova_model import Ancova
from rtbmi.methods.numerics.linalg import solve, solve_lower
from rtbmi.methods.trial import Floats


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
