"""The data that one imputation model is fitted to, and their maximum-likelihood fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.imputation.em import Convergence, em
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import regress
from rtbmi.methods.imputation.standardise import standardise
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.trial import Flags, Floats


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
    design: Design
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
