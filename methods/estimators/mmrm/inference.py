"""The standard errors and degrees of freedom of an MMRM: Satterthwaite's, Kenward and Roger's, and the sandwich."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from rtbmi.methods.estimators.mmrm.model import MmrmModel, between_x, estimable
from rtbmi.methods.estimators.mmrm.reml import RemlFit
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.trial import Floats

# --- Inference from the fitted covariance: Satterthwaite's degrees of freedom, and Kenward and Roger's (1997) method.
#
# `rows` (c, p) are combinations of the coefficients. V is the covariance of θ's estimate.


def model_covariance(fit: RemlFit) -> Floats:
    """Φ: (p, p)."""
    return fit.point.root.T @ fit.point.root


def satterthwaite_df(fit: RemlFit, rows: Floats) -> Floats:
    """2v² / g'Vg, for a variance v with gradient g: (c,). For one combination it is Kenward and Roger's too."""
    whitened = rows @ fit.point.root.T
    variance = (whitened**2).sum(axis=1)
    gradient = np.array([((whitened @ each) * whitened).sum(axis=1) for each in fit.derivatives.of_phi])  # (q, c)
    return np.asarray(2 * variance**2 / (gradient * (fit.theta_covariance @ gradient)).sum(axis=0))


def kenward_roger_covariance(fit: RemlFit) -> Floats:
    """Φ + 2Φ{Σ Vⱼₖ(Qⱼₖ − PⱼΦPₖ)}Φ, with Pⱼ = X'WDⱼWX and Qⱼₖ = X'WDⱼWDₖWX: (p, p).

    Their term in the second derivatives of Σ is left out. It would depend on how Σ is parameterised.
    """
    model, root, coordinates = fit.model, fit.point.root, fit.derivatives.coordinates
    d, of_phi, v = coordinates.of_covariance, fit.derivatives.of_phi, fit.theta_covariance
    wl, lw, w = coordinates.scaled(fit.point.weights)

    d_by_d = np.tensordot(d, np.tensordot(v, d, 1), (0, 0))  # Σ Vⱼₖ Dⱼ[s, t] Dₖ[u, v]: (K, K, K, K)
    dwd = np.tensordot(w, d_by_d, ((1, 2), (1, 2)))  # (G, K, K)
    sum_of_q = root @ between_x(model.layout, model.zz, wl @ dwd @ lw) @ root.T
    sum_of_p_phi_p = np.tensordot(of_phi, np.tensordot(v, of_phi, 1), ((0, 2), (0, 1)))
    return np.asarray(root.T @ (np.eye(len(root)) + 2 * (sum_of_q - sum_of_p_phi_p)) @ root)


def kenward_roger_scaling(fit: RemlFit, rows: Floats) -> tuple[float, float]:
    """The factor λ for the F statistic of a joint test, and its denominator's degrees of freedom, m."""
    c, v = len(rows), fit.theta_covariance
    if c == 1:
        return 1.0, float(satterthwaite_df(fit, rows)[0])
    basis, _ = np.linalg.qr(fit.point.root @ rows.T)  # (p, c), in which the combinations' covariance is the identity
    changes = basis.T @ fit.derivatives.of_phi @ basis  # (q, c, c)
    traces, flat = np.trace(changes, axis1=1, axis2=2), changes.reshape(len(v), -1)
    a1, a2 = traces @ v @ traces, (v * (flat @ flat.T)).sum()

    with np.errstate(divide="ignore", invalid="ignore"):  # in a tiny trial; the caller checks what comes of it
        b = (a1 + 6 * a2) / (2 * c)
        g = ((c + 1) * a1 - (c + 4) * a2) / ((c + 2) * a2)
        c1, c2, c3 = np.array([g, c - g, c + 2 - g]) / (3 * c + 2 * (1 - g))
        mean = 1 / (1 - a2 / c)
        variance = 2 / c * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        rho = variance / (2 * mean**2)
        m = 4 + (c + 2) / (c * rho - 1)
        return float(m / (mean * (m - 2))), float(m)


# --- The empirical variance, which holds whether or not the covariance is right, and its degrees of freedom.


class SandwichMoments(NamedTuple):
    """Of the variance of each of c combinations, if the fitted covariance is right."""

    df: Floats  # (c,) NaN where the residuals say nothing of the variance
    share: Floats  # (c,) its expectation, as a share of the true variance


def sandwich_covariance(fit: RemlFit) -> Floats:
    """Φ(Σ Xᵢ'Wᵢrᵢrᵢ'WᵢXᵢ)Φ, with no correction for small samples: (p, p)."""
    model, point = fit.model, fit.point
    residuals = model.y - model.z @ model.layout.by_visit(point.beta).T
    influence = _xw_times(model, point.weights[model.patterns.of_subject], residuals) @ model_covariance(fit)
    return influence.T @ influence


