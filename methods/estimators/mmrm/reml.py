"""The MMRM is fitted by restricted maximum likelihood (REML). Start at `fit_mmrm`.

W is the inverse of the responses' covariance, and Dⱼ and Dⱼₖ are that covariance's first and second derivatives by θ.
With Φ = (X'WX)⁻¹, the residuals e = y − Xβ and the projection Π = W − WXΦX'W, the deviance that is minimised, its
gradient and its Hessian are (Wolfinger, Tobias and Sall 1994):

    f   = Σᵢ log|Σᵢ| + log|X'WX| + e'We
    gⱼ  = tr(ΠDⱼ) − y'ΠDⱼΠy
    Hⱼₖ = 2y'ΠDⱼΠDₖΠy − tr(ΠDⱼΠDₖ) + tr(ΠDⱼₖ) − y'ΠDⱼₖΠy

The expectation of Hⱼₖ is tr(ΠDⱼΠDₖ). Subjects with the same pattern of observed visits share their block of W, so the
code works with sums over each pattern. Where each arm is a group with a Σ of its own, θ holds each group's parameters
in turn, and a Dⱼ is 0 for the subjects of the other groups. See docs/specification.md, "REML".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtbmi.methods.estimators.mmrm.model import (
    CoefficientLayout,
    MmrmModel,
    around_x,
    between_x,
    set_up,
    with_common_terms,
)
from rtbmi.methods.estimators.mmrm.pattern_sums import summed_adw, summed_traces
from rtbmi.methods.estimators.mmrm.settings import mmrm_of
from rtbmi.methods.estimators.mmrm.structures import Structure, lags, structure_for
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.numerics.progress import Work, working
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import StructureLeft
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import InputError, quoted, refusal

# --- The deviance and its derivatives

ILL_CONDITIONED = 1e3  # the value of 1 / (1 − R²), for a visit regressed on the others, at which coordinates change


@dataclass(frozen=True)
class Point:
    """This holds the generalised least-squares fit at one value of θ."""

    theta: Floats  # (q,)
    covariance: Floats  # Σ: (groups, K, K)
    weights: Floats  # (patterns, K, K) each pattern's block of W, with zeros at its missed visits
    root: Floats  # G: (p, p), with Φ = G'G
    beta: Floats  # (p,) ΦX'Wy
    deviance: float  # f

    def theta_of(self, group: int) -> Floats:
        return np.asarray(self.theta.reshape(len(self.covariance), -1)[group])


@dataclass(frozen=True)
class Coordinates:
    """This holds the directions in which one group's derivatives are taken, on which no result depends.

    In direction j, θ moves by column j of `of_theta`, and Σ moves by LEⱼL'. Usually the directions are θ's own, so that
    `of_theta` and L are the identity and Eⱼ = ∂Σ/∂θⱼ. Read the code for that case first.
    """

    of_theta: Floats  # (q, q)
    scale: Floats  # L: (K, K)
    of_covariance: Floats  # Eⱼ: (q, K, K)
    are_thetas_own: bool = False

    def scaled(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return WL, L'W and L'WL for each pattern's block of W. In θ's own coordinates, all three are W."""
        if self.are_thetas_own:
            return weights, weights, weights
        lw = self.scale.T @ weights
        return weights @ self.scale, lw, lw @ self.scale

    def unscaled(self, matrices: Floats) -> Floats:
        """Return M from each L'ML (..., K, K)."""
        if self.are_thetas_own:
            return matrices
        inverse = np.linalg.inv(self.scale)
        return np.asarray(inverse.T @ matrices @ inverse)


@dataclass(frozen=True)
class Derivatives:
    """This holds the derivatives at one value of θ, all of which are taken in its `coordinates`."""

    coordinates: list[Coordinates]  # of each group
    of_phi: Floats  # (q, p, p) GPⱼG', where Pⱼ = X'WDⱼWX, so that ∂Φ/∂θⱼ = ΦPⱼΦ = G'(GPⱼG')G
    gradient: Floats  # g: (q,)
    hessian: Floats  # H: (q, q)
    expected: Floats  # (q, q) the expectation of H
    units: Floats  # (q,) √tr(WDⱼWDⱼ), by which the parameters are put on one scale


