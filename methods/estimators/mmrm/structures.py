"""Each of the MMRM's seven covariance structures gives the matrix Σ(θ) and its derivatives by the q parameters θ.

Start at `STRUCTURES`. The parameters are plain covariances, SDs and correlations, and no result depends on that choice.
Any array of θ may have leading axes, for several arms or datasets, and every result then has them too. See
docs/specification.md, "Covariance structures".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from rtbmi.methods.trial import Floats, Ints


def lags(visits: int) -> Ints:
    """Return the lag |j − k| of each pair of visits, as (K, K). It counts visits, and not days."""
    position = np.arange(visits)
    return np.asarray(np.abs(position[:, None] - position))


@cache
def lower_triangle(visits: int) -> tuple[Ints, Ints, Ints]:
    """Return the rows and columns of a lower triangle, and where each entry (K, K) of a symmetric matrix is in it."""
    row, column = np.tril_indices(visits)
    position = np.empty((visits, visits), np.intp)
    position[row, column] = position[column, row] = np.arange(len(row))
    return row, column, position


def outer(left: Floats, right: Floats) -> Floats:
    """Return the outer product of each pair of vectors, which lie along the last axis."""
    return left[..., :, None] * right[..., None, :]


@dataclass(frozen=True)
class Unstructured:
    """This structure leaves Σ free, so θ is its lower triangle, row by row. `Structured` has the same methods."""

    name: str

    def parameters(self, visits: int) -> int:
        """Return the number of parameters, q."""
        return visits * (visits + 1) // 2

    def start(self, sd: Floats, correlation: Floats) -> Floats:
        """Return a starting value of θ, from rough SDs (K,) and correlations (K, K)."""
        row, column, _ = lower_triangle(sd.shape[-1])
        return np.asarray((outer(sd, sd) * correlation)[..., row, column])

    def covariance(self, theta: Floats, visits: int) -> Floats:
        """Return Σ(θ), as (K, K)."""
        _, _, position = lower_triangle(visits)
        return theta.take(position, axis=-1)

    def derivatives(self, theta: Floats, visits: int) -> Floats:
        """Return ∂Σ/∂θⱼ for each parameter, as (q, K, K). Here they are the same at any θ, and have no leading axes."""
        return self.covariance(np.eye(theta.shape[-1]), visits)

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        """Return tr(S ∂²Σ/∂θⱼ∂θₖ), as (q, q), for a symmetric `slope` S (K, K). It is 0 here, as Σ is linear in θ."""
        return np.zeros((theta.shape[-1], theta.shape[-1]))


class Correlation(NamedTuple):
    """This holds a correlation matrix C(ρ), and its derivatives by the r parameters ρ."""

    matrix: Floats  # (K, K)
    first: Floats  # (r, K, K) ∂C/∂ρⱼ
    second: Floats  # (r, K, K) ∂²C/∂ρⱼ²; the mixed derivatives are 0


def toeplitz(rho: Floats, lag: Ints) -> Correlation:
    """Return the matrix that has a correlation ρ_d of its own for each lag d."""
    first = np.array([lag == distance for distance in range(1, len(lag))], float).reshape(-1, *lag.shape)
    return Correlation(np.where(lag > 0, rho[..., lag - 1], 1.0), first, np.zeros_like(first))


def autoregressive(rho: Floats, lag: Ints) -> Correlation:
    """Return the matrix that has the correlation ρᵈ at lag d."""
    rho = rho[..., None]
    first = lag * rho ** np.maximum(lag - 1, 0)
    second = lag * (lag - 1) * rho ** np.maximum(lag - 2, 0)
    return Correlation(rho**lag, first[..., None, :, :], second[..., None, :, :])


def compound_symmetry(rho: Floats, lag: Ints) -> Correlation:
    """Return the matrix that has the same correlation ρ for every pair of visits."""
    first = (lag > 0).astype(float)[None]
    return Correlation(np.where(lag > 0, rho[..., None], 1.0), first, np.zeros_like(first))


@dataclass(frozen=True)
class Structured:
    """This structure has Σⱼₖ = sⱼsₖCⱼₖ(ρ). Its θ holds the SDs s, one for all visits or one for each, and then ρ."""

    name: str
    correlation: Callable[[Floats, Ints], Correlation]
    is_heterogeneous: bool

    def parameters(self, visits: int) -> int:
        correlations = visits - 1 if self.correlation is toeplitz else 1
        return (visits if self.is_heterogeneous else 1) + correlations

    def start(self, sd: Floats, correlation: Floats) -> Floats:
        visits = sd.shape[-1]
        lag = lags(visits)
        by_lag = np.stack([correlation[..., lag == distance].mean(axis=-1) for distance in range(1, visits)], axis=-1)
        if self.correlation is toeplitz:
            rho = by_lag * (1 - np.arange(1, visits) / visits)  # tapered, which keeps it positive definite
        elif self.correlation is autoregressive:
            rho = by_lag[..., :1]
        else:
            rho = correlation[..., lag > 0].mean(axis=-1, keepdims=True)
        sds = sd if self.is_heterogeneous else np.sqrt(np.mean(sd**2, axis=-1, keepdims=True))
        return np.concatenate([sds, rho], axis=-1)

    def _parts(self, theta: Floats, visits: int) -> tuple[Floats, Floats, Correlation]:
        """Return each visit's SD (K,), their derivatives by the SDs in θ (1 or K, K), and the correlation."""
        of_visit = np.eye(visits) if self.is_heterogeneous else np.ones((1, visits))
        sds, rho = theta[..., : len(of_visit)], theta[..., len(of_visit) :]
        return sds @ of_visit, of_visit, self.correlation(rho, lags(visits))

    def covariance(self, theta: Floats, visits: int) -> Floats:
        sd, _, correlation = self._parts(theta, visits)
        sd = np.maximum(sd, 0)  # a negative one would turn its correlations round, which is another structure
        return outer(sd, sd) * correlation.matrix

    def derivatives(self, theta: Floats, visits: int) -> Floats:
        sd, of_visit, correlation = self._parts(theta, visits)
        by_row = outer(of_visit, sd[..., None, :]) * correlation.matrix[..., None, :, :]
        return np.concatenate([by_row + by_row.mT, outer(sd, sd)[..., None, :, :] * correlation.first], axis=-3)

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        sd, of_visit, correlation = self._parts(theta, slope.shape[-1])
        sd_by_sd = 2 * of_visit @ (slope * correlation.matrix) @ of_visit.T
        rho_by_sd = 2 * np.einsum("...st,...jst,...t->...js", slope, correlation.first, sd) @ of_visit.T
        of_each_rho = np.einsum("...st,...jst->...j", slope * outer(sd, sd), correlation.second)
        rho_by_rho = of_each_rho[..., None] * np.eye(of_each_rho.shape[-1])
        return np.block([[sd_by_sd, rho_by_sd.mT], [rho_by_sd, rho_by_rho]])


Structure = Unstructured | Structured

STRUCTURES: dict[str, Structure] = {
    "us": Unstructured("unstructured"),
    "toeph": Structured("heterogeneous Toeplitz", toeplitz, is_heterogeneous=True),
    "ar1h": Structured("heterogeneous first-order autoregressive", autoregressive, is_heterogeneous=True),
    "csh": Structured("heterogeneous compound symmetry", compound_symmetry, is_heterogeneous=True),
    "toep": Structured("Toeplitz", toeplitz, is_heterogeneous=False),
    "ar1": Structured("first-order autoregressive", autoregressive, is_heterogeneous=False),
    "cs": Structured("compound symmetry", compound_symmetry, is_heterogeneous=False),
}


def structure_for(key: str, visits: int) -> Structure:
    """Return the structure that `key` names. With only one visit, every structure is a single variance."""
    return STRUCTURES[key if visits > 1 else "us"]
