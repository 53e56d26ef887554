"""REML is maximised in many completed datasets side by side, for a covariance with no closed form. Start at the end.

The deviance f and its derivatives are those at the top of `reml.py`, with a first axis for the datasets. A dataset that
does not converge soon, or that comes near a boundary, is left to the search there, which can also say what is wrong.
See docs/specification.md, "The MMRM on completed data".
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from rtbmi.methods.estimators.mmrm.model import around_x, between_x, flat
from rtbmi.methods.estimators.mmrm.reml import CLOSE, off_the_boundary
from rtbmi.methods.estimators.mmrm.structures import Structure, Unstructured, outer
from rtbmi.methods.estimators.mmrm.sums import CompletedSums, Fits, inverse_root, is_far_from_singular
from rtbmi.methods.numerics.linalg import cholesky, solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats

QUICK_ROUNDS, MOST_ROUNDS = 8, 60  # Five are usual. After the quick ones, a round has the whole Hessian.
CONVERGED = 1e-16  # the fall in the deviance that a step may still promise, for each subject


class Points(NamedTuple):
    """These are the generalised least-squares fits of B datasets, each at its own θ."""

    theta: Floats  # (B, G, q)
    covariance: Floats  # Σ: (B, G, K, K)
    weights: Floats  # W = Σ⁻¹, likewise
    phi: Floats  # (B, p, p)
    beta: Floats  # (B, p)
    deviance: Floats  # (B,) infinite where some Σ is nearly singular, and the rest then mean nothing
    ez: Floats  # Σ eᵢzᵢ': (B, G, K, m)
    of_fitted: Floats  # Σ XᵢΦXᵢ': (B, G, K, K)
    squares: Floats  # Σ (eᵢeᵢ' + XᵢΦXᵢ'), likewise, whose expectation is nΣ


def _evaluate(sums: CompletedSums, structure: Structure, theta: Floats) -> Points:
    layout = sums.layout
    covariance = structure.covariance(theta, layout.visits)
    root = inverse_root(covariance)
    is_inside = is_far_from_singular(sums, covariance, root.mT @ root)
    root[~is_inside] = np.eye(layout.visits)
    weights = root.mT @ root

    # A term that a resample lacks gets a 1 on the diagonal, which leaves its coefficients 0 and changes no other.
    is_absent = layout.by_coefficient(np.repeat(~sums.is_present[:, None], layout.visits, axis=1)) > 0
    xwx = between_x(layout, sums.zz, weights) + is_absent[:, None] * np.eye(layout.size)
    xwy = layout.by_coefficient((weights @ sums.yz).sum(axis=1))
    phi = np.asarray(np.linalg.inv(xwx), float)
    beta = (phi @ xwy[..., None]).squeeze(axis=2)

    log_determinants = -2 * (sums.subjects * np.log(root.diagonal(axis1=2, axis2=3)).sum(axis=2)).sum(axis=1)
    ewe = (weights * sums.yy).sum(axis=(1, 2, 3)) - (beta * xwy).sum(axis=1)
    deviance = np.where(is_inside, log_determinants + np.linalg.slogdet(xwx)[1] + ewe, np.inf)

    b = layout.by_visit(beta)[:, None]
    ez, of_fitted = sums.yz - b @ sums.zz, around_x(layout, sums.zz, phi)
    squares = sums.yy - b @ sums.yz.mT - ez @ b.mT + of_fitted
    return Points(theta, covariance, weights, phi, beta, deviance, ez, of_fitted, squares)


def _start(sums: CompletedSums, structure: Structure) -> Floats:
    """Return θ (B, G, q) from each group's residuals, in the least-squares fit of each visit on all the terms."""
    b = sums.yz.sum(axis=1, keepdims=True)
    squares = sums.yy - b @ sums.yz.mT - (sums.yz - b @ sums.zz) @ b.mT
    moments = squares / (sums.subjects - np.trace(sums.zz, axis1=2, axis2=3))[:, :, None, None]
    is_usable = is_far_from_singular(sums, moments, np.zeros(1)) & np.isfinite(moments).all(axis=(1, 2, 3))
    moments[~is_usable] = np.eye(sums.layout.visits)
    sd = np.sqrt(moments.diagonal(axis1=2, axis2=3))
    correlation = moments / outer(sd, sd)
    is_free = isinstance(structure, Unstructured)
    theta = structure.start(sd, correlation) if is_free else off_the_boundary(structure, sd, correlation)
    return np.where(is_usable[:, None, None], theta, np.nan)


def _slope(sums: CompletedSums, at: Points) -> Floats:
    """Return ∂f/∂Σ for each group, so that gⱼ = tr(slope · ∂Σ/∂θⱼ)."""
    return sums.subjects[:, :, None, None] * at.weights - at.weights @ at.squares @ at.weights