def evaluate(model: MmrmModel, structure: Structure, theta: Floats) -> Point | None:
    """Return the fit and its deviance f at θ, or None if some subject's covariance is not positive definite."""
    layout, patterns = model.layout, model.patterns
    covariance = structure.covariance(theta.reshape(len(patterns.of_groups), -1), layout.visits)
    pairs = patterns.pairs
    try:
        # Ones on the diagonal at the missed visits change neither the determinant nor the rest of the inverse.
        lower = np.linalg.cholesky(np.where(pairs, covariance[patterns.group], np.eye(layout.visits)))
        lower_inverse = np.linalg.inv(lower)
        weights = (lower_inverse.swapaxes(1, 2) @ lower_inverse) * pairs
        lower_xwx = np.linalg.cholesky(between_x(layout, model.zz, weights))
        root = np.linalg.inv(lower_xwx)
    except np.linalg.LinAlgError:
        return None

    explained = root @ layout.by_coefficient((weights @ model.yz).sum(axis=0))  # GX'Wy
    squares = (weights * model.yy).sum() - explained @ explained  # e'We = y'Wy − y'WXΦX'Wy
    log_determinants = 2 * patterns.subjects @ np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
    deviance = log_determinants + 2 * np.log(lower_xwx.diagonal()).sum() + squares
    if not np.isfinite(deviance):
        return None
    return Point(theta, covariance, weights, root, root.T @ explained, float(deviance))


def coordinates_at(model: MmrmModel, structure: Structure, point: Point, group: int) -> Coordinates:
    """Return θ's own coordinates, unless visits correlate so highly that rounding would spoil the Hessian in those.

    W is then huge in some directions, and the Hessian has the square of its condition number. So L is chosen to make
    L'WL the identity on average over the subjects, and the Eⱼ are made orthonormal.
    """
    visits, own = model.layout.visits, model.patterns.of_groups[group]
    d = structure.derivatives(point.theta_of(group), visits)
    subjects = model.patterns.subjects[own]
    mean_weight = np.tensordot(subjects, point.weights[own], 1) / subjects.sum()
    inflation = (mean_weight * point.covariance[group]).diagonal()  # about 1 / (1 − R²); 0 at a visit with no value
    if inflation.max() < ILL_CONDITIONED or not inflation.all():
        return Coordinates(np.eye(len(d)), np.eye(visits), d, are_thetas_own=True)
    inverse_scale = np.linalg.cholesky(mean_weight).T
    scaled = inverse_scale @ d @ inverse_scale.T
    orthonormal, triangle = np.linalg.qr(scaled.reshape(len(d), -1).T)
    return Coordinates(np.linalg.inv(triangle), np.linalg.inv(inverse_scale), orthonormal.T.reshape(d.shape))


class _OfGroup(NamedTuple):
    """This holds the sums over one group's subjects that the derivatives by its own parameters need."""

    coordinates: Coordinates
    with_x: Floats  # X'WDⱼWX: (q, p, p)
    with_e: Floats  # X'WDⱼWe: (q, p)
    gradient: Floats  # (q,)
    of_weights: Floats  # tr(WDⱼWDₖ): (q, q), as are the rest
    of_fitted: Floats  # tr(WXΦX'WDⱼWDₖ)
    of_residuals: Floats  # e'WDⱼWDₖWe
    curvature: Floats  # tr(ΠDⱼₖ) − y'ΠDⱼₖΠy


def differentiate(model: MmrmModel, structure: Structure, point: Point) -> Derivatives:
    """Return the gradient g, the Hessian H and its expectation, by the formulas at the top of this file.

    DⱼWDₖ is 0 if the two parameters are of different groups, which are therefore linked only through Φ.
    """
    root = point.root
    groups = [_sum_over_group(model, structure, point, group) for group in range(len(point.covariance))]
    coordinates, with_x, with_e, gradient, *blocks = zip(*groups, strict=True)
    if_beta_known, of_fitted, of_residuals, curvature = map(_block_diagonal, blocks)
    of_phi, of_beta = root @ np.concatenate(with_x) @ root.T, np.concatenate(with_e) @ root.T  # GPⱼG' and GX'WDⱼWe

    flat = of_phi.reshape(len(of_phi), -1)
    expected = if_beta_known - 2 * of_fitted + flat @ flat.T  # tr(ΠDⱼΠDₖ)
    quadratic = of_residuals - of_beta @ of_beta.T  # y'ΠDⱼΠDₖΠy
    hessian = 2 * quadratic - expected + curvature
    units = np.sqrt(np.abs(if_beta_known.diagonal()))
    return Derivatives(list(coordinates), of_phi, np.concatenate(gradient), hessian, expected, units)


