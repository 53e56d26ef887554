"""The imputation model: one regression for each column v (a visit), on the design and the columns before it.

    y_v = x'β_v + Σ_{j<v} γ_jv y_j + σ_v z_v

This is the multivariate normal, factored.
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Parameters:
    beta: Floats  # (p, V, R, M)
    gamma: Floats  # (V, V, R, M), zero unless j < v
    sigma: Floats  # (V, R, M)

    def select(self, imputations: range) -> "Parameters":
        # Copies, since the order of a sum follows memory layout, and the cache stores arrays in C order.
        part = slice(imputations.start, imputations.stop)
        return Parameters(self.beta[..., part].copy(), self.gamma[..., part].copy(), self.sigma[..., part].copy())

    def of_resamples(self, resamples: slice) -> "Parameters":
        return Parameters(self.beta[:, :, resamples], self.gamma[:, :, resamples], self.sigma[:, resamples])

    def of_arm(self, arm: int, coefficients: int) -> "Parameters":
        """From a model that may have an intercept for every arm, the one with this arm's alone."""
        intercepts = len(self.beta) - coefficients + 1
        if intercepts == 1:
            return self
        own_intercept, slopes = self.beta[arm : arm + 1], self.beta[intercepts:]
        return Parameters(np.concatenate([own_intercept, slopes]), self.gamma, self.sigma)

    def offset(self, design: Floats) -> Floats:
        """x'β for each column and subject: (V, n, R, M), from a design (n, p)."""
        p, columns, resamples, imputations = self.beta.shape
        beta = self.beta.reshape(p, columns, -1).swapaxes(0, 1)  # (V, p, R × M)
        return (design @ beta).reshape(columns, len(design), resamples, imputations)