def _within_groups(sums: CompletedSums, structure: Structure, at: Points) -> tuple[Floats, Floats]:
    """Return tr(WDⱼWDₖ) for one subject, and the Hessian less its terms in Φ's derivatives, each as (B, G, q, q)."""
    wd = at.weights[:, :, None] @ structure.derivatives(at.theta, sums.layout.visits)
    transposed = flat(wd.mT).mT
    of_one, of_squares = flat(wd) @ transposed, flat((at.weights @ at.squares)[:, :, None] @ wd) @ transposed
    curvature = structure.curvature(at.theta, _slope(sums, at))
    return of_one, 2 * of_squares - sums.subjects[:, :, None, None] * of_one + curvature


def _wdw(structure: Structure, at: Points) -> Floats:
    """Return WDⱼW for each group's parameters, as (B, G, q, K, K)."""
    weights = at.weights[:, :, None]
    return np.asarray(weights @ structure.derivatives(at.theta, weights.shape[-1]) @ weights)


def _traces_through_phi(sums: CompletedSums, phi: Floats, wdw: Floats) -> Floats:
    """Return tr(ΦPⱼΦPₖ), as (B, G, G, q, q). It is summed over the terms once for all parameters, and no Pⱼ is formed.

    The coefficients stand in K + 1 places: one for each visit, and a last for the common terms. Let Mⱼ be WDⱼW with
    its sums as a last row and column, and Z = Σ zᵢzᵢ'. The block of Pⱼ for the places s and t is then Mⱼ[s, t] Zₛₜ, so

        tr(ΦPⱼΦPₖ) = Σ Mⱼ[s, t] Mₖ[u, v] tr(ΦᵥₛZₛₜ ΦₜᵤZᵤᵥ),    over all the places s, t, u and v
    """
    datasets, groups, _, visits, _ = wdw.shape
    own, split = sums.layout.own, visits * sums.layout.own
    to_places = np.vstack([np.eye(visits), np.ones(visits)])
    m = flat(to_places @ wdw @ to_places.T)

    # This holds Φ's columns for each place s, times Z's rows for that place's terms: (B, G, s, p, terms).
    by_visit = phi[:, None, :, :split].reshape(datasets, 1, -1, visits, own).swapaxes(2, 3)
    of_common = phi[:, None, None, :, split:] @ sums.zz[:, :, None, own:]
    phi_z = np.concatenate([by_visit @ sums.zz[:, :, None, :own], of_common], axis=2)

    # The visits' places are all of one size, so they are taken together. A kind has its places, coefficients and terms.
    kinds = [(slice(0, visits), slice(split), slice(own))]
    if sums.layout.common:
        kinds.append((slice(visits, visits + 1), slice(split, None), slice(own, None)))
    traces = np.zeros((datasets, groups, groups, *[visits + 1] * 4))  # [g, h, s, t, u, v]
    for (v, rows_of_v, terms_of_v), (t, rows_of_t, terms_of_t) in product(kinds, repeat=2):
        left, right = phi_z[..., rows_of_v, terms_of_t], phi_z[..., rows_of_t, terms_of_v]
        left = left.reshape(*left.shape[:3], v.stop - v.start, -1, left.shape[-1])  # ΦᵥₛZₛₜ by [g, s, v]
        right = right.reshape(*right.shape[:3], t.stop - t.start, -1, right.shape[-1])  # ΦₜᵤZᵤᵥ by [h, u, t]
        size = left.shape[-2] * left.shape[-1]
        of_pairs = left.reshape(datasets, -1, size) @ right.mT.reshape(datasets, -1, size).mT
        traces[..., t, :, v] = of_pairs.reshape(*left.shape[:4], *right.shape[1:4]).transpose(0, 1, 4, 2, 6, 5, 3)
    return np.asarray(m[:, :, None] @ traces.reshape(datasets, groups, groups, m.shape[-1], -1) @ m[:, None].mT)


def _hessian(sums: CompletedSums, structure: Structure, at: Points) -> Floats:
    """Return the whole Hessian, as (B, Gq, Gq).

    It is the part within the groups, less tr(ΦPⱼΦPₖ) and 2uⱼ'Φuₖ, where uⱼ = X'WDⱼWe.
    """
    layout, wdw = sums.layout, _wdw(structure, at)
    datasets, groups, q = wdw.shape[:3]
    hessian = -_traces_through_phi(sums, at.phi, wdw)

    each = np.arange(groups)
    hessian[:, each, each] += _within_groups(sums, structure, at)[1]
    u = layout.by_coefficient(wdw @ at.ez[:, :, None]).reshape(datasets, groups * q, -1)
    return np.asarray(hessian.swapaxes(2, 3).reshape(datasets, groups * q, -1) - 2 * u @ at.phi @ u.mT)


