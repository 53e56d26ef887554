"""Cross-products lose digits unless the columns are centred, and EM's tolerance needs a scale."""

from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, sum_up, with_prior
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Standardised:
    design: Design
    values: Floats  # (n, V)
    centre: Floats  # (q,) of each column of z = (x, y)
    scale: Floats  # (q,)

    def sums(self, weights: Floats, ridge: float) -> Sums:
        sums = sum_up(self.design, self.values, weights)
        return with_prior(sums, self.design, self.values, ridge) if ridge else sums

    def restore(self, fit: Parameters) -> Parameters:
        """The same model in the data's own units."""
        p = len(fit.beta)
        response_centre, response_scale = self.centre[p:], self.scale[p:]  # (V,)
        response_per_predictor = response_scale / self.scale[:, None]  # (q, V)
        slopes = np.concatenate([fit.beta, fit.gamma]) * response_per_predictor[..., None, None]  # (q, V, R, M)

        predicted_at_centre = np.einsum("j,j...->...", self.centre, slopes)
        slopes[: self.design.intercepts] += response_centre[:, None, None] - predicted_at_centre
        return Parameters(beta=slopes[:p], gamma=slopes[p:], sigma=fit.sigma * response_scale[:, None, None])


def standardise(design: Design, values: Floats) -> Standardised:
    """Each column by the mean and SD of its observed values. Indicators stay as they are."""
    z = np.column_stack([design.matrix, values])  # (n, q)
    observed = ~np.isnan(z)
    n = np.maximum(observed.sum(axis=0), 1)
    centre = z.sum(axis=0, where=observed) / n
    squares = ((z - centre) ** 2).sum(axis=0, where=observed)
    scale = np.sqrt(squares / n)

    # A constant column must come out as zeros, not as its rounding error magnified.
    is_constant = scale <= 1e-13 * np.abs(centre)
    scale[is_constant] = np.inf
    centre[: design.indicators] = 0
    scale[: design.indicators] = 1
    z = (z - centre) / scale

    p = design.matrix.shape[1]
    return Standardised(replace(design, matrix=z[:, :p]), z[:, p:], centre, np.where(np.isinf(scale), 1, scale))
