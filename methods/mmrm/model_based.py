"""Inference from the fitted covariance: Satterthwaite's degrees of freedom, and Kenward and Roger's (1997) method.

`rows` (c, p) are combinations of the coefficients. V is the covariance of θ's estimate.
"""

import numpy as np

from rtbmi.methods.mmrm.fit import Fit
from rtbmi.methods.mmrm.patterns import between_x
from rtbmi.methods.trial import Floats


def model_covariance(fit: Fit) -> Floats:
    """Φ: (p, p)."""
    return fit.point.root.T @ fit.point.root


def satterthwaite_df(fit: Fit, rows: Floats) -> Floats:
    """2v² / g'Vg, for a variance v with gradient g: (c,). For one combination it is Kenward and Roger's too."""
    whitened = rows @ fit.point.root.T
    variance = (whitened**2).sum(axis=1)
    gradient = np.array([((whitened @ each) * whitened).sum(axis=1) for each in fit.derivatives.of_phi])  # (q, c)
    return np.asarray(2 * variance**2 / (gradient * (fit.theta_covariance @ gradient)).sum(axis=0))


def kenward_roger_covariance(fit: Fit) -> Floats:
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


def kenward_roger_scaling(fit: Fit, rows: Floats) -> tuple[float, float]:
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
