"""Posterior draws when some subjects have gaps, by data augmentation that fills only the gaps."""

from math import ceil, log

from rtbmi.methods.imputation.em import Convergence
from rtbmi.methods.imputation.gap_sums import GapSums, filled_products, gaps_given_known, residual_weights
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import Sums, regress
from rtbmi.methods.numerics.linalg import solve_lower, solve_upper
from rtbmi.methods.numerics.progress import Work
from rtbmi.methods.numerics.random_streams import Randomness

FORGOTTEN = 1e-3  # how much of its start a chain may remember
FEWEST_STEPS = 5


def steps_needed(convergence: Convergence) -> int:
    """A chain forgets its start at EM's rate r, as both are the largest fraction of missing information.

    So it runs until rᵗ ≤ FORGOTTEN.
    """
    rate = min(max(convergence.rate, 1e-3), 0.995)
    return max(FEWEST_STEPS, ceil(log(FORGOTTEN) / log(rate)))


def augment(gaps: GapSums, sums: Sums, start: Parameters, steps: int, random: Randomness, work: Work) -> Parameters:
    """Draws from M independent chains, each the last of its own, so they need no thinning.

    `sums` has all that is known, of the subjects with gaps too.
    """
    at = start
    for _ in range(steps):
        # The gaps, given the parameters: their mean, plus L⁻ᵀz.
        filled = []
        for group, (pull, lower) in zip(gaps.groups, gaps_given_known(gaps, residual_weights(at)), strict=True):
            own = lower.take(group.pattern, axis=2)
            filled.append(solve_upper(own, solve_lower(own, pull) + random.normal(*pull.shape[:-1])))
        # The parameters, given the data that are now monotone.
        products = filled_products(gaps, sums.products[..., 0], filled, [y[:, None] * y for y in filled])
        at = regress(products[:, :, :, None], sums, random)
        work.advance(random.imputations)
    return at
