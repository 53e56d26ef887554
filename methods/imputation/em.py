"""The maximum-likelihood fit of an imputation model, by EM where some subjects have gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.imputation.missing_values import Gaps, find_gaps, gap_distribution
from rtbmi.methods.imputation.regression import Parameters, Sums, followed_at_each, regress, standardise
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.numerics.linalg import solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.trial import Flags, Floats

# --- The maximum-likelihood fit when some subjects have gaps, by EM.
#
# Only the gaps count as missing. Filled, they make the data monotone, so the M step is the regressions for monotone
# data.
#
# This is the trial's own fit, and it is not accelerated: plain EM's rate is the measure of how long data augmentation
# must run. Stored runs depend on that rate to several digits, and so on the order of these sums.

EM_TOLERANCE = 1e-8  # largest change in a parameter, on standardised data
EM_LIMIT = 2000


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    rate: float = 0.0  # the last change as a share of the one before


def em(design: Floats, groups: list[Gaps], weights: Floats, sums: Sums) -> tuple[Parameters, Convergence]:
    """The fit of standardised data in each resample; NaN where there is none. The rate is the first resample's."""
    p = design.shape[1]
    columns, resamples, _ = sums.n.shape

    # A start that ignores the data is off in every direction, so the last steps show EM's slowest rate.
    start = Parameters(
        beta=np.zeros((p, columns, resamples, 1)),
        gamma=np.zeros((columns, columns, resamples, 1)),
        sigma=np.ones((columns, resamples, 1)),
    )
    theta = _as_one_array(start)
    unsettled = np.arange(resamples)
    changes: list[float] = []
    while len(unsettled) and len(changes) < EM_LIMIT:
        stop_if_asked()
        before = theta[:, :, unsettled]
        without_gaps = sums.select(unsettled)
        expected = _expected_products(design, groups, weights[:, unsettled], _as_parameters(before, p))  # E step
        after = _as_one_array(regress(without_gaps.products + expected, without_gaps, NO_DRAWS))  # M step
        theta[:, :, unsettled] = after

        change = np.abs(after - before).max(axis=(0, 1, 3))  # the largest, in each resample
        changes.append(float(change[0]))
        unsettled = unsettled[change > EM_TOLERANCE]  # a NaN leaves too
    theta[:, :, unsettled] = np.nan

    rate = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] > 0 else 0.0
    return _as_parameters(theta, p), Convergence(len(changes), rate)


def _as_one_array(parameters: Parameters) -> Floats:
    """θ, (p + V + 1, V, R, 1), which EM updates and compares as a whole."""
    return np.concatenate([parameters.beta, parameters.gamma, parameters.sigma[None]])


def _as_parameters(theta: Floats, p: int) -> Parameters:
    return Parameters(beta=theta[:p], gamma=theta[p:-1], sigma=theta[-1])


def _expected_products(design: Floats, groups: list[Gaps], weights: Floats, at: Parameters) -> Floats:
    """E[Z'WZ] over the subjects with gaps, (q, q, V, R, 1): the products of the means, plus the gaps' covariances."""
    p, columns = at.beta.shape[:2]
    by_last = np.zeros((p + columns, p + columns, *at.sigma.shape))
    for gaps in groups:
        mean, lower = gap_distribution(gaps, at.offset(design[gaps.rows]), at.gamma, at.sigma)
        add_filled_products(by_last, design, gaps, mean, weights)

        identity = np.eye(len(mean))[:, :, None, None, None]
        inverse = solve_lower(lower[:, :, None], identity)  # L⁻¹: (g, g, s, R, 1)
        covariance = np.einsum("kg...,kh...->gh...", inverse, inverse)  # (LL')⁻¹
        in_z = p + gaps.columns  # (g, s)
        np.add.at(by_last, (in_z[:, None], in_z, gaps.last_column), covariance * weights[gaps.rows, :, None])
    return followed_at_each(by_last)


def add_filled_products(by_last: Floats, design: Floats, gaps: Gaps, filled: Floats, weights: Floats) -> None:
    """Add these subjects' Z'WZ, with their gaps `filled` (g, s, R, M), under their last observed column."""
    p, subjects = design.shape[1], len(gaps.rows)
    z = np.empty((len(by_last), *filled.shape[1:]))  # (q, s, R, M)
    z[:] = np.column_stack([design[gaps.rows], gaps.known]).T[:, :, None, None]
    z[p + gaps.columns, np.arange(subjects)] = filled

    last_column = gaps.last_column
    for v in np.unique(last_column):
        ending_here = last_column == v
        used = p + v + 1  # the columns of z up to that one
        part = z[:used, ending_here]
        weighted = part * weights[gaps.rows[ending_here], :, None]
        by_last[:used, :used, v] += np.einsum("is...,js...->ij...", weighted, part)


# --- The data that one imputation model is fitted to, and their maximum-likelihood fit.


@dataclass(frozen=True)
class MaximumLikelihood:
    """Under a ridge prior, the posterior mode."""

    parameters: Parameters  # of the standardised data
    convergence: Convergence  # no iterations for monotone data

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.parameters.sigma).all())


@dataclass(frozen=True)
class Sample:
    name: str
    stream: int
    design: DesignMatrix
    values: Floats  # (n, V)
    on_treatment: bool = False  # every post-event value is left out
    ridge: float = 0.0  # the weight of a ridge prior, in subjects

    @property
    def observed(self) -> Flags:
        """(n, V)."""
        return ~np.isnan(self.values)

    @property
    def fit_size(self) -> int:
        """About how many numbers the largest array of a fit holds, for each resample or chain."""
        n, p = self.design.matrix.shape
        columns = self.values.shape[1]
        q = p + columns
        return int(max(q * n, q * q * columns))

    @cached_property
    def maximum_likelihood(self) -> MaximumLikelihood:
        """Found once, and kept with the sample: the choice of a prior, the checks and the draws all start from it."""
        data = standardise(self.design, self.values)
        weights = np.ones((len(self.values), 1))
        sums = data.sums(weights, self.ridge)
        groups = find_gaps(data.values)
        if not groups:
            return MaximumLikelihood(regress(sums.products, sums, NO_DRAWS), Convergence())
        parameters, convergence = em(data.design.matrix, groups, weights, sums)
        return MaximumLikelihood(parameters, convergence)
