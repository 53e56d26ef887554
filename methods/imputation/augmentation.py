"""Posterior draws when some subjects have gaps, by data augmentation that fills only the gaps."""

from math import ceil, log

import numpy as np

from rtbmi.methods.imputation.em import Convergence, add_filled_products
from rtbmi.methods.imputation.missing_values import Gaps, draw_gaps
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, followed_at_each, regress
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.trial import Floats

FORGOTTEN = 1e-3  # how much of its start a chain may remember
FEWEST_STEPS = 5


def steps_needed(convergence: Convergence) -> int:
    """A chain forgets its start at EM's rate r, as both are the largest fraction of missing information.

    So it runs until rᵗ ≤ FORGOTTEN.
    """
    rate = min(max(convergence.rate, 1e-3), 0.995)
    return max(FEWEST_STEPS, ceil(log(FORGOTTEN) / log(rate)))


def augment(
    design: Floats, groups: list[Gaps], sums: Sums, start: Parameters, steps: int, random: Randomness
) -> Parameters:
    """Draws from M independent chains, each the last of its own, so they need no thinning."""
    weights = np.ones((len(design), 1))
    at = start
    for _ in range(steps):
        # The gaps, given the parameters.
        by_last = np.zeros((*sums.products.shape[:-1], random.imputations))  # (q, q, V, 1, M)
        for gaps in groups:
            filled = draw_gaps(gaps, at.offset(design[gaps.rows]), at.gamma, at.sigma, random)
            add_filled_products(by_last, design, gaps, filled, weights)
        # The parameters, given the data that are now monotone.
        products = sums.products + followed_at_each(by_last)
        at = regress(products, sums, random)
    return at