def _sum_over_group(model: MmrmModel, structure: Structure, point: Point, group: int) -> _OfGroup:
    layout, root, own = model.layout, point.root, model.patterns.of_groups[group]
    zz, yz, yy = model.zz[own], model.yz[own], model.yy[own]
    coordinates = coordinates_at(model, structure, point, group)
    d, of_theta = coordinates.of_covariance, coordinates.of_theta
    wl, lw, w = coordinates.scaled(point.weights[own])  # every sum of K by K below is scaled as w is, to L'(…)L

    # These are sums over the subjects of each pattern. W ignores what they hold at missed visits.
    b = layout.by_visit(point.beta)  # Xᵢβ = bzᵢ, for the subject's terms zᵢ
    ez = yz - b @ zz  # Σ eᵢzᵢ'
    ee = yy - b @ yz.swapaxes(1, 2) - ez @ b.T  # Σ eᵢeᵢ'
    counted = model.patterns.subjects[own, None, None] * w  # Σ Wᵢ
    of_residuals = lw @ ee @ wl  # Σ Wᵢeᵢeᵢ'Wᵢ
    of_fitted = lw @ around_x(layout, zz, root.T @ root) @ wl  # Σ WᵢXᵢΦXᵢ'Wᵢ
    slope = (counted - of_fitted - of_residuals).sum(axis=0)  # ∂f/∂Σ, so that gⱼ = tr(slope · ∂Σ/∂θⱼ)

    # X'WDⱼWe is made of the sum of WDⱼWeᵢzᵢ'. There too, the patterns are summed over before Dⱼ comes in.
    with_e = np.tensordot(d, np.tensordot(wl, lw @ ez, (0, 0)), ((1, 2), (1, 2)))  # (q, K, m)

    curvature = structure.curvature(point.theta_of(group), coordinates.unscaled(slope))
    return _OfGroup(
        coordinates,
        _x_wdw_x(layout, zz, coordinates, wl, w),
        layout.by_coefficient(with_e),
        gradient=(d * slope).sum(axis=(1, 2)),
        of_weights=summed_traces(counted, d, w),
        of_fitted=summed_traces(of_fitted, d, w),
        of_residuals=summed_traces(of_residuals, d, w),
        curvature=of_theta.T @ curvature @ of_theta,
    )


