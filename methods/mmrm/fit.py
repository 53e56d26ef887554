"""The REML fit: each covariance structure in turn, by Newton's method and Fisher scoring, until one converges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.mmrm.model import Model, set_up
from rtbmi.methods.mmrm.reml import Derivatives, Point, differentiate, evaluate
from rtbmi.methods.mmrm.structures import Structure, lags, structure_for
from rtbmi.methods.numerics.progress import Work, working
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import StructureLeft
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import InputError, quoted, refusal

MOST_ITERATIONS = 1000  # ten are usual, but a Toeplitz structure near its boundary takes hundreds of short steps
MOST_HALVINGS = 30
# Of g'H⁻¹g, which is twice the fall in the deviance that a Newton step promises.
CLOSE = 1e-4  # from here Newton's steps are taken on trust, since rounding may hide so small a fall
CONVERGED = 1e-8  # one more step is taken, which squares it
NO_INFORMATION = 1e-9  # the least eigenvalue of the information, as a share of what it would be if β were known
SINGULAR = 1e-6  # the least eigenvalue of a correlation matrix on the boundary
NO_VARIANCE = 1e-10  # as a share of the visit's starting value


class NotConverged(Exception):
    """Its message is the reason, as a clause."""


@dataclass(frozen=True)
class Fit:
    model: Model
    structure: str
    left: tuple[StructureLeft, ...]
    iterations: int
    point: Point
    derivatives: Derivatives

    @property
    def theta_covariance(self) -> Floats:
        """This is the inverse of the observed information, half the deviance's Hessian, in its coordinates: (q, q)."""
        units = np.outer(self.derivatives.units, self.derivatives.units)
        return np.asarray(2 * np.linalg.inv(self.derivatives.hessian / units) / units)


def fit_mmrm(plan: Plan) -> Fit:
    """Raises InputError if no structure converges."""
    model = set_up(plan)
    left: list[StructureLeft] = []
    for key in plan.method.mmrm.covariance:
        try:
            with working(f'MMRM, "{key}"', 100) as work:
                return Fit(model, key, tuple(left), *_maximise(model, structure_for(key, model.layout.visits), work))
        except NotConverged as failure:
            left.append(StructureLeft(key, str(failure)))

    remedy = "Leave out the visits at which few subjects are observed, or use fewer terms."
    if "cs" not in plan.method.mmrm.covariance:
        remedy = f'List simpler structures to fall back on, such as ["us", "toeph", "ar1h", "csh", "cs"]. {remedy}'
    raise InputError([refusal("key mmrm.covariance", f"The MMRM did not converge. {reasons(left)}", remedy)])


def reasons(left: Sequence[StructureLeft]) -> str:
    return " ".join(f'With "{each.structure}", {each.reason}.' for each in left)


def _maximise(model: Model, structure: Structure, work: Work) -> tuple[int, Point, Derivatives]:
    """The iterations that it took, and where it ended."""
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
        of_theta = [derivatives.coordinates.of_theta @ step for step in steps if step is not None]
        reached = [_search(model, structure, point, step, highest) for step in of_theta]
        best = min(filter(None, reached), key=lambda each: each.deviance, default=None)
        if best is None:
            _check_inside(model, point, start, is_final=True)
            raise NotConverged("the search stopped where the likelihood has no clear maximum")
        point = best
        _check_inside(model, point, start, is_final=False)
        derivatives = differentiate(model, structure, point)
    _check_inside(model, point, start, is_final=True)
    raise NotConverged(f"the likelihood was still rising after {MOST_ITERATIONS} iterations")


