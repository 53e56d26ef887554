"""The empirical variance, which holds whether or not the covariance is right, and its degrees of freedom."""

from typing import NamedTuple

import numpy as np

from rtbmi.methods.mmrm.fit import Fit
from rtbmi.methods.mmrm.model import Model
from rtbmi.methods.mmrm.model_based import model_covariance
from rtbmi.methods.trial import Floats


class SandwichMoments(NamedTuple):
    """Of the variance of each of c combinations, if the fitted covariance is right."""

    df: Floats  # (c,) NaN where the residuals say nothing of the variance
    share: Floats  # (c,) its expectation, as a share of the true variance


def sandwich_covariance(fit: Fit) -> Floats:
    """Φ(Σ Xᵢ'Wᵢrᵢrᵢ'WᵢXᵢ)Φ, with no correction for small samples: (p, p)."""
    model, point = fit.model, fit.point
    residuals = model.y - model.z @ model.layout.by_visit(point.beta).T
    influence = _xw_times(model, point.weights[model.patterns.of_subject], residuals) @ model_covariance(fit)
    return influence.T @ influence


def sandwich_moments(fit: Fit, rows: Floats) -> SandwichMoments:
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


def _xw_times(model: Model, weights: Floats, vectors: Floats) -> Floats:
    """Xᵢ'Wᵢvᵢ for each subject: (n, K, K) and (n, K) to (n, p)."""
    own, z = model.layout.own, model.z
    weighted = np.einsum("ikl,il->ik", weights, vectors)
    of_own = (weighted[:, :, None] * z[:, None, :own]).reshape(len(z), -1)
    of_common = weighted.sum(axis=1, keepdims=True) * z[:, own:]
    return np.hstack([of_own, of_common])[:, model.layout.kept]