def _x_wdw_x(layout: CoefficientLayout, zz: Floats, coordinates: Coordinates, wl: Floats, w: Floats) -> Floats:
    """Return Pⱼ = X'WDⱼWX, as (q, p, p). It is `between_x` of WDⱼW, which is too large to form for every pattern.

    Its block for the terms a and b, if both are by visit, is the sum of zᵢ[a] zᵢ[b] WDⱼW over the subjects.
    """
    d, visits, own = coordinates.of_covariance, layout.visits, layout.own
    a, b = np.nonzero(np.tril(zz[:, :own, :own].any(axis=0)))  # Terms that never meet, as two arms, have a block of 0.
    blocks = np.zeros((len(d), visits, own, visits, own))
    blocks[:, :, a, :, b] = blocks[:, :, b, :, a] = coordinates.unscaled(summed_adw(zz[:, a, b].T, w, d, w))
    own_own = blocks.reshape(len(d), visits * own, visits * own)
    if not layout.common:
        return layout.of_kept(own_own)

    total = []  # for as many parameters at a time as memory allows
    for piece in pieces(len(d), BATCH // (len(w) * visits)):
        chosen = slice(piece.start, piece.stop)
        row_sums = np.tensordot(wl.sum(axis=1), d[chosen], (1, 1)) @ wl.mT  # 1'WDⱼW: (patterns, parameters, K)
        total.append(with_common_terms(layout, zz, own_own[chosen], row_sums.swapaxes(0, 1)))
    return layout.of_kept(np.concatenate(total))


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """Return the matrix that has these square blocks, all of one size, along its diagonal."""
    if len(blocks) == 1:
        return blocks[0]
    size = len(blocks) * len(blocks[0])
    return np.asarray(np.einsum("gh,gjk->gjhk", np.eye(len(blocks)), blocks).reshape(size, size))


def minus_2_log_likelihood(model: MmrmModel, point: Point) -> float:
    """Return −2 times the restricted log-likelihood, which is f + (observations − p) log 2π in the data's own units."""
    layout = model.layout
    residual_df = model.observations - len(layout.kept)
    units = np.append(np.tile(model.column_units[: layout.own], layout.visits), model.column_units[layout.own :])
    of_units = 2 * residual_df * np.log(model.unit) + 2 * np.log(units[layout.kept]).sum()
    return float(point.deviance + residual_df * np.log(2 * np.pi) + of_units)


# --- The search for the maximum

MOST_ITERATIONS = 1000  # ten are usual, but a Toeplitz structure near its boundary takes hundreds of short steps
MOST_HALVINGS = 30
# The next two are limits on g'H⁻¹g, which is twice the fall in the deviance that a Newton step promises.
CLOSE = 1e-4  # from here Newton's steps are taken on trust, since rounding may hide so small a fall
CONVERGED = 1e-8  # one more step is then taken, which squares the error
NO_INFORMATION = 1e-9  # the least eigenvalue of the information, as a share of what it would be if β were known
SINGULAR = 1e-6  # the least eigenvalue of a correlation matrix on the boundary
NO_VARIANCE = 1e-10  # as a share of the visit's starting value


class NotConverged(Exception):
    """One structure could not be fitted. The message gives the reason, as a clause."""


@dataclass(frozen=True)
class RemlFit:
    """This holds a converged fit, with the key of its structure and the structures that were `left` before it."""

    model: MmrmModel
    structure: str
    left: tuple[StructureLeft, ...]
    iterations: int
    point: Point
    derivatives: Derivatives

    @cached_property
    def theta_covariance(self) -> Floats:
        """Return V = 2H⁻¹ (q, q), the inverse of the observed information, which estimates the covariance of θ̂."""
        units = np.outer(self.derivatives.units, self.derivatives.units)
        return np.asarray(2 * np.linalg.inv(self.derivatives.hessian / units) / units)


class _Maximum(NamedTuple):
    """This is where a search ended. A plan keeps it, and not the fit, whose derivatives can be very large."""

    structure: str
    left: tuple[StructureLeft, ...]
    iterations: int
    theta: Floats


def fit_mmrm(plan: Plan) -> RemlFit:
    """Return the fit to the plan's observed values, or raise InputError if there is none.

    The checks ask for it first. The maximum stays with the plan, so that the analysis need not search again.
    """
    model, found = set_up(plan.trial, plan.method, plan.subgroup), plan.kept.get("mmrm")
    if not isinstance(found, _Maximum):
        fit = fit_model(model)
        plan.kept["mmrm"] = _Maximum(fit.structure, fit.left, fit.iterations, fit.point.theta)
        return fit
    structure = structure_for(found.structure, model.layout.visits)
    point = evaluate(model, structure, found.theta)
    assert point
    return RemlFit(model, found.structure, found.left, found.iterations, point, differentiate(model, structure, point))


def fit_model(model: MmrmModel) -> RemlFit:
    """Return the fit of the first structure in `mmrm.covariance` that converges, or raise InputError if none does."""
    settings = mmrm_of(model.method)
    left: list[StructureLeft] = []
    for key in settings.covariance:
        structure = structure_for(key, model.layout.visits)
        try:
            with working(f'MMRM, "{key}"', 100) as work:
                return RemlFit(model, key, tuple(left), *_maximise(model, structure, work))
        except NotConverged as failure:
            left.append(StructureLeft(key, str(failure)))

    remedy = "Leave out the visits at which few subjects are observed, or use fewer terms."
    if settings.by_arm:
        remedy = f"{remedy} Without by_arm, all arms inform one covariance."
    if "cs" not in settings.covariance:
        remedy = f'List simpler structures to fall back on, such as ["us", "toeph", "ar1h", "csh", "cs"]. {remedy}'
    raise InputError([refusal("key mmrm.covariance", f"The MMRM did not converge. {reasons(left)}", remedy)])


def reasons(left: Sequence[StructureLeft]) -> str:
    """Return a sentence for each structure that was left, which says why."""
    return " ".join(f'With "{each.structure}", {each.reason}.' for each in left)


def _maximise(model: MmrmModel, structure: Structure, work: Work) -> tuple[int, Point, Derivatives]:
    """Maximise the restricted likelihood, and return the number of iterations, the last point and its derivatives.

    Each iteration tries Newton's step and Fisher's scoring step, and keeps the one that lowers the deviance more.
    """
    point = start = _start(model, structure)
    derivatives = differentiate(model, structure, point)
    _check_identified(model, derivatives)

    was_converged = False
    for iteration in range(MOST_ITERATIONS):
        newton = _step(derivatives, derivatives.hessian)
        promised = np.inf if newton is None else float(-derivatives.gradient @ newton)
        if was_converged and promised < CONVERGED:
            _check_inside(model, point, start, is_final=True)
            return iteration, point, derivatives
        was_converged = promised < CONVERGED
        steps_left = 2 if promised < CLOSE else 6  # a guess, for progress alone
        work.advance(max(100 * iteration / (iteration + steps_left) - work.done, 0))

        # Scoring is the surer far from the maximum, and Newton's method the faster near it.
        steps = [newton] if promised < CLOSE else [newton, _step(derivatives, derivatives.expected)]
        highest = point.deviance + (CLOSE if promised < CLOSE else 0)
        of_theta = _block_diagonal([each.of_theta for each in derivatives.coordinates])
        reached = [_search(model, structure, point, of_theta @ step, highest) for step in steps if step is not None]
        best = min(filter(None, reached), key=lambda each: each.deviance, default=None)
        if best is None:
            _check_inside(model, point, start, is_final=True)
            raise NotConverged("the search stopped where the likelihood has no clear maximum")
        point = best
        _check_inside(model, point, start, is_final=False)
        derivatives = differentiate(model, structure, point)
    _check_inside(model, point, start, is_final=True)
    raise NotConverged(f"the likelihood was still rising after {MOST_ITERATIONS} iterations")


def _start(model: MmrmModel, structure: Structure) -> Point:
    """Return a starting point from each group's least-squares residuals."""
    patterns, thetas = model.patterns, []
    for own in patterns.of_groups:
        seen = np.tensordot(patterns.subjects[own], patterns.pairs[own], 1)  # subjects with both of two visits
        moments = model.yy[own].sum(axis=0) / np.maximum(seen, 1)
        variance = moments.diagonal()
        # A visit may be fitted exactly, and so may the whole of a tiny arm.
        sd = np.sqrt(np.where(variance > 1e-20, variance, variance.max() if variance.max() > 1e-20 else 1))
        thetas.append(off_the_boundary(structure, sd, np.where(seen > 1, moments / np.outer(sd, sd), 0.3)))
    point = evaluate(model, structure, np.concatenate(thetas))
    if point is None:
        raise NotConverged("the terms are too nearly collinear for the fit to start")
    return point


def off_the_boundary(structure: Structure, sd: Floats, pairwise: Floats) -> Floats:
    """Return θ from rough SDs (..., K) and correlations (..., K, K), which are shrunk until Σ is far from singular."""
    identity = np.eye(sd.shape[-1])
    correlation = np.where(identity, 1.0, pairwise.clip(-1, 1))
    while True:
        theta = structure.start(sd, correlation)
        is_near = least_eigenvalue(structure.covariance(theta, len(identity))) <= 0.05
        if not is_near.any():
            return theta
        correlation = np.where(is_near[..., None, None], 0.9 * correlation + 0.1 * identity, correlation)


def _step(derivatives: Derivatives, curvature: Floats) -> Floats | None:
    """Return the step −H⁻¹g with `curvature` as H, or None if that is not positive definite."""
    units = derivatives.units
    try:
        lower = np.linalg.cholesky(curvature / np.outer(units, units))
        return np.asarray(-np.linalg.solve(lower.T, np.linalg.solve(lower, derivatives.gradient / units)) / units)
    except np.linalg.LinAlgError:
        return None


def _search(model: MmrmModel, structure: Structure, point: Point, step: Floats, highest: float) -> Point | None:
    """Halve the step until the deviance is below `highest`, and return that point, or None if there is none."""
    for halvings in range(MOST_HALVINGS):
        reached = evaluate(model, structure, point.theta + step / 2**halvings)
        if reached and reached.deviance < highest:
            return reached
    return None


def _check_identified(model: MmrmModel, derivatives: Derivatives) -> None:
    """Raise NotConverged unless each parameter bears on the data in a way that the means and the others do not."""
    visits, units = model.trial.visits, derivatives.units
    bears_on = np.concatenate([each.of_covariance != 0 for each in derivatives.coordinates])  # (q, K, K)
    in_each_group = len(units) // len(derivatives.coordinates)
    if not units.all():
        j = int(np.argmin(units))
        raise NotConverged(_in_arm(model, j // in_each_group) + _never_together(visits, bears_on[j]))

    eigenvalues, eigenvectors = np.linalg.eigh(derivatives.expected / np.outer(units, units))
    if eigenvalues[0] < NO_INFORMATION:
        j = int(np.argmax(np.abs(eigenvectors[:, 0])))
        entries = bears_on[j]
        concerned = entries.diagonal() if entries.diagonal().any() else entries.any(axis=0)
        names = [visit for visit, is_concerned in zip(visits, concerned, strict=True) if is_concerned]
        where = f" at {quoted(names, 4)}" if len(names) < len(visits) else ""
        too_few = f"too few subjects are observed{where} to determine the covariance as well as the means"
        raise NotConverged(_in_arm(model, j // in_each_group) + too_few)


def _in_arm(model: MmrmModel, group: int) -> str:
    """Return the start of a clause about one group's covariance, which is empty if all arms share it."""
    return f'in "{model.trial.arms[group]}" ' if mmrm_of(model.method).by_arm else ""


def _never_together(visits: tuple[str, ...], entries: Floats) -> str:
    """Say why no subject informs the parameter that bears on these `entries` (K, K) of Σ."""
    rows, columns = np.nonzero(np.triu(entries))
    distances = np.unique(lags(len(visits))[rows, columns])
    if distances[0] == 0:
        return f'no subject is observed at "{visits[rows[0]]}"'
    if len(rows) == 1:
        return f'no subject has both "{visits[rows[0]]}" and "{visits[columns[0]]}", so their correlation is unknown'
    if len(distances) == 1:
        return f"no subject has two visits that are {distances[0]} apart, so their correlation is unknown"
    return "no subject has two visits, so their correlation is unknown"


def _check_inside(model: MmrmModel, point: Point, start: Point, is_final: bool) -> None:
    """Raise NotConverged if Σ is on the boundary, where a variance is 0 or the correlation matrix is singular.

    During the search, Σ need be positive definite only at each subject's own visits. At the end, all of it must be.
    """
    patterns, identity = model.patterns, np.eye(model.layout.visits)
    for group, (covariance, own) in enumerate(zip(point.covariance, patterns.of_groups, strict=True)):
        on_boundary = f"the fit is on the boundary: {_in_arm(model, group)}"
        shrinkage = covariance.diagonal() / start.covariance[group].diagonal()
        if shrinkage.min() < NO_VARIANCE:
            raise NotConverged(f'{on_boundary}the variance at "{model.trial.visits[np.argmin(shrinkage)]}" goes to 0')

        least = least_eigenvalue(covariance)
        if least < SINGULAR and not is_final:
            least = least_eigenvalue(np.where(patterns.pairs[own], covariance, identity)).min()
        if least < SINGULAR:
            raise NotConverged(f"{on_boundary}the correlations make one visit an exact function of others")


def least_eigenvalue(covariance: Floats) -> Floats:
    """Return the least eigenvalue of the correlation matrix of each covariance (..., K, K)."""
    sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    return np.asarray(np.linalg.eigvalsh(covariance / sd[..., :, None] / sd[..., None, :])[..., 0])
