"""Fitting the imputation model when some subjects have gaps: EM, and data augmentation.

Both fill only the gaps, which makes the data monotone, and then reuse the regressions for monotone data.
"""

from dataclasses import dataclass
from math import ceil, log

import numpy as np

from rtbmi.methods.imputation.missing_values import Gaps, Parameters, draw_gaps, gap_distribution
from rtbmi.methods.imputation.regression import Sums, followed_at_each, regress
from rtbmi.methods.numerics.linalg import solve_lower
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.methods.trial import Floats

EM_TOLERANCE = 1e-8  # largest change in a parameter, on standardised data
EM_LIMIT = 2000
FORGOTTEN = 1e-3  # how much of its start a chain may remember
FEWEST_STEPS = 5


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    rate: float = 0.0

    @property
    def augmentation_steps(self) -> int:
        """A chain forgets its start at EM's rate: both are the largest fraction of missing information."""
        if not self.iterations:
            return 0
        return max(FEWEST_STEPS, ceil(log(FORGOTTEN) / log(min(max(self.rate, 1e-3), 0.995))))


def _add_filled(by_last: Floats, design: Floats, gaps: Gaps, filled: Floats, weights: Floats) -> None:
    """Add the cross-products of these subjects' rows, gaps filled, under their last observed column."""
    p, s = design.shape[1], len(gaps.rows)
    z = np.empty((len(by_last), *filled.shape[1:]))  # (q, s, R, M)
    z[:] = np.column_stack([design[gaps.rows], gaps.known]).T[:, :, None, None]
    z[p + gaps.columns, np.arange(s)] = filled
    last = gaps.followed.sum(axis=1) - 1
    for v in np.unique(last):
        used, rows = p + v + 1, last == v
        part = z[:used, rows]
        weighted = part * weights[gaps.rows[rows], :, None]
        by_last[:used, :used, v] += np.einsum("is...,js...->ij...", weighted, part)


def _expected_products(design: Floats, groups: list[Gaps], weights: Floats, at: Parameters) -> Floats:
    """The E step."""
    p, columns = at.beta.shape[:2]
    by_last = np.zeros((p + columns, p + columns, *at.sigma.shape))
    for gaps in groups:
        mean, lower = gap_distribution(gaps, at.offset(design[gaps.rows]), at.gamma, at.sigma)
        _add_filled(by_last, design, gaps, mean, weights)
        inverse = solve_lower(lower[:, :, None], np.eye(len(mean))[:, :, None, None, None])
        covariance = np.einsum("kg...,kh...->gh...", inverse, inverse) * weights[gaps.rows, :, None]
        cell = p + gaps.columns
        np.add.at(by_last, (cell[:, None], cell, gaps.followed.sum(axis=1) - 1), covariance)
    return followed_at_each(by_last)


def em(design: Floats, groups: list[Gaps], weights: Floats, sums: Sums) -> tuple[Parameters, Convergence]:
    """The maximum-likelihood fit of standardised data in each resample; NaN where there is none."""
    p, (columns, resamples, _) = design.shape[1], sums.n.shape

    def unpack(packed: Floats) -> Parameters:
        return Parameters(packed[:p], packed[p:-1], packed[-1])

    # A start that ignores the data is off in every direction, so the last steps show EM's slowest rate.
    theta = np.zeros((p + columns + 1, columns, resamples, 1))
    theta[-1] = 1
    active, steps = np.arange(resamples), list[float]()
    while len(active) and len(steps) < EM_LIMIT:
        before, part = theta[:, :, active], sums.select(active)
        expected = _expected_products(design, groups, weights[:, active], unpack(before))
        fit = regress(part.products + expected, part, Chance())
        theta[:, :, active] = after = np.concatenate([fit.beta, fit.gamma, fit.sigma[None]])
        step = np.abs(after - before).max(axis=(0, 1, 3))
        steps.append(float(step[0]))
        active = active[step > EM_TOLERANCE]  # a NaN leaves too
    theta[:, :, active] = np.nan
    rate = steps[-1] / steps[-2] if len(steps) > 1 and steps[-2] > 0 else 0.0
    return unpack(theta), Convergence(len(steps), rate)


def augment(
    design: Floats, groups: list[Gaps], sums: Sums, start: Parameters, steps: int, chance: Chance
) -> Parameters:
    """Posterior draws from M independent chains, each the last of its own, so they need no thinning."""
    at, weights = start, np.ones((len(design), 1))
    for _ in range(steps):
        by_last = np.zeros((*sums.products.shape[:-1], chance.imputations))
        for gaps in groups:
            filled = draw_gaps(gaps, at.offset(design[gaps.rows]), at.gamma, at.sigma, chance)
            _add_filled(by_last, design, gaps, filled, weights)
        at = regress(sums.products + followed_at_each(by_last), sums, chance)
    return at
