"""A model with gaps is fitted by maximum likelihood in many resamples at once, with an accelerated EM.

Start at `fit_with_gaps`. See docs/specification.md, "EM in resamples".
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtbmi.methods.imputation.em import EM_LIMIT, EM_TOLERANCE, Sample, few_have_every_visit, plenty_with_every_visit
from rtbmi.methods.imputation.gap_sums import (
    GapSums,
    filled_products,
    given_known,
    lay_out_gaps,
    residual_weights,
)
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import Parameters, Standardised, Sums, predictors, regress, standardise
from rtbmi.methods.numerics.batches import BATCH, CHUNK, pieces, reuse_freed_memory
from rtbmi.methods.numerics.linalg import diagonal
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats, Ints

# --- Anderson's acceleration

MEMORY = 10  # steps
ROUNDING = 1e-11  # the rounding error of a log likelihood, as a share of it

# A step takes the x (d, b) of some problems and their numbers (b,), and returns F(x) and the log likelihood at x (b,).
Step = Callable[[Floats, Ints], tuple[Floats, Floats]]


class FixedPoints(NamedTuple):
    x: Floats  # (d, B); NaN where none was found
    rate: Floats  # (B,) the plain iteration's rate of convergence, in the slowest direction that was met


@dataclass
class _Climb:
    """This holds the state of the b problems that have not yet settled. BLAS wants them as the first axis."""

    problem: Ints
    was_kept: Flags  # whether the last x that was tried was kept
    height: Floats  # the log likelihood at the last x that was kept
    mapped: Floats  # (b, d) its F(x)
    residual: Floats  # (b, d) its F(x) − x
    mapped_changes: Floats  # (b, MEMORY, d) from one kept x to the next
    residual_changes: Floats  # (b, MEMORY, d) the same for the residual
    products: Floats  # (b, MEMORY, MEMORY) of the residual's changes with each other

    def keep(self, kept: Flags) -> None:
        """Drop the other problems. The last ones move into their places, which spares copying all the history."""
        count = int(kept.sum())
        places, moved = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
        for name, array in vars(self).items():
            array[places] = array[moved]
            setattr(self, name, array[:count])


def accelerate(step: Step, start: Floats, tolerance: float, limit: int) -> FixedPoints:
    """Return the fixed points of an iteration x → F(x) that climbs a likelihood, for B problems that start at (d, B).

    The last few steps show how the residual F(x) − x changes with x. The next x is the mix of their F(x) that would
    make the residual least (Walker and Ni 2011). If that lowers the likelihood, a plain step is taken instead. A
    problem has settled when no part of its residual exceeds `tolerance`, which must happen within `limit` steps.
    """

    def step_by_rows(x: Floats, problems: Ints) -> tuple[Floats, Floats]:
        mapped, height = step(x.T, problems)
        return mapped.T.copy(), height

    d, count = start.shape
    found = FixedPoints(np.full(start.shape, np.nan), np.zeros(count))
    problems = np.arange(count)
    mapped, height = step_by_rows(start.T, problems)
    no_history = (np.empty((count, MEMORY, d)), np.empty((count, MEMORY, d)), np.zeros((count, MEMORY, MEMORY)))
    climb = _Climb(problems, np.ones(count, bool), height, mapped, mapped - start.T, *no_history)

    for turn in range(limit):
        change = np.abs(climb.residual).max(axis=1)
        goes_on = change > tolerance  # a NaN leaves too
        if not goes_on.all():
            has_settled = change <= tolerance
            found.x[:, climb.problem[has_settled]] = climb.mapped[has_settled].T
            climb.keep(goes_on)
        if not goes_on.any():
            break
        stop_if_asked()

        x = _extrapolate(climb, min(turn, MEMORY))
        x[~climb.was_kept] = climb.mapped[~climb.was_kept]
        with np.errstate(all="ignore"):  # an extrapolation may have no likelihood
            mapped, height = step_by_rows(x, climb.problem)
        has_climbed = (height >= climb.height - ROUNDING * np.abs(climb.height)) & np.isfinite(mapped).all(axis=1)
        climb.was_kept = has_climbed | ~climb.was_kept  # a plain step is always kept
        rate = _remember(climb, turn, x, mapped, height)
        found.rate[climb.problem] = np.fmax(found.rate[climb.problem], rate)
    return found


def _extrapolate(climb: _Climb, known: int) -> Floats:
    """Return the next x, by least squares on the `known` changes. A slight ridge allows for their growing collinear."""
    products = climb.products[:, :known, :known].copy()
    diagonal(products.T)[:] = diagonal(products.T) * (1 + 1e-9) + 1e-300
    mix = np.linalg.solve(products, climb.residual_changes[:, :known] @ climb.residual[:, :, None])  # (b, known, 1)
    return np.asarray(climb.mapped - (mix.mT @ climb.mapped_changes[:, :known])[:, 0])


def _remember(climb: _Climb, turn: int, x: Floats, mapped: Floats, height: Floats) -> Floats:
    """Move to x where it was kept, and return the plain iteration's rate along that move, 1 − |Δ residual| / |Δx|."""
    slot, known = turn % MEMORY, slice(turn + 1)
    residual, stays = mapped - x, ~climb.was_kept
    for new, old in ((residual, climb.residual), (mapped, climb.mapped), (height, climb.height)):
        new[stays] = old[stays]
    of_mapped = np.subtract(mapped, climb.mapped, out=climb.mapped_changes[:, slot])
    of_residual = np.subtract(residual, climb.residual, out=climb.residual_changes[:, slot])
    climb.mapped, climb.residual, climb.height = mapped, residual, height

    with_each = (climb.residual_changes[:, known] @ of_residual[:, :, None])[:, :, 0]
    climb.products[:, slot, known] = climb.products[:, known, slot] = with_each
    of_x = of_mapped - of_residual
    with np.errstate(invalid="ignore"):  # 0 / 0 where it did not move
        return np.asarray(1 - np.sqrt(climb.products[:, slot, slot] / np.vecdot(of_x, of_x)))


