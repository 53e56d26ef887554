"""Firth's (1993) logistic model maximises a penalised likelihood, so its odds ratio exists under separation too.

    l*(β) = Σᵢ wᵢ[yᵢxᵢ'β − log(1 + exp(xᵢ'β))] + ½ log|I|,    I = X'Wf(1 − f)X

The responses enter only through X'Wy, so B datasets are fitted at once from those sums. Start at `penalised_contrasts`
and `Profile`. See docs/specification.md, "Firth's logistic model".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtbmi.methods.estimators.responder.logistic import chance, pairs_of, starting_values
from rtbmi.methods.numerics.batches import IN_CACHE, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, solve, solve_lower
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats, Ints

MOST_STEPS = 1000  # Four are usual. Hundreds are needed only where the penalised likelihood is nearly flat
LONGEST_STEP = 2.0  # in any subject's log odds. Longer ones can leap to and fro across the maximum
EXACT, CLOSE = 1e-9, 1e-4  # limits on the last step, in the trial and in a resample


class PenalisedScore(NamedTuple):
    """The penalised score is X'Wy less `fitted`, and a step divides it by J = X'(W + H)f(1 − f)X."""

    fitted: Floats  # (p, B) X'[(W + H)f − h/2], where H has the leverages hᵢ = wᵢfᵢ(1 − fᵢ)xᵢ'I⁻¹xᵢ on its diagonal
    lower: Floats  # (p, p, B) the Cholesky factor of J


@dataclass(frozen=True)
class PenalisedModel:
    """This holds the design, in R resamples. Each of B fits names the resample that it is of."""

    x: Floats  # (n, p)
    weights: Floats  # (R, n)
    settled: Floats  # (p, p, R) the constraints that settle the effects which the data leave open

    @cached_property
    def pairs(self) -> tuple[Ints, Ints, Floats]:
        return pairs_of(self.x)

    def derivatives(self, beta: Floats, resample_of: Ints) -> PenalisedScore:
        """Return the derivatives at each of the B columns of β.

        They are those of an ordinary logistic model in which each subject has hᵢ/2 more responses and as many more
        failures (Heinze and Schemper 2002). J is never less than the true curvature, so steps tend to fall short.
        """
        x, (p, fits) = self.x, beta.shape
        rows, columns, pairs = self.pairs
        times_counted = np.where(rows == columns, 1, 2)[:, None]
        fitted, augmented = np.empty((p, fits)), np.zeros((p, p, fits))
        for piece in pieces(fits, 2 * IN_CACHE // len(x)):
            some = slice(piece.start, piece.stop)
            f, w = chance(beta[:, some].T @ x.T), self.weights[resample_of[some]]  # (b, n)
            spread = 1 - f
            spread *= f
            h = w * spread
            inverse = solve(self._factor(h @ pairs, resample_of[some])[:, :, None], np.eye(p)[..., None])  # I⁻¹
            h *= (times_counted * inverse[rows, columns]).T @ pairs.T
            w += h
            f *= w
            spread *= w
            fitted[:, some] = (f @ x - h @ x / 2).T
            augmented[rows, columns, some] = (spread @ pairs).T
        return PenalisedScore(fitted, cholesky(augmented + self.settled[..., resample_of]))

    def _factor(self, triangles: Floats, resample_of: Ints) -> Floats:
        """Return the Cholesky factors (p, p, B) of the matrices I that have these lower triangles (B, cells)."""
        (rows, columns, _), information = self.pairs, self.settled[..., resample_of]
        information[rows, columns] += triangles.T
        return cholesky(information)

    def log_likelihood(self, beta: Floats, xy: Floats) -> Floats:
        """Return l*(β) up to a constant, for B fits in the first resample."""
        x, (w, *_), (_, _, pairs) = self.x, self.weights, self.pairs
        log_odds = beta.T @ x.T  # (B, n)
        likelier = chance(np.abs(log_odds))  # the greater of f and 1 − f, whose log is safe
        plain = (beta * xy).sum(axis=0) - log_odds.clip(min=0) @ w + np.log(likelier) @ w
        weighted_pairs = w[:, None] * pairs
        lower = self._factor((likelier * (1 - likelier)) @ weighted_pairs, np.zeros(len(plain), np.intp))
        return np.asarray(plain + np.log(np.diagonal(lower)).sum(axis=1))

    @np.errstate(all="ignore")  # a fit whose information is singular becomes NaN
    def maximise(
        self, start: Floats, xy: Floats, resample_of: Ints, tolerance: float, held: tuple[Floats, float] | None = None
    ) -> Floats:
        """Return β̂ (p, B), or NaN where a fit does not settle. If `held` is (l, θ), the maximum is subject to l'β = θ.

        The step J⁻¹(X'Wy − fitted) then gains the multiple of J⁻¹l that brings l'β to θ.
        """
        beta, largest_x = start.copy(), np.abs(self.x).max(axis=0)
        (unsettled,) = np.nonzero(np.isfinite(start[0]))
        for _ in range(MOST_STEPS):
            if not len(unsettled):
                break
            stop_if_asked()
            fitted, lower = self.derivatives(beta[:, unsettled], resample_of[unsettled])
            step = solve(lower, xy[:, unsettled] - fitted)
            if held:
                contrast, theta = held
                along = solve(lower, contrast[:, None])
                step += along * (theta - contrast @ (beta[:, unsettled] + step)) / (contrast @ along)
            beta[:, unsettled] += self.shortened(step)
            unsettled = unsettled[largest_x @ np.abs(step) > tolerance]  # a NaN leaves too
        beta[:, unsettled] = np.nan
        return beta

    def shortened(self, step: Floats) -> Floats:
        """Return the steps (p, B), each cut so that it moves no subject's log odds by more than `LONGEST_STEP`."""
        length = np.abs(self.x).max(axis=0) @ np.abs(step)  # a bound, which is enough for most
        may_be_long = length > LONGEST_STEP
        length[may_be_long] = np.abs(self.x @ step[:, may_be_long]).max(axis=0)
        return np.asarray(step / np.maximum(length / LONGEST_STEP, 1))


def _fit(design: DesignMatrix, xy: Floats, weights: Floats, tolerance: float) -> tuple[PenalisedModel, Floats]:
    """Return the model and β̂ (p, R·M), from X'Wy (p, R, M). Imputations start from the fit to their mean."""
    p, resamples, imputations = xy.shape
    settled = constraints(design, open_directions(design, weights))
    model, each = PenalisedModel(design.matrix, np.ascontiguousarray(weights.T), settled), np.arange(resamples)
    mean_xy, arms = xy.mean(axis=-1), design.intercepts
    start = starting_values(design, (mean_xy[:arms] + 0.5) / (design.matrix[:, :arms].T @ weights + 1))
    if imputations > 1:
        start = model.maximise(start, mean_xy, each, tolerance=0.3)
        fitted, lower = model.derivatives(start, each)
        first_step = solve(lower[..., None], xy - fitted[..., None]).reshape(p, -1)
        start = start.repeat(imputations, axis=1) + model.shortened(first_step)
    return model, model.maximise(start, xy.reshape(p, -1), each.repeat(imputations), tolerance)


def penalised_contrasts(
    design: DesignMatrix, xy: Floats, weights: Floats, contrasts: Floats, with_variance: bool
) -> tuple[Floats, Floats | None]:
    """Return each log odds ratio l'β̂ and, if it is asked for, its variance l'J⁻¹l, as R's logistf has it.

    Both are (contrasts, R, M), for the rows l of `contrasts`, and are NaN where a factor cannot be told from the arms.
    """
    shape = (len(contrasts), *xy.shape[1:])
    if (xy == xy[..., :1]).all():  # as under non-responder imputation
        xy = xy[..., :1]
    _, resamples, imputations = xy.shape
    model, beta = _fit(design, xy, weights, EXACT if with_variance else CLOSE)
    is_open = open_directions(design, weights).part_of(contrasts.T[:, :, None]) > 1e-8  # (contrasts, R)
    estimate = np.where(is_open[..., None], np.nan, (contrasts @ beta).reshape(-1, resamples, imputations))
    if not with_variance:
        return np.broadcast_to(estimate, shape), None
    lower = model.derivatives(beta, np.arange(resamples).repeat(imputations)).lower
    variance = (solve_lower(lower[:, :, None], contrasts.T[..., None]) ** 2).sum(axis=0)
    variance = np.where(np.isnan(estimate), np.nan, variance.reshape(estimate.shape))
    return np.broadcast_to(estimate, shape), np.broadcast_to(variance, shape)


class Profile:
    """This is the profile of the penalised likelihood for a log odds ratio θ = l'β, in M datasets of the same subjects.

        rₘ(θ) = sign(θ̂ₘ − θ) · √(2[l*ₘ(β̂ₘ) − max l*ₘ(β)]),    where the maximum is subject to l'β = θ

    In one dataset r(θ) is nearly standard normal at the true θ. Start at `root` and `where_root_is`.
    """

    def __init__(self, design: DesignMatrix, xy: Floats) -> None:
        """Fit the datasets, from their X'y (p, M). Those that have the same sums are fitted once."""
        self._xy, times = np.unique(xy, axis=1, return_counts=True)
        self._shares, self._in_trial = times / times.sum(), np.zeros(len(times), np.intp)
        self._model, self._beta = _fit(design, self._xy[:, None], np.ones((len(design.matrix), 1)), CLOSE)
        self._highest = self._model.log_likelihood(self._beta, self._xy)
        self._lower = self._model.derivatives(self._beta, self._in_trial).lower

    def root(self, contrast: Floats, theta: float) -> float:
        """Return the mean of rₘ(θ) over the datasets."""
        return self._root_from(self._beta, contrast, theta)[0]

    def _root_from(self, start: Floats, contrast: Floats, theta: float) -> tuple[float, Floats]:
        """Return the mean of rₘ(θ), and the β (p, M) of each. At a maximum, an error in β counts only squared."""
        along = solve(self._lower, contrast[:, None])
        start = start + self._model.shortened(along * (theta - contrast @ start) / (contrast @ along))
        beta = self._model.maximise(start, self._xy, self._in_trial, 10 * CLOSE, (contrast, theta))
        fall = (self._highest - self._model.log_likelihood(beta, self._xy)).clip(min=0)
        return float(self._shares @ (np.sign(contrast @ self._beta - theta) * np.sqrt(2 * fall))), beta

    def where_root_is(self, contrast: Floats, target: float) -> float:
        """Return the θ at which the mean of rₘ(θ) is `target`, by secants from Wald's limit, or else NaN."""
        se = float(self._shares @ np.sqrt(contrast @ solve(self._lower, contrast[:, None])))
        estimate = float(self._shares @ (contrast @ self._beta))
        theta, slope, beta, last = estimate - target * se, -1 / se, self._beta, (estimate, 0.0)
        below, above = -np.inf, np.inf  # The mean falls as θ rises, so these close in on the answer.
        for _ in range(100):
            root, beta = self._root_from(beta, contrast, theta)
            if np.isnan(root):
                break
            if (root - last[1]) * (theta - last[0]) < 0:
                slope = (root - last[1]) / (theta - last[0])
            step, last = (target - root) / slope, (theta, root)
            if abs(step) < CLOSE * se:
                return theta + step
            below, above = (theta, above) if step > 0 else (below, theta)
            theta = theta + step if below < theta + step < above else (below + above) / 2
        return np.nan
