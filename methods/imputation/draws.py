"""The parameters of an imputation model: posterior draws, or the maximum-likelihood fit."""

from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.imputation.em import Convergence, augment, em
from rtbmi.methods.imputation.missing_values import Parameters, find_gaps
from rtbmi.methods.imputation.regression import Sums, regress, sum_up, with_prior
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.random_streams import Chance, Stream, blocks, chance_for
from rtbmi.methods.result import ModelFit
from rtbmi.methods.trial import Floats

BATCH = 2_000_000  # numbers in the largest array of one batch


@dataclass(frozen=True)
class Sample:
    """The data that one imputation model is fitted to."""

    name: str
    stream: int
    design: Design
    values: Floats  # (n, V)
    on_treatment: bool = False  # every post-event value is left out
    ridge: float = 0.0  # the weight of a ridge prior, in subjects


@dataclass(frozen=True)
class Fit:
    parameters: Parameters
    report: ModelFit


@dataclass(frozen=True)
class _Standardised:
    """Cross-products lose digits unless the columns are centred, and EM's tolerance needs a scale."""

    design: Design
    values: Floats
    centre: Floats  # (q,)
    scale: Floats  # (q,)

    def restore(self, fit: Parameters) -> Parameters:
        p = len(fit.beta)
        slopes = np.concatenate([fit.beta, fit.gamma]) * (self.scale[p:] / self.scale[:, None])[..., None, None]
        shift = self.centre[p:, None, None] - np.einsum("j,j...->...", self.centre, slopes)
        slopes[: self.design.intercepts] += shift
        return Parameters(slopes[:p], slopes[p:], fit.sigma * self.scale[p:, None, None])


def _standardise(design: Design, values: Floats) -> _Standardised:
    z = np.column_stack([design.matrix, values])
    observed = ~np.isnan(z)
    n = np.maximum(observed.sum(axis=0), 1)
    centre = z.sum(axis=0, where=observed) / n
    scale = np.sqrt(((z - centre) ** 2).sum(axis=0, where=observed) / n)
    # A constant column must come out as zeros, not as its rounding error magnified.
    scale[scale <= 1e-13 * np.abs(centre)] = np.inf
    centre[: design.indicators], scale[: design.indicators] = 0, 1
    z = (z - centre) / scale
    p = design.matrix.shape[1]
    return _Standardised(replace(design, matrix=z[:, :p]), z[:, p:], centre, np.where(np.isinf(scale), 1, scale))


def fit_size(sample: Sample) -> int:
    """About how many numbers the largest array holds, for each resample or chain."""
    (n, p), columns = sample.design.matrix.shape, sample.values.shape[1]
    return int((p + columns) * max(n, (p + columns) * columns))


def _sums(data: _Standardised, weights: Floats, ridge: float) -> Sums:
    sums = sum_up(data.design, data.values, weights)
    return with_prior(sums, data.design, data.values, ridge) if ridge else sums


def fit_resamples(design: Design, values: Floats, weights: Floats, chance: Chance, ridge: float = 0.0) -> Parameters:
    """A fit for each column of `weights` (n, R). With gaps it is the ML fit, even if `chance` draws."""
    data = _standardise(design, values)
    sums = _sums(data, weights, ridge)
    if groups := find_gaps(data.values):
        return data.restore(em(data.design.matrix, groups, weights, sums)[0])
    return data.restore(regress(sums.products, sums, chance))


def fit_model(sample: Sample, imputations: int, seed: int) -> Fit:
    """Parameters for that many imputations, or the ML fit for 0."""
    data = _standardise(sample.design, sample.values)
    weights = np.ones((len(data.values), 1))
    sums = _sums(data, weights, sample.ridge)
    groups = find_gaps(data.values)
    chance = chance_for(imputations, seed, Stream.PARAMETERS, sample.stream)
    if groups:
        parameters, convergence = em(data.design.matrix, groups, weights, sums)
    else:
        parameters, convergence = regress(sums.products, sums, chance), Convergence()
    steps = convergence.augmentation_steps if imputations and np.isfinite(parameters.sigma).all() else 0
    if steps:
        chains = [
            augment(data.design.matrix, groups, sums, parameters, steps, Chance(chance.rng, len(block)))
            for block in blocks(imputations, BATCH // fit_size(sample))
        ]
        parameters = Parameters(
            np.concatenate([chain.beta for chain in chains], axis=-1),
            np.concatenate([chain.gamma for chain in chains], axis=-1),
            np.concatenate([chain.sigma for chain in chains], axis=-1),
        )
    with_gaps = sum(len(gaps.rows) for gaps in groups)
    report = ModelFit(
        sample.name, with_gaps, convergence.iterations, convergence.rate, steps, sample.on_treatment, sample.ridge
    )
    return Fit(data.restore(parameters), report)