def sandwich_moments(fit: RemlFit, rows: Floats) -> SandwichMoments:
    """Bell and McCaffrey (2002): the variance is a quadratic form in normals, so its df are tr(S)² / tr(S²).

    For a combination l, S (n, n) is diag(d) − UΦU', with uᵢ = Xᵢ'WᵢXᵢΦl and dᵢ = l'Φuᵢ. It is never formed.
    """
    model, root = fit.model, fit.point.root
    weights = fit.point.weights[model.patterns.of_subject]  # (n, K, K)
    df, share = [], []
    for direction in rows @ model_covariance(fit):  # Φl
        u = _xw_times(model, weights, model.z @ model.layout.by_visit(direction).T)
        d, whitened = u @ direction, u @ root.T
        fitted = (whitened**2).sum(axis=1)  # the diagonal of UΦU'
        trace = (d - fitted).sum()
        trace_of_square = d @ d - 2 * d @ fitted + ((whitened.T @ whitened) ** 2).sum()
        share.append(trace / d.sum())
        df.append(trace**2 / trace_of_square if share[-1] > 1e-6 else np.nan)
    return SandwichMoments(np.array(df), np.array(share))


def _xw_times(model: MmrmModel, weights: Floats, vectors: Floats) -> Floats:
    """Xᵢ'Wᵢvᵢ for each subject: (n, K, K) and (n, K) to (n, p)."""
    own, z = model.layout.own, model.z
    weighted = np.einsum("ikl,il->ik", weights, vectors)
    of_own = (weighted[:, :, None] * z[:, None, :own]).reshape(len(z), -1)
    of_common = weighted.sum(axis=1, keepdims=True) * z[:, own:]
    return np.hstack([of_own, of_common])[:, model.layout.kept]


# --- From a fit to each quantity's estimate, SE and degrees of freedom, and to joint F tests.


class Recipe(NamedTuple):
    covariance: Callable[[RemlFit], Floats]  # of β
    df: Callable[[RemlFit, Floats], Floats]  # of each of some combinations


RECIPES = {
    "kenward-roger": Recipe(kenward_roger_covariance, satterthwaite_df),
    "satterthwaite": Recipe(model_covariance, satterthwaite_df),
    "sandwich": Recipe(sandwich_covariance, lambda fit, rows: sandwich_moments(fit, rows).df),
}


def infer_quantities(fit: RemlFit, rows: Floats, inferences: tuple[str, ...]) -> Inferences:
    """`rows` (Q, all) are as `quantity_rows` gives them. What the data do not determine is NaN."""
    model = fit.model
    is_estimable = estimable(model, rows)
    used = rows[is_estimable][:, model.layout.kept]

    def for_all(values: Floats) -> Floats:
        filled = np.full(len(rows), np.nan)
        filled[is_estimable] = values
        return filled

    pooled = {}
    for inference in inferences:
        recipe = RECIPES[inference]
        variance, df = ((used @ recipe.covariance(fit)) * used).sum(axis=1), recipe.df(fit, used)
        se = model.unit * np.sqrt(np.where(np.isnan(df), np.nan, variance))
        pooled[inference] = Pooled(for_all(se), for_all(df))
    estimate = model.unit * used @ (model.least_squares + fit.point.beta)
    return Inferences(for_all(estimate), for_all(np.zeros(len(used))), pooled, {}, ())


def f_test(fit: RemlFit, rows: Floats, inference: str) -> tuple[float, float]:
    """The p-value that all of `rows` (c, all) are 0, and the denominator's df. Both are NaN if there is no test."""
    model, recipe = fit.model, RECIPES[inference]
    if not (len(rows) and estimable(model, rows).all()):
        return np.nan, np.nan
    rows = rows[:, model.layout.kept]
    variances, directions = np.linalg.eigh(rows @ recipe.covariance(fit) @ rows.T)
    if variances[0] <= 1e-12 * variances[-1]:
        return np.nan, np.nan

    independent = directions.T @ rows
    statistic = np.mean((independent @ (model.least_squares + fit.point.beta)) ** 2 / variances)
    if inference == "kenward-roger":
        scale, df = kenward_roger_scaling(fit, rows)
    else:
        scale, df = 1.0, _joint_df(recipe.df(fit, independent))
    if not (scale > 0 and df > 0):
        return np.nan, np.nan
    return float(fdtrc(len(rows), df, scale * statistic)), df


def _joint_df(each: Floats) -> float:
    """Fai and Cornelius (1996): of the F whose mean is that of the independent t² statistics, if they have one."""
    if not each.min() > 2:
        return float(each.min())
    mean = np.mean(each / (each - 2))
    return float(2 * mean / (mean - 1))
