"""Each resample's fit, by accelerated EM from the trial's own.

Where few subjects have every visit, a likelihood can have several maxima, or none, and the path decides what is found.
Files of version 1 keep what plain EM finds from its own start, and fail where it fails.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.imputation.em import EM_LIMIT, EM_TOLERANCE
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.resamples.em_step import Model, Resamples, resamples_of
from rtbmi.methods.imputation.ridge import few_have_every_visit, plenty_with_every_visit
from rtbmi.methods.numerics.acceleration import accelerate
from rtbmi.methods.numerics.batches import BATCH, CHUNK, pieces
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats, Ints

ACCELERATED_LIMIT = 300  # steps. Stored runs of version 2 depend on it
NEWTON_LIMIT = 8
NEWTON_TOLERANCE = 3e-7  # each step is about a hundredth of the last, so less is left than EM_TOLERANCE leaves
BRISK = 0.9  # a rate of EM at which the maximum is well marked

# For version 1.
PLAIN_STEPS_FIRST = 10  # they choose the maximum, and acceleration then finds it
DOUBTFUL_STEPS = 60
DOUBTFUL_RATE = 0.98  # at about 0.993, plain EM does not settle within EM_LIMIT


@dataclass(frozen=True)
class Fitter:
    model: Model
    as_plain_em: bool
    jackknife: bool

    @cached_property
    def newton(self) -> Floats | None:
        """For resamples that hardly differ from the trial. It costs a step for each parameter, and saves three each."""
        sample = self.model.sample
        repays = self.jackknife and 2 * len(self.model.of_trial) <= min(len(sample.values), CHUNK)
        is_regular = sample.maximum_likelihood.convergence.rate < BRISK and not few_have_every_visit(sample)
        return _newton_matrix(self.model) if repays and is_regular else None


def fit_with_gaps(fitter: Fitter, weights: Floats) -> Parameters:
    """In the data's own units, for each column of `weights` (n, R). NaN where there is no fit."""
    model = fitter.model
    theta = np.where((weights == 1).all(axis=0), model.of_trial, np.nan)  # the jackknife leaves other arms whole
    if (to_fit := np.isnan(theta[0])).any() and fitter.newton is not None:
        theta[:, to_fit] = _by_newton(resamples_of(model, weights.compress(to_fit, axis=1)), fitter.newton)
    if (to_fit := np.isnan(theta[0])).any():
        iterate = _as_plain_em if fitter.as_plain_em else _from_the_trial
        theta[:, to_fit] = iterate(resamples_of(model, weights.compress(to_fit, axis=1)))
    return model.data.restore(model.parameters(theta))


def _trials_fit(resamples: Resamples) -> Floats:
    return resamples.model.of_trial.repeat(resamples.weights.shape[1], axis=1)


def _from_the_trial(resamples: Resamples) -> Floats:
    return accelerate(resamples.step, _trials_fit(resamples), EM_TOLERANCE, ACCELERATED_LIMIT).x


def _as_plain_em(resamples: Resamples) -> Floats:
    sample, start = resamples.model.sample, _trials_fit(resamples)
    have_every_visit = (resamples.weights[sample.observed.all(axis=1)] > 0).sum(axis=0)
    (thin,) = np.nonzero(have_every_visit < plenty_with_every_visit(sample))
    start[:, thin], _ = plain_em(resamples, thin, PLAIN_STEPS_FIRST)
    theta, rate = accelerate(resamples.step, start, EM_TOLERANCE, DOUBTFUL_STEPS)

    (doubtful,) = np.nonzero(np.isnan(theta[0]) | (rate > DOUBTFUL_RATE))
    theta[:, doubtful], unsettled = plain_em(resamples, doubtful, EM_LIMIT)
    theta[:, doubtful[unsettled]] = np.nan
    return theta


def plain_em(resamples: Resamples, which: Ints, limit: int) -> tuple[Floats, Ints]:
    """θ after at most `limit` steps from the start of `em`, and where in `which` it has not settled."""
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
    """EM's step times (I − J)⁻¹ is Newton's step towards the same fixed point (Louis 1982). NaN if that is slow."""

    def step(theta: Floats, which: Ints) -> tuple[Floats, Floats]:
        after, log_likelihood = resamples.step(theta, which)
        return theta + newton @ (after - theta), log_likelihood

    with np.errstate(all="ignore"):
        return accelerate(step, _trials_fit(resamples), NEWTON_TOLERANCE, NEWTON_LIMIT).x


def _newton_matrix(model: Model) -> Floats:
    """(I − J)⁻¹, with J the Jacobian of EM's step at the trial's fit, by differences."""
    trial, d, nudge = resamples_of(model, np.ones((len(model.sample.values), 1))), len(model.of_trial), 1e-6
    points = model.of_trial + nudge * np.eye(d, d + 1)  # the last is not moved
    batches = pieces(d + 1, BATCH // model.sample.fit_size)
    after = np.hstack([trial.step(points[:, batch], np.zeros(len(batch), int))[0] for batch in batches])
    jacobian = (after[:, :-1] - after[:, -1:]) / nudge
    return np.asarray(np.linalg.inv(np.eye(d) - jacobian))