# --- One step of EM, which is the step of `em` arranged to be cheap in many resamples


@dataclass(frozen=True)
class ResampledModel:
    """This holds a model's standardised data, and packs its coefficients and then its σ into one vector θ (d, R)."""

    sample: Sample
    data: Standardised
    gaps: GapSums
    is_coefficient: Flags  # (q, V)

    def theta(self, fit: Parameters) -> Floats:
        return np.vstack([np.concatenate([fit.beta, fit.gamma])[self.is_coefficient], fit.sigma])[..., 0]

    def parameters(self, theta: Floats) -> Parameters:
        q, columns = self.is_coefficient.shape
        coefficients = np.zeros((q, columns, theta.shape[1], 1))
        coefficients[self.is_coefficient] = theta[:-columns, :, None]
        return Parameters(coefficients[:-columns], coefficients[-columns:], theta[-columns:, :, None])

    @property
    def of_trial(self) -> Floats:
        """Return the θ that was fitted to the trial itself, as (d, 1)."""
        return self.theta(self.sample.maximum_likelihood.parameters)


def model_of(sample: Sample) -> ResampledModel:
    data = standardise(sample.design, sample.values)
    is_coefficient = predictors(data.design.matrix.shape[1], data.values.shape[1])
    return ResampledModel(sample, data, lay_out_gaps(data.design.matrix, find_gaps(data.values)), is_coefficient)


