"""An imputation model is fitted by maximum likelihood (ML), with EM where subjects have gaps, and a prior if need be.

Start at `Sample.maximum_likelihood`. This EM is not accelerated, because its rate says how long data augmentation must
run. Stored runs depend on that rate to several digits, and so on the order of these sums.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from rtbmi.methods.imputation.missing_values import Gaps, find_gaps, gap_distribution
from rtbmi.methods.imputation.regression import FEWEST_DF, Parameters, Sums, followed_at_each, regress, standardise
from rtbmi.methods.numerics.design_matrix import DesignMatrix, coefficients
from rtbmi.methods.numerics.linalg import solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.trial import Flags, Floats, Ints

EM_TOLERANCE = 1e-8  # the limit on the last change in any parameter, on standardised data
EM_LIMIT = 2000  # steps


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    rate: float = 0.0  # ρ: the largest change in the last step, as a share of that in the step before


def em(design: Floats, groups: list[Gaps], weights: Floats, sums: Sums) -> tuple[Parameters, Convergence]:
    """Return the ML fit of standardised data in each resample, or NaN where there is none, and how the first converged.

    Only the gaps count as missing, since filling them makes the data monotone. The E step adds the expected Z'WZ of the
    `groups` with gaps to the `sums` of the other subjects, and the M step fits the regressions to the total.
    See docs/specification.md, "Maximum likelihood by EM".
    """
    p = design.shape[1]
    columns, resamples, _ = sums.n.shape

    # θ stacks β, γ and σ. A start that ignores the data is off in every direction, so EM's last steps show its rate.
    theta = np.zeros((p + columns + 1, columns, resamples, 1))
    theta[-1] = 1
    unsettled = np.arange(resamples)
    changes: list[float] = []
    while len(unsettled) and len(changes) < EM_LIMIT:
        stop_if_asked()
        before = theta[:, :, unsettled]
        without_gaps = sums.select(unsettled)
        expected = _expected_products(design, groups, weights[:, unsettled], _as_parameters(before, p))  # E step
        fit = regress(without_gaps.products + expected, without_gaps, NO_DRAWS)  # M step
        theta[:, :, unsettled] = after = np.concatenate([fit.beta, fit.gamma, fit.sigma[None]])

        change = np.abs(after - before).max(axis=(0, 1, 3))  # the largest, in each resample
        changes.append(float(change[0]))
        unsettled = unsettled[change > EM_TOLERANCE]  # a NaN leaves too
    theta[:, :, unsettled] = np.nan

    rate = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] > 0 else 0.0
    return _as_parameters(theta, p), Convergence(len(changes), rate)


def _as_parameters(theta: Floats, p: int) -> Parameters:
    return Parameters(beta=theta[:p], gamma=theta[p:-1], sigma=theta[-1])


def _expected_products(design: Floats, groups: list[Gaps], weights: Floats, at: Parameters) -> Floats:
    """Return E[Z'WZ] over the subjects with gaps (q, q, V, R, 1), which is the means' products plus the covariances."""
    p, columns = at.beta.shape[:2]
    by_last = np.zeros((p + columns, p + columns, *at.sigma.shape))
    for gaps in groups:
        mean, lower = gap_distribution(gaps, at.offset(design[gaps.rows]), at.gamma, at.sigma)

        # Add Z'WZ, with the gaps at their means, at each subject's last observed column.
        in_z = p + gaps.columns  # (g, s)
        z = np.empty((len(by_last), *mean.shape[1:]))  # (q, s, R, 1)
        z[:] = np.column_stack([design[gaps.rows], gaps.known]).T[:, :, None, None]
        z[in_z, np.arange(len(gaps.rows))] = mean
        for v in np.unique(gaps.last_column):
            ending_here = gaps.last_column == v
            used = p + v + 1  # the columns of z up to that one
            part = z[:used, ending_here]
            weighted = part * weights[gaps.rows[ending_here], :, None]
            by_last[:used, :used, v] += np.einsum("is...,js...->ij...", weighted, part)

        # Add the gaps' covariance there too.
        identity = np.eye(len(mean))[:, :, None, None, None]
        inverse = solve_lower(lower[:, :, None], identity)  # L⁻¹: (g, g, s, R, 1)
        covariance = np.einsum("kg...,kh...->gh...", inverse, inverse)  # (LL')⁻¹
        np.add.at(by_last, (in_z[:, None], in_z, gaps.last_column), covariance * weights[gaps.rows, :, None])
    return followed_at_each(by_last)


@dataclass(frozen=True)
class MaximumLikelihood:
    """This holds the ML fit, or the posterior mode if there is a ridge prior."""

    parameters: Parameters  # of the standardised data
    convergence: Convergence  # no iterations for monotone data

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.parameters.sigma).all())


@dataclass(frozen=True)
class Sample:
    """This holds the data that one imputation model is fitted to."""

    name: str
    stream: int  # picks the random stream of its posterior draws
    design: DesignMatrix
    values: Floats  # (n, V)
    on_treatment: bool = False  # every post-event value is left out
    ridge: float = 0.0  # the weight of a ridge prior, in subjects

    @property
    def observed(self) -> Flags:
        return ~np.isnan(self.values)

    @property
    def fit_size(self) -> int:
        """Return about how many numbers the largest array of a fit holds, for each resample or chain."""
        n, p = self.design.matrix.shape
        columns = self.values.shape[1]
        q = p + columns
        return int(max(q * n, q * q * columns))

    @cached_property
    def maximum_likelihood(self) -> MaximumLikelihood:
        """Return the ML fit. It is kept, since the choice of a prior, the checks and the draws all start from it."""
        data = standardise(self.design, self.values)
        weights = np.ones((len(self.values), 1))
        sums = data.sums(weights, self.ridge)
        groups = find_gaps(data.values)
        if not groups:
            return MaximumLikelihood(regress(sums.products, sums, NO_DRAWS), Convergence())
        return MaximumLikelihood(*em(data.design.matrix, groups, weights, sums))


# --- These rules decide when an imputation model gets a ridge prior (Schafer 1997, section 5.2.3).
#
# With many visits and scattered gaps, few subjects have every visit. A regression can pass through those few exactly,
# so the likelihood has no maximum, although each pair of visits is well observed.
# See docs/specification.md, "The ridge prior".

PRIOR_SUBJECTS = 4.0  # the prior's weight. Stored runs depend on it
FEWEST_PAIR_DF = 5  # subjects, beyond the design's coefficients, for two visits to count as well observed together


def with_ridge_if_needed(sample: Sample) -> Sample:
    """Return the sample with the prior if gaps leave it without a maximum-likelihood fit, and otherwise as it is."""
    if not few_have_every_visit(sample) or not _pairs_are_well_observed(sample):
        return sample
    enough_at_each_visit = (sample.observed.sum(axis=0) >= subjects_needed(sample)).all()
    if enough_at_each_visit and sample.maximum_likelihood.exists:
        return sample
    return replace(sample, ridge=PRIOR_SUBJECTS)


def with_ridge_for_resamples(sample: Sample) -> Sample:
    """Return a sample whose resamples had no fit, with the prior if gaps are the main reason, or else with none."""
    have_every_visit = sample.observed.all(axis=1).sum()
    have_the_last = sample.observed[:, -1].sum()
    mostly_gaps = 2 * have_every_visit <= have_the_last
    is_needed = mostly_gaps and few_have_every_visit(sample) and _pairs_are_well_observed(sample)
    return replace(sample, ridge=PRIOR_SUBJECTS if is_needed else 0.0)


def subjects_needed(sample: Sample) -> Ints:
    """Return how many observed values each column's regression needs without a prior, which is p_v + 3, as (V,)."""
    earlier_columns = np.arange(sample.values.shape[1])
    return coefficients(sample.design, sample.observed) + earlier_columns + FEWEST_DF


def few_have_every_visit(sample: Sample) -> bool:
    """Return whether there are gaps, and fewer than plenty of the subjects have every visit."""
    return bool(sample.observed.all(axis=1).sum() < plenty_with_every_visit(sample) and find_gaps(sample.values))


def plenty_with_every_visit(sample: Sample) -> int:
    """Return twice the subjects that the last regression needs, since a bootstrap resample leaves out over a third."""
    last_regression = sample.design.matrix.shape[1] + sample.values.shape[1] - 1  # its coefficients
    return int(2 * (last_regression + FEWEST_DF))


def _pairs_are_well_observed(sample: Sample) -> bool:
    """Return whether each pair of visits is observed together often enough, and is not collinear.

    A prior must not hide a visit that is barely observed, or one that repeats another.
    """
    centred = sample.design.matrix - sample.design.matrix.mean(axis=0)
    design = np.column_stack([np.ones(len(centred)), centred])
    observed = sample.observed
    for pair in combinations(range(sample.values.shape[1]), 2):
        both = observed[:, pair].all(axis=1)
        if both.sum() <= FEWEST_PAIR_DF:
            return False
        x, y = design[both], sample.values[both][:, pair]
        y = y - y[0]  # a constant visit becomes exactly 0
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        length = np.maximum(np.linalg.norm(y, axis=0), 1e-300)
        residuals = (y - x @ slopes) / length  # (subjects, 2)
        are_collinear = np.linalg.svd(residuals, compute_uv=False).min() < 1e-5
        if both.sum() - rank < FEWEST_PAIR_DF or are_collinear:
            return False
    return True
