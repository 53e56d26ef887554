"""An imputation model is fitted by maximum likelihood (ML), with EM where subjects have gaps, and a prior if need be.

Start at `Sample.maximum_likelihood`. This EM is not accelerated, because its rate says how long data augmentation must
run. It may take thousands of steps, so each is a few calls of LAPACK on whole matrices.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import FEWEST_DF, Parameters, prior_squares, regress, standardise
from rtbmi.methods.numerics.design_matrix import DesignMatrix, coefficients, constraints, open_directions
from rtbmi.methods.numerics.linalg import SINGULAR
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats, Ints, dropped_out, last_observed, zero_filled

EM_TOLERANCE = 1e-8  # the limit on the last change in any parameter, on standardised data
EM_LIMIT = 2000  # steps


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    rate: float = 0.0  # ρ: the largest change in the last step, as a share of that in the step before


def em(design: DesignMatrix, values: Floats, prior: Floats, prior_subjects: float) -> tuple[Parameters, Convergence]:
    """Return the ML fit of standardised data with gaps, or NaN if there is none, and how it converged.

    Only the gaps count as missing, since filling them makes the data monotone. The E step finds each regression's
    expected Z'Z, and the M step fits the regression to it. A ridge `prior` (V,) adds to the columns' sums of squares.
    See docs/specification.md, "Maximum likelihood by EM".
    """
    p, columns = design.matrix.shape[1], values.shape[1]
    followed = ~dropped_out(values)
    has_gaps = (followed & np.isnan(values)).any(axis=1)
    gaps = _all_gaps(design.matrix[has_gaps], values[has_gaps])
    n = followed.sum(axis=0) + prior_subjects

    # This part of each regression's Z'Z, (V, q, q), never changes.
    z = np.column_stack([design.matrix, zero_filled(values)])
    fixed = np.array([z[rows].T @ z[rows] for rows in followed.T & ~has_gaps])
    fixed[:, :p, :p] += constraints(design, open_directions(design, ~np.isnan(values) * 1.0)).transpose(2, 0, 1)
    fixed[:, p:, p:] += np.diag(prior)

    # θ stacks β, γ and σ. A start that ignores the data is off in every direction, so EM's last steps show its rate.
    theta = np.zeros((p + columns + 1, columns))
    theta[-1] = 1
    changes: list[float] = []
    while len(changes) < EM_LIMIT:
        stop_if_asked()
        before, theta = theta, _maximise(fixed + _expected_products(gaps, theta), n)
        changes.append(float(np.abs(theta - before).max()))
        if not changes[-1] > EM_TOLERANCE:  # a NaN ends it too
            break
    if not changes[-1] <= EM_TOLERANCE:
        theta[:] = np.nan

    rate = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] > 0 else 0.0
    fit = theta[:, :, None, None]
    return Parameters(beta=fit[:p], gamma=fit[p:-1], sigma=fit[-1]), Convergence(len(changes), rate)


@dataclass(frozen=True)
class _AllGaps:
    """This lists the N gaps of s subjects, subject by subject, for one solution of all their distributions together.

    Gaps of different subjects are independent, so their joint precision is a band as wide as the most gaps, G, that one
    subject has. An array (V, V, V) holds a matrix over the columns for each last observed column, and an index into
    one points past its end, at a 0, where there is no such pair of gaps.
    """

    known: Floats  # (s, q) the subjects' rows of Z with every gap at 0, those followed longest first
    reach: list[int]  # how many of them reach each column
    subject: Ints  # (N,)
    column: Ints  # (N,)
    followed: Flags  # (N, V) true up to the subject's last observed column
    places: Floats  # (N, G) 1 at the gap's place among the subject's
    with_next: Ints  # (G, N) the index of a gap's pair with itself, and with each of the subject's later gaps
    with_each: Ints  # (N, G) the index of its pair with each of the subject's gaps


def _all_gaps(design: Floats, values: Floats) -> _AllGaps:
    """Return the list of gaps, from the design (s, p) and the values (s, V) of the subjects who have any."""
    order = np.argsort(-last_observed(values), kind="stable")
    design, values, columns = design[order], values[order], values.shape[1]
    followed = ~dropped_out(values)
    subject, column = np.nonzero(followed & np.isnan(values))
    gap = np.arange(len(subject))
    first, stop = np.searchsorted(subject, subject), np.searchsorted(subject, subject, side="right")
    place = np.arange((stop - first).max())

    def pairs(other: Ints) -> Ints:
        """Return the index of each gap's pair with the gaps `other` (G, N)."""
        last = followed.sum(axis=1)[subject] - 1
        index = (last * columns + column) * columns + column.take(other, mode="clip")
        return np.asarray(np.where(other < stop, index, columns**3))

    return _AllGaps(
        known=np.column_stack([design, zero_filled(values)]),
        reach=followed.sum(axis=0).tolist(),
        subject=subject,
        column=column,
        followed=followed[subject],
        places=((gap - first)[:, None] == place).astype(float),
        with_next=pairs(gap + place[:, None]),
        with_each=np.ascontiguousarray(pairs(first + place[:, None]).T),
    )