def _quick_step(sums: CompletedSums, structure: Structure, at: Points) -> tuple[Floats, Floats]:
    """Return a step in θ (B, G, q), and the fall in the deviance (B,) that the gradient promises for it.

    The groups are linked only through β, and so each is moved by itself. In place of the Hessian's costly terms, a
    group loses as many subjects as its leverage tr(W Σ XᵢΦXᵢ') / K. That makes no difference to where the steps end.
    """
    visits, n = sums.layout.visits, sums.subjects[:, :, None, None]
    leverage = (at.weights * at.of_fitted).sum(axis=(2, 3), keepdims=True) / visits
    slope = _slope(sums, at)
    if isinstance(structure, Unstructured):  # Fisher's scoring
        change = (at.squares - n * at.covariance) / (n - leverage)
        return change[..., np.tri(visits, dtype=bool)], -(slope * change).sum(axis=(1, 2, 3))

    gradient = flat(structure.derivatives(at.theta, visits)) @ flat(slope)[..., None]
    of_one, hessian = _within_groups(sums, structure, at)
    root = inverse_root(hessian - leverage * of_one)  # for Newton's step
    if (needs_scoring := np.isnan(root[..., -1, -1])).any():
        root[needs_scoring] = inverse_root(((n - leverage) * of_one)[needs_scoring])
    step = -root.mT @ root @ gradient
    return step.squeeze(axis=3), -(gradient * step).sum(axis=(1, 2, 3))


def _newton_step(sums: CompletedSums, structure: Structure, at: Points) -> tuple[Floats, Floats]:
    """Return the same for the step −H⁻¹g, which allows for β. Where H is not positive definite, it is the quick one."""
    step, promised = _quick_step(sums, structure, at)
    gradient = flat(structure.derivatives(at.theta, sums.layout.visits)) @ flat(_slope(sums, at))[..., None]
    root = inverse_root(_hessian(sums, structure, at))
    whitened = root @ gradient.reshape(len(root), -1, 1)
    is_convex = np.isfinite(root[:, -1, -1])
    step[is_convex] = -(root.mT @ whitened).reshape(step.shape)[is_convex]
    return step, np.where(is_convex, (whitened**2).sum(axis=(1, 2)), promised)


def _maximise(sums: CompletedSums, structure: Structure) -> tuple[Flags, Points]:
    """Return which datasets converged, and their fits. A step that raises the deviance is halved in the next round."""
    best = _evaluate(sums, structure, _start(sums, structure))
    step, promised = _quick_step(sums, structure, best)
    enough = CONVERGED * sums.subjects.sum(axis=1)
    for done in range(MOST_ROUNDS):
        stop_if_asked()
        going = np.flatnonzero(np.isfinite(best.deviance) & (promised > enough))
        if not len(going):
            break
        own = sums.of(going)
        tried = _evaluate(own, structure, best.theta[going] + step[going])
        next_step, next_promised = (_quick_step if done < QUICK_ROUNDS else _newton_step)(own, structure, tried)
        # Near the maximum a step is taken on trust, since rounding may hide so small a fall.
        is_better = tried.deviance < best.deviance[going] + np.where(promised[going] < CLOSE, CLOSE, 0)
        step[going] /= 2
        for kept, new in zip((*best, step, promised), (*tried, next_step, next_promised), strict=True):
            kept[going[is_better]] = new[is_better]
    return np.isfinite(best.deviance) & (np.abs(promised) <= enough), best


def fit_side_by_side(sums: CompletedSums, structure: Structure, times: Floats, with_variance: bool) -> Fits:
    """Return the estimate l'β̂ for the visits' weights (T, K) and each of the rows, and if asked its variance and df.

    Satterthwaite's df are v² / d'H⁻¹d, where the variance v = l'Φl has the gradient dⱼ = l'ΦPⱼΦl.
    """
    layout = sums.layout
    is_fitted, at = _maximise(sums, structure)
    estimate = times @ layout.by_visit(at.beta) @ sums.rows.mT
    if not with_variance:
        return Fits(is_fitted, estimate)

    rows = layout.by_coefficient(outer(times[:, None], sums.rows[:, None])).reshape(len(estimate), -1, layout.size)
    whitened = rows @ np.linalg.cholesky(at.phi)  # (B, TC, p)
    direction = layout.by_visit(rows @ at.phi)[:, None]  # Φl: (B, 1, TC, K, m)
    gradient = flat(_wdw(structure, at)) @ flat(direction @ sums.zz[:, :, None] @ direction.mT).mT  # (B, G, q, TC)

    lower = cholesky(np.moveaxis(_hessian(sums, structure, at), 0, 2).copy())  # NaN unless this is a maximum
    solved = solve_lower(lower[:, :, None], gradient.reshape(len(estimate), len(lower), -1).transpose(1, 2, 0))
    df = (whitened**2).sum(axis=2) ** 2 / (solved**2).sum(axis=0).T
    is_fitted &= np.isfinite(lower[-1, -1])
    return Fits(is_fitted, estimate, whitened.reshape(*estimate.shape, -1), df.reshape(estimate.shape))