@dataclass(frozen=True)
class Resamples:
    model: ResampledModel
    weights: Floats  # (n, R)
    known: Sums  # all that does not depend on θ
    _chosen: dict[bytes, tuple[Sums, Floats]] = field(default_factory=dict)  # only the last that `_of` returned

    def _of(self, which: Ints) -> tuple[Sums, Floats]:
        """Return the known sums and each gap's weight (N, B) in some resamples. The last few go on for many steps."""
        if (key := which.tobytes()) not in self._chosen:
            self._chosen.clear()
            self._chosen[key] = self.known.select(which), self.weights.take(which, axis=1)[self.model.gaps.subject]
        return self._chosen[key]

    def step(self, theta: Floats, which: Ints) -> tuple[Floats, Floats]:
        """Return the next θ in the resamples `which`, and their log likelihood at this θ, but for a constant."""
        model, at = self.model, self.model.parameters(theta)
        known, w = self._of(which)
        a = residual_weights(at)

        # The E step finds the weighted means and expected products of the gaps.
        gaps, distribution = model.gaps, given_known(model.gaps, a)
        mean = distribution.values()
        expected = distribution.covariances() + mean[gaps.later] * mean[gaps.earlier]
        products = [added[..., None] for added in filled_products(gaps, w * mean, w[gaps.later] * expected)]
        for own, of_known in zip(products, known.products, strict=True):
            own += of_known

        # Integrating a subject's gaps out of the density leaves its value at their mean, over |L|.
        squares = _residual_squares(products, known, a[..., None])
        log_determinants = (w * distribution.log_pivots()).sum(axis=0)
        log_likelihood = -(known.n * np.log(at.sigma)).sum(axis=(0, 2)) - squares / 2 - log_determinants

        # The M step fits the regressions to the expected products.
        return model.theta(regress(products, known)), log_likelihood


def _residual_squares(products: list[Floats], sums: Sums, a: Floats) -> Floats:
    """Return the standardised residuals' sum of squares Σ_v a_v'Z'WZa_v, as (R,), for the weights a (q, V, R, 1)."""
    p = len(a) - len(products)
    doubled = np.concatenate([2 * a[:p], a[p:]])  # since the products have Y'WX, but not X'WY
    times_a = np.zeros(a[p:].shape)
    for v, own in enumerate(products):
        np.einsum("jq...,q...->j...", own, doubled[: p + v + 1, v], out=times_a[: v + 1, v])
    return np.asarray((sums.terms.squares(a[:p]) + (a[p:] * times_a).sum(axis=0)).sum(axis=(0, 2)))


def resamples_of(model: ResampledModel, weights: Floats) -> Resamples:
    return Resamples(model, weights, model.data.sums(weights, model.sample.ridge))


# --- Each resample's fit

ACCELERATED_LIMIT = 300  # steps. Stored runs of version 2 depend on it
NEWTON_LIMIT = 8
NEWTON_TOLERANCE = 3e-7  # each step is about a hundredth of the last, so less is left than EM_TOLERANCE leaves
BRISK = 0.4  # if EM's rate in the trial is below this, the resamples have one well-marked maximum

# The next four serve study files of version 1.
PLAIN_STEPS_FIRST = 10  # they choose the maximum, and acceleration then finds it
DOUBTFUL_STEPS = 30
DOUBTFUL_RATE = 0.98  # at about 0.993, plain EM does not settle within EM_LIMIT
DOUBTFUL_AFTER_A_FAILURE = 0.93  # in such data, the rate that acceleration meets can be well below the true one