def _expected_products(gaps: _AllGaps, theta: Floats) -> Floats:
    """Return each regression's E[Z'Z] over the subjects with gaps, as (V, q, q), or NaN if their precision is singular.

    A subject's standardised residuals are e + Bg, which is linear in the gaps g, so g ~ N(−(B'B)⁻¹B'e, (B'B)⁻¹).
    """
    q, columns = len(theta) - 1, theta.shape[1]
    p = q - columns
    a = (np.eye(q, columns, -p) - theta[:-1]) / theta[-1]  # the residuals are z'a: (q, V)
    loading = a[p:]  # how residual v changes with value j: (V, V)

    b_e = (loading[gaps.column] * gaps.followed * (gaps.known @ a)[gaps.subject]).sum(axis=1)  # (N,)
    b_b = (loading.T[:, :, None] * loading.T[:, None]).cumsum(axis=0)  # for each last column: (V, V, V)
    band = np.append(b_b, 0)[gaps.with_next]
    lower, solved, fails = lapack.dpbsv(band, np.column_stack([-b_e, gaps.places]), lower=True)
    if fails or not (lower[0] ** 2 > SINGULAR * band[0]).all():
        return np.full((columns, q, q), np.nan)
    mean, covariance = solved[:, 0], solved[:, 1:]

    # The expected products are those of the means, plus the covariances.
    z = gaps.known.copy()
    z[gaps.subject, p + gaps.column] = mean
    products = np.array([z[:reach].T @ z[:reach] for reach in gaps.reach])
    by_last = np.bincount(gaps.with_each.ravel(), covariance.ravel(), columns**3 + 1)[:-1].reshape(b_b.shape)
    products[:, p:, p:] += by_last[::-1].cumsum(axis=0)[::-1]
    return products


def _maximise(products: Floats, n: Floats) -> Floats:
    """Return θ from each regression's Z'Z (V, q, q) and its subjects (V,). It is NaN if any regression is singular.

    The Cholesky factor of [X y]'[X y] holds L, with LL' = X'X, and has L⁻¹X'y and then √S in the row below it.
    """
    columns, q, _ = products.shape
    theta, pivots = np.zeros((q + 1, columns)), np.full((columns, q), np.inf)
    for v, y in enumerate(range(q - columns, q)):
        lower, fails = lapack.dpotrf(products[v, : y + 1, : y + 1], lower=True)
        pivots[v, : y + 1] = np.nan if fails else lower.diagonal()
        theta[:y, v], _ = lapack.dtrtrs(lower[:y, :y], lower[y, :y], lower=True, trans=True)
    theta[-1] = pivots[:, -columns:].diagonal() / np.sqrt(np.maximum(n, 1))  # σ̂² = S / N
    is_regular = (pivots**2 > SINGULAR * products.diagonal(axis1=1, axis2=2)).all()
    return theta if is_regular else np.full(theta.shape, np.nan)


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
    stored_rate: float = 0.0  # EM's rate in a run that is being reproduced, if that must set the chains' length

    @property
    def observed(self) -> Flags:
        return ~np.isnan(self.values)

    @property
    def fit_size(self) -> int:
        """Return about how many numbers the largest array of a maximum-likelihood fit holds, for each resample."""
        (n, columns), p = self.values.shape, self.design.matrix.shape[1]
        return int(columns * max(n, columns * (p + columns)))

    @property
    def draw_size(self) -> int:
        """Return the size of a resample or chain that draws. It decides their batches, so stored runs depend on it."""
        n, p = self.design.matrix.shape
        columns = self.values.shape[1]
        q = p + columns
        return int(max(q * n, q * q * columns))

    @cached_property
    def maximum_likelihood(self) -> MaximumLikelihood:
        """Return the ML fit. It is kept, since the choice of a prior, the checks and the draws all start from it."""
        data = standardise(self.design, self.values)
        if not find_gaps(data.values):
            sums = data.sums(np.ones((len(self.values), 1)), self.ridge)
            return MaximumLikelihood(regress(sums.products, sums), Convergence())
        prior = prior_squares(data.design, data.values, self.ridge)
        return MaximumLikelihood(*em(data.design, data.values, prior, self.ridge))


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
