"""One step of EM in each of several resamples. It is the step of `em`, arranged to be cheap for many."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.gap_sums import (
    GapSums,
    filled_products,
    gaps_given_known,
    lay_out_gaps,
    residual_weights,
    with_known_part,
)
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, regress
from rtbmi.methods.imputation.sample import Sample
from rtbmi.methods.imputation.standardise import Standardised, standardise
from rtbmi.methods.numerics.linalg import solve
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.trial import Flags, Floats, Ints


@dataclass(frozen=True)
class Model:
    """Of standardised data. Its parameters are one vector θ, (d, R): the coefficients, and then each σ."""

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
        """θ of the trial itself: (d, 1)."""
        return self.theta(self.sample.maximum_likelihood.parameters)


def model_of(sample: Sample) -> Model:
    data = standardise(sample.design, sample.values)
    p, columns = data.design.matrix.shape[1], data.values.shape[1]
    is_coefficient = np.arange(p + columns)[:, None] < p + np.arange(columns)
    return Model(sample, data, lay_out_gaps(data.design.matrix, find_gaps(data.values)), is_coefficient)


@dataclass(frozen=True)
class Resamples:
    model: Model
    weights: Floats  # (n, R)
    known: Sums  # all that does not depend on θ

    def step(self, theta: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The next θ in those resamples, and their log likelihood at this one, but for a constant."""
        model, at = self.model, self.model.parameters(theta)
        known, weights = self.known.select(which), self.weights.take(which, axis=1)
        a = residual_weights(at)

        # The E step.
        first_moments, second_moments, log_determinants = [], [], np.zeros(len(which))
        for group, (pull, lower) in zip(model.gaps.groups, gaps_given_known(model.gaps, a), strict=True):
            covariance = solve(lower[:, :, None], np.eye(len(lower))[:, :, None, None]).take(group.pattern, axis=2)
            mean = np.einsum("ghsb,hsb->gsb", covariance, pull)
            w = weights[group.rows]
            first_moments.append(w * mean)
            second_moments.append(w * (covariance + mean[:, None] * mean))
            log_determinants += np.einsum("sb,sb->b", w, np.log(np.diagonal(lower)).sum(axis=-1)[group.pattern])
        products = filled_products(model.gaps, known.products[..., 0], first_moments, second_moments)

        # Integrating a subject's gaps out of the density leaves its value at their mean, over |L|.
        squares = np.einsum("ivb,ivb->b", np.einsum("ijvb,jvb->ivb", products, a), a)
        log_likelihood = -(known.n * np.log(at.sigma)).sum(axis=(0, 2)) - squares / 2 - log_determinants

        # The M step.
        return model.theta(regress(products[..., None], known, NO_DRAWS)), log_likelihood


def resamples_of(model: Model, weights: Floats) -> Resamples:
    sums = model.data.sums(weights, model.sample.ridge)
    return Resamples(model, weights, with_known_part(sums, model.gaps, weights))
