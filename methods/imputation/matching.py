"""Predictive mean matching to observed baselines."""

import numpy as np

from rtbmi.methods.trial import Floats, Ints


def match_baselines(values: Floats, baseline: Floats, weights: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Replace each value (c, R, M) by a random one of the k nearest baselines in its resample.

    Every column of `weights` (n, R) must have the same whole-number sum, as the bootstrap's do.
    """
    order, resamples = np.argsort(baseline), weights.shape[1]
    donors = np.tile(baseline[order], resamples).repeat(weights[order].T.astype(int).ravel()).reshape(resamples, -1)
    low, span, resample = baseline.min(), np.ptp(baseline), np.arange(resamples)[:, None]
    y = np.nan_to_num(values, nan=low).clip(low, low + span)

    def position(ascending: Floats, of: Floats) -> Ints:
        """Search each resample's own row, all at once, by laying the rows end to end."""
        found = np.searchsorted(((ascending - low) / span + 4 * resample).ravel(), (of - low) / span + 4 * resample)
        return np.asarray(found - ascending.shape[1] * resample)

    def copies(value: Floats) -> Ints:
        return position(donors, value + 1e-9 * span) - position(donors, value - 1e-9 * span)

    # The k nearest are consecutive, and move up by one wherever y passes the midpoint of their ends.
    first = position((donors[:, :-k] + donors[:, k:]) / 2, y)
    chosen = donors[resample, first + rng.integers(k, size=y.shape)]

    # Donors just as far away on the other side have an equal claim.
    mirror = 2 * y - chosen
    rivals = copies(mirror)
    if rivals.any():
        rival = donors[resample, position(donors, mirror - 1e-9 * span).clip(0, donors.shape[1] - 1)]
        chosen = np.where(rng.random(y.shape) * (rivals + copies(chosen)) < rivals, rival, chosen)
    return np.where(np.isnan(values), np.nan, chosen)
