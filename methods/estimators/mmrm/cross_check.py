"""Every run repeats the generalised least squares with statsmodels, at the fitted covariance, from a design built anew.

That checks the estimates, their model-based SEs and the covariance's overall size, but not its shape, nor any degrees
of freedom. See docs/specification.md, "The MMRM".
"""

import numpy as np

from rtbmi.methods.contract import CrossCheckError
from rtbmi.methods.estimators.mmrm.model import group_of_arm
from rtbmi.methods.estimators.mmrm.reml import RemlFit
from rtbmi.methods.estimators.mmrm.settings import BASELINE, is_by_visit
from rtbmi.methods.means import over_arms, over_visits
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Floats, Ints, Term, Trial, zero_filled
from rtbmi.schemas.study import Method

GLS_TOLERANCE = 1e-6


def cross_check(fit: RemlFit, our_estimate: Floats, our_se: Floats, first_visit: int = 0) -> float:
    """Return the largest difference from statsmodels in an estimate or an SE, as a share of its size or SE.

    The greater of those two is taken. A difference over GLS_TOLERANCE raises CrossCheckError.
    """
    from statsmodels.regression.linear_model import OLS  # slow to import

    trial, method, unit = fit.model.trial, fit.model.method, fit.model.unit
    own, common, lsmeans = _terms_with_references(trial, method)
    y = response(trial.outcome, trial.baseline[:, None], method) / unit
    whitened = _whitened(own, common, y, fit.point.covariance, group_of_arm(trial, method)[trial.arm])

    # X lacks full rank if a factor by visit misses a level at some visit, so it is taken in a basis that gives it that.
    lengths = np.linalg.norm(whitened[:, :-1], axis=0)
    lengths[lengths == 0] = 1
    _, sizes, directions = np.linalg.svd(whitened[:, :-1] / lengths, full_matrices=False)
    basis = directions[sizes > 1e-11 * sizes[0]].T / lengths[:, None]
    x = whitened[:, :-1] @ basis
    theirs = OLS(whitened[:, -1], x, hasconst=False).fit()
    scale = theirs.ssr / (fit.model.observations - x.shape[1])  # 1 at the REML estimate

    of_arms = np.array([each.weights for each in over_arms(trial, method)])
    times = over_visits(trial, method, range(first_visit, len(trial.visits)))
    rows = np.vstack([of_arms @ (time.weights @ lsmeans) for time in times]) @ basis
    estimate = unit * rows @ theirs.params
    se = unit * np.sqrt(scale * ((rows @ theirs.normalized_cov_params) * rows).sum(axis=1))

    differences = np.maximum(np.abs(our_estimate - estimate), np.abs(our_se - se))
    worst = float((differences / np.maximum(np.abs(estimate), se))[~np.isnan(our_estimate)].max(initial=0))
    if not worst <= GLS_TOLERANCE:
        raise CrossCheckError(
            f"The MMRM differs from statsmodels' least squares by {worst:.1e}, more than {GLS_TOLERANCE:g}. "
            "Look for covariates that are nearly collinear; if there are none, please report this."
        )
    return worst


def _terms_with_references(trial: Trial, method: Method) -> tuple[Floats, Floats, Floats]:
    """Return the subjects' terms that act by visit, their common terms, and the LS means' rows (A, K, p).

    Unlike the fit's own design, this one leaves out each factor's first level as a reference.
    """
    arms, observations = np.eye(len(trial.arms)), (~np.isnan(trial.outcome)).sum(axis=1)
    columns, at, by_visit = list(arms[trial.arm].T), list(arms), [True] * len(arms)
    for term in (*[Term(BASELINE, trial.baseline)] * trial.has_baseline, *trial.terms):
        if term.levels:
            added = [(term.values == level).astype(float) for level in range(1, len(term.levels))]
        else:
            added = [(term.values - term.values.mean()) / (np.ptp(term.values) or 1)]
        for column in added:
            is_equal_share = term.levels and method.lsmeans == "equal"
            mean = 1 / len(term.levels) if is_equal_share else np.average(column, weights=observations)
            columns.append(column)
            at.append(np.full(len(arms), mean))
            by_visit.append(is_by_visit(term.name, method))
    terms, means, is_own = np.column_stack(columns), np.column_stack(at), np.array(by_visit)
    return terms[:, is_own], terms[:, ~is_own], _design(means[:, is_own], means[:, ~is_own], len(trial.visits))


def _design(own: Floats, common: Floats, visits: int) -> Floats:
    """Return each subject's design Xᵢ, as (n, K, p), with a column for each visit of every term in `own`."""
    return np.concatenate([np.kron(own[:, None], np.eye(visits)), np.repeat(common[:, None], visits, axis=1)], axis=2)


def _whitened(own: Floats, common: Floats, y: Floats, covariances: Floats, group: Ints) -> Floats:
    """Return the rows of [X y], with each subject's made uncorrelated, so that ordinary least squares can fit them.

    The rows give way to the triangle of their QR decomposition, which has the same fit and the same sum of squares.
    """
    n, visits = y.shape
    width = own.shape[1] * visits + common.shape[1] + 1
    rows = np.empty((0, width))
    for piece in pieces(n, BATCH // (visits * width)):
        chosen = slice(piece.start, piece.stop)
        seen = ~np.isnan(y[chosen])
        xy = np.dstack([_design(own[chosen], common[chosen], visits), zero_filled(y[chosen])])
        covariance = covariances[group[chosen]]
        lower = np.linalg.cholesky(np.where(seen[:, :, None] & seen[:, None, :], covariance, np.eye(visits)))
        rows = np.asarray(np.linalg.qr(np.vstack([rows, np.linalg.solve(lower, xy)[seen]]), mode="r"))
    return rows