@dataclass(frozen=True)
class Fitter:
    """This says how one model is fitted in its resamples.

    Where the gaps hold much of the information, a likelihood can have several maxima, or none, and the path decides
    what is found. With `as_plain_em`, as in version 1, a fit finds what plain EM finds and fails where that fails.
    """

    model: ResampledModel
    as_plain_em: bool
    jackknife: bool

    @cached_property
    def newton(self) -> Floats | None:
        """Return (I − J)⁻¹ for Newton's steps in a jackknife, where J is the Jacobian of EM's step at the trial's fit.

        It suits resamples that hardly differ from the trial. Its finite differences cost a step for each parameter, and
        it saves about three in each resample. It is None where it would not repay that cost.
        """
        model, sample, d = self.model, self.model.sample, len(self.model.of_trial)
        if not (self.jackknife and 2 * d <= min(len(sample.values), CHUNK) and _is_brisk(sample)):
            return None
        trial, nudge = resamples_of(model, np.ones((len(sample.values), 1))), 1e-6
        points = model.of_trial + nudge * np.eye(d, d + 1)  # the last is not moved
        batches = pieces(d + 1, BATCH // sample.fit_size)
        after = np.hstack([trial.step(points[:, batch], np.zeros(len(batch), int))[0] for batch in batches])
        jacobian = (after[:, :-1] - after[:, -1:]) / nudge
        return np.asarray(np.linalg.inv(np.eye(d) - jacobian))


def fit_with_gaps(fitter: Fitter, weights: Floats) -> Parameters:
    """Return the fit in the data's own units for each column of `weights` (n, R), or NaN where there is none."""
    reuse_freed_memory()
    model = fitter.model
    batches = np.array_split(weights, len(pieces(weights.shape[1], BATCH // model.sample.fit_size)), axis=1)
    theta = np.hstack([_fit_batch(fitter, batch) for batch in batches])
    return model.data.restore(model.parameters(theta))


def _fit_batch(fitter: Fitter, weights: Floats) -> Floats:
    model = fitter.model
    theta = np.where((weights == 1).all(axis=0), model.of_trial, np.nan)  # the jackknife leaves other arms whole
    if (to_fit := np.isnan(theta[0])).any() and fitter.newton is not None:
        theta[:, to_fit] = _by_newton(resamples_of(model, weights.compress(to_fit, axis=1)), fitter.newton)
    if (to_fit := np.isnan(theta[0])).any():
        resamples = resamples_of(model, weights.compress(to_fit, axis=1))
        if fitter.as_plain_em:
            theta[:, to_fit] = _as_plain_em(resamples)
        else:
            theta[:, to_fit] = accelerate(resamples.step, _trials_fit(resamples), EM_TOLERANCE, ACCELERATED_LIMIT).x
    return theta


def _trials_fit(resamples: Resamples) -> Floats:
    return resamples.model.of_trial.repeat(resamples.weights.shape[1], axis=1)


def _as_plain_em(resamples: Resamples) -> Floats:
    """Return the θ that plain EM would reach. Acceleration is tried first, and plain EM repeats any doubtful fit."""
    sample, start = resamples.model.sample, _trials_fit(resamples)
    have_every_visit = (resamples.weights[sample.observed.all(axis=1)] > 0).sum(axis=0)
    has_one_maximum = _is_brisk(sample) & (have_every_visit >= plenty_with_every_visit(sample))
    start[:, ~has_one_maximum], _ = plain_em(resamples, np.flatnonzero(~has_one_maximum), PLAIN_STEPS_FIRST)
    theta, rate = accelerate(resamples.step, start, EM_TOLERANCE, DOUBTFUL_STEPS)

    def fit_again(is_doubtful: Flags) -> None:
        doubtful = np.flatnonzero(is_doubtful)
        theta[:, doubtful], unsettled = plain_em(resamples, doubtful, EM_LIMIT)
        theta[:, doubtful[unsettled]] = np.nan

    is_doubtful = np.isnan(theta[0]) | (rate > DOUBTFUL_RATE)
    fit_again(is_doubtful)
    if np.isnan(theta).any():
        fit_again(~is_doubtful & (rate > DOUBTFUL_AFTER_A_FAILURE))
    return theta


def _is_brisk(sample: Sample) -> bool:
    return sample.maximum_likelihood.convergence.rate < BRISK and not few_have_every_visit(sample)


def plain_em(resamples: Resamples, which: Ints, limit: int) -> tuple[Floats, Ints]:
    """Return θ after at most `limit` plain steps from the start of `em`, and the places in `which` still unsettled."""
    theta = np.zeros((len(resamples.model.of_trial), len(which)))
    theta[resamples.model.is_coefficient.sum() :] = 1  # each σ
    unsettled = np.arange(len(which))
    for _ in range(limit):
        if not len(unsettled):
            break
        stop_if_asked()
        before = theta[:, unsettled]
        after, _ = resamples.step(before, which[unsettled])
        theta[:, unsettled] = after
        unsettled = unsettled[np.abs(after - before).max(axis=0) > EM_TOLERANCE]  # a NaN leaves too
    return theta, unsettled


def _by_newton(resamples: Resamples, newton: Floats) -> Floats:
    """Return the θ that Newton's steps reach, or NaN if they are slow. Each is (I − J)⁻¹ times EM's (Louis 1982)."""

    def step(theta: Floats, which: Ints) -> tuple[Floats, Floats]:
        after, log_likelihood = resamples.step(theta, which)
        return theta + newton @ (after - theta), log_likelihood

    with np.errstate(all="ignore"):
        return accelerate(step, _trials_fit(resamples), NEWTON_TOLERANCE, NEWTON_LIMIT).x
