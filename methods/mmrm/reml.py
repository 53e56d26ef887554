"""The REML deviance, f = Σ log|Σᵢ| + log|X'WX| + r'Wr, and its first and second derivatives.

With Dⱼ = ∂Σ/∂θⱼ and the projection P = W − WXΦX'W (Wolfinger, Tobias and Sall 1994):

    ∂f/∂θⱼ      = tr(PDⱼ) − y'PDⱼPy
    ∂²f/∂θⱼ∂θₖ  = 2y'PDⱼPDₖPy − tr(PDⱼPDₖ) + a term in ∂²Σ/∂θⱼ∂θₖ, whose expectation is tr(PDⱼPDₖ)

Where visits correlate very highly, W is huge in some directions, and the Hessian in θ has its condition number squared.
The derivatives are then taken in other coordinates, in which nothing is lost to rounding. No result depends on them.
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.mmrm.model import Model
from rtbmi.methods.mmrm.patterns import around_x, between_x
from rtbmi.methods.mmrm.structures import Structure
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.trial import Floats

ILL_CONDITIONED = 1e3  # 1 / (1 − R²) of a visit on the others


@dataclass(frozen=True)
class Point:
    """The generalised least-squares fit at one θ."""

    theta: Floats  # (q,)
    covariance: Floats  # Σ: (K, K)
    weights: Floats  # W: (G, K, K)
    root: Floats  # (p, p), with Φ = root'root
    beta: Floats  # (p,)
    deviance: float


@dataclass(frozen=True)
class Coordinates:
    """The directions of the derivatives. In the jth, θ moves by column j of `of_theta`, and Σ by LEⱼL'."""

    of_theta: Floats  # (q, q)
    scale: Floats  # L: (K, K)
    of_covariance: Floats  # Eⱼ: (q, K, K)

    def scaled(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns WL, L'W and L'WL, from the weights W of each pattern: (G, K, K) each."""
        lw = self.scale.T @ weights
        return weights @ self.scale, lw, lw @ self.scale


@dataclass(frozen=True)
class Derivatives:
    coordinates: Coordinates  # all that follow are in these
    of_phi: Floats  # (q, p, p): ∂Φ/∂θⱼ = root' · this · root
    gradient: Floats  # (q,)
    hessian: Floats  # (q, q)
    expected: Floats  # (q, q) the Hessian's expectation
    units: Floats  # (q,) the root of its diagonal if β were known, by which the parameters are put on one scale


def evaluate(model: Model, structure: Structure, theta: Floats) -> Point | None:
    """None where some subject's covariance is not positive definite."""
    layout, patterns = model.layout, model.patterns
    covariance, pairs = structure.covariance(theta, layout.visits), patterns.pairs
    try:
        # Ones on the diagonal at the missed visits change neither the determinant nor the rest of the inverse.
        lower = np.linalg.cholesky(np.where(pairs, covariance, np.eye(layout.visits)))
        lower_inverse = np.linalg.inv(lower)
        weights = (lower_inverse.swapaxes(1, 2) @ lower_inverse) * pairs
        lower_xwx = np.linalg.cholesky(between_x(layout, model.zz, weights))
        root = np.linalg.inv(lower_xwx)
    except np.linalg.LinAlgError:
        return None

    explained = root @ layout.by_coefficient((weights @ model.yz).sum(axis=0))  # root · X'Wy
    squares = (weights * model.yy).sum() - explained @ explained  # r'Wr
    log_determinants = 2 * patterns.subjects @ np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
    deviance = log_determinants + 2 * np.log(lower_xwx.diagonal()).sum() + squares
    if not np.isfinite(deviance):
        return None
    return Point(theta, covariance, weights, root, root.T @ explained, float(deviance))


def coordinates_at(model: Model, structure: Structure, point: Point) -> Coordinates:
    """Returns θ's own coordinates, unless the weights are ill-conditioned.

    Then L is chosen so that L'WL is the identity on average over the subjects, and the Eⱼ are orthonormal.
    """
    visits = model.layout.visits
    d = structure.derivatives(point.theta, visits)
    mean_weight = np.tensordot(model.patterns.subjects, point.weights, 1) / model.patterns.subjects.sum()
    inflation = mean_weight.diagonal() * point.covariance.diagonal()  # about 1 / (1 − R²); 0 at a visit with no value
    if inflation.max() < ILL_CONDITIONED or not inflation.all():
        return Coordinates(np.eye(len(d)), np.eye(visits), d)
    inverse_scale = np.linalg.cholesky(mean_weight).T
    scaled = inverse_scale @ d @ inverse_scale.T
    orthonormal, triangle = np.linalg.qr(scaled.reshape(len(d), -1).T)
    return Coordinates(np.linalg.inv(triangle), np.linalg.inv(inverse_scale), orthonormal.T.reshape(d.shape))


def differentiate(model: Model, structure: Structure, point: Point) -> Derivatives:
    layout, root = model.layout, point.root
    coordinates = coordinates_at(model, structure, point)
    scale, d = coordinates.scale, coordinates.of_covariance
    wl, lw, w = coordinates.scaled(point.weights)  # every sum of K by K below is scaled as w is, to L'(…)L

    # Sums within each pattern, (G, K, ·). W ignores what they hold at missed visits.
    b = layout.by_visit(point.beta)
    rz = model.yz - b @ model.zz
    rr = model.yy - b @ model.yz.swapaxes(1, 2) - rz @ b.T
    counted = model.patterns.subjects[:, None, None] * w  # ΣW
    of_residuals = lw @ rr @ wl  # ΣWrr'W
    of_fitted = lw @ around_x(layout, model.zz, root.T @ root) @ wl  # ΣWXΦX'W
    slope = (counted - of_fitted - of_residuals).sum(axis=0)  # ∂f/∂Σ

    xwdwx, xwdwr = _through_weights(model, wl, lw, d, rz)
    of_phi, of_beta = root @ xwdwx @ root.T, xwdwr @ root.T
    flat = of_phi.reshape(len(d), -1)
    if_beta_known = _traces(counted, w, d)
    expected = if_beta_known - 2 * _traces(of_fitted, w, d) + flat @ flat.T  # tr(PDⱼPDₖ)
    quadratic = _traces(of_residuals, w, d) - of_beta @ of_beta.T  # y'PDⱼPDₖPy
    inverse_scale = np.linalg.inv(scale)
    curvature = structure.curvature(point.theta, inverse_scale.T @ slope @ inverse_scale)
    hessian = 2 * quadratic - expected + coordinates.of_theta.T @ curvature @ coordinates.of_theta
    gradient = (d * slope).sum(axis=(1, 2))
    return Derivatives(coordinates, of_phi, gradient, hessian, expected, np.sqrt(np.abs(if_beta_known.diagonal())))


def _through_weights(model: Model, wl: Floats, lw: Floats, d: Floats, rz: Floats) -> tuple[Floats, Floats]:
    """X'WDⱼWX, (q, p, p), and X'WDⱼWr, (q, p), for as many parameters at a time as memory allows."""
    with_x, with_r = [], []
    for piece in pieces(len(d), BATCH // wl.size):
        wdw = wl[:, None] @ d[piece.start : piece.stop] @ lw[:, None]  # (G, parameters, K, K)
        with_x.append(between_x(model.layout, model.zz, wdw))
        with_r.append(model.layout.by_coefficient(np.tensordot(wdw, rz, ((0, 3), (0, 1)))))
    return np.concatenate(with_x), np.concatenate(with_r)


def _traces(a: Floats, w: Floats, d: Floats) -> Floats:
    """The sum over the patterns of tr(ADⱼWDₖ): (q, q)."""
    products = np.tensordot(a, w, (0, 0))  # A[s, t] W[u, v]: (K, K, K, K)
    with_first = np.tensordot(d, products, ((1, 2), (1, 2)))  # with Dⱼ[t, u]: (q, K, K)
    return np.tensordot(with_first, d, ((1, 2), (1, 2)))


def minus_2_log_likelihood(model: Model, point: Point) -> float:
    """With its constant, and in the units of the data."""
    layout = model.layout
    residual_df = model.observations - len(layout.kept)
    units = np.append(np.tile(model.column_units[: layout.own], layout.visits), model.column_units[layout.own :])
    of_units = 2 * residual_df * np.log(model.unit) + 2 * np.log(units[layout.kept]).sum()
    return float(point.deviance + residual_df * np.log(2 * np.pi) + of_units)