def _start(model: Model, structure: Structure) -> Point:
    """From the least-squares residuals' variances and pairwise correlations, drawn well inside the boundary."""
    identity = np.eye(model.layout.visits)
    seen = np.tensordot(model.patterns.subjects, model.patterns.pairs, 1)  # subjects with both of two visits
    moments = model.yy.sum(axis=0) / np.maximum(seen, 1)
    variance = moments.diagonal()
    sd = np.sqrt(np.where(variance > 1e-20, variance, variance.max()))  # a visit may be fitted exactly
    pairwise = np.where(seen > 1, moments / np.outer(sd, sd), 0.3).clip(-1, 1)
    correlation = np.where(identity, 1.0, pairwise)
    while True:
        theta = structure.start(sd, correlation)
        if _least_eigenvalue(structure.covariance(theta, len(sd))) > 0.05:
            break
        correlation = 0.9 * correlation + 0.1 * identity
    point = evaluate(model, structure, theta)
    if point is None:
        raise NotConverged("the terms are too nearly collinear for the fit to start")
    return point


def _step(derivatives: Derivatives, curvature: Floats) -> Floats | None:
    """−H⁻¹g. None unless H is positive definite."""
    units = derivatives.units
    try:
        lower = np.linalg.cholesky(curvature / np.outer(units, units))
        return np.asarray(-np.linalg.solve(lower.T, np.linalg.solve(lower, derivatives.gradient / units)) / units)
    except np.linalg.LinAlgError:
        return None


def _search(model: Model, structure: Structure, point: Point, step: Floats, highest: float) -> Point | None:
    """Halve the step until the deviance is below `highest`."""
    for halvings in range(MOST_HALVINGS):
        reached = evaluate(model, structure, point.theta + step / 2**halvings)
        if reached and reached.deviance < highest:
            return reached
    return None


def _check_identified(model: Model, derivatives: Derivatives) -> None:
    """Each parameter must bear on some subject's covariance, in a way that the means and the others do not."""
    visits, units = model.trial.visits, derivatives.units
    bears_on = derivatives.coordinates.of_covariance != 0  # (q, K, K)
    if not units.all():
        raise NotConverged(_never_together(visits, bears_on[np.argmin(units)]))

    eigenvalues, eigenvectors = np.linalg.eigh(derivatives.expected / np.outer(units, units))
    if eigenvalues[0] < NO_INFORMATION:
        entries = bears_on[np.argmax(np.abs(eigenvectors[:, 0]))]
        concerned = entries.diagonal() if entries.diagonal().any() else entries.any(axis=0)
        names = [visit for visit, is_concerned in zip(visits, concerned, strict=True) if is_concerned]
        where = f" at {quoted(names, 4)}" if len(names) < len(visits) else ""
        raise NotConverged(f"too few subjects are observed{where} to determine the covariance as well as the means")


def _never_together(visits: tuple[str, ...], entries: Floats) -> str:
    rows, columns = np.nonzero(np.triu(entries))
    distances = np.unique(lags(len(visits))[rows, columns])
    if distances[0] == 0:
        return f'no subject is observed at "{visits[rows[0]]}"'
    if len(rows) == 1:
        return f'no subject has both "{visits[rows[0]]}" and "{visits[columns[0]]}", so their correlation is unknown'
    if len(distances) == 1:
        return f"no subject has two visits that are {distances[0]} apart, so their correlation is unknown"
    return "no subject has two visits, so their correlation is unknown"


def _check_inside(model: Model, point: Point, start: Point, is_final: bool) -> None:
    """On the way, Σ need be positive definite only at each subject's own visits. At the end, all of it must be."""
    shrinkage = point.covariance.diagonal() / start.covariance.diagonal()
    if shrinkage.min() < NO_VARIANCE:
        visit = model.trial.visits[np.argmin(shrinkage)]
        raise NotConverged(f'the fit is on the boundary: the variance at "{visit}" goes to 0')

    least = _least_eigenvalue(point.covariance)
    if least < SINGULAR and not is_final:
        least = _least_eigenvalue(np.where(model.patterns.pairs, point.covariance, np.eye(len(shrinkage))))
    if least < SINGULAR:
        raise NotConverged("the fit is on the boundary: the correlations make one visit an exact function of others")


def _least_eigenvalue(covariance: Floats) -> float:
    """Of the correlation matrix, or of a batch of them."""
    sd = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    return float(np.linalg.eigvalsh(covariance / sd[..., :, None] / sd[..., None, :]).min())
