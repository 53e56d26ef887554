"""Predictive mean matching to observed baselines."""

import numpy as np

from rtbmi.methods.trial import Floats, Ints


def match_baselines(values: Floats, baseline: Floats, weights: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Replace each value (cells, R, M) by a random one of the k nearest baselines in its resample.

    `weights` are (n, R).
    """
    donors = _donors(baseline, weights)
    resample = np.arange(len(donors))[:, None]
    low, span = baseline.min(), np.ptp(baseline)
    rounding = 1e-9 * span
    y = np.nan_to_num(values, nan=low).clip(low, low + span)

    def position(ascending: Floats, of: Floats) -> Ints:
        """Where each value falls in its own resample's row. The rows are laid end to end, and searched at once."""
        apart = 4 * resample  # on this scale a row lies within 0 to 1, and what is sought within −1 to 2
        all_rows = ((ascending - low) / span + apart).ravel()
        found = np.searchsorted(all_rows, (of - low) / span + apart)
        return np.asarray(found - ascending.shape[1] * resample)

    def copies(value: Floats) -> Ints:
        return position(donors, value + rounding) - position(donors, value - rounding)

    # The k nearest are consecutive, and move up by one wherever y passes the midpoint of their ends.
    midpoints = (donors[:, :-k] + donors[:, k:]) / 2
    first_of_nearest = position(midpoints, y)
    chosen = donors[resample, first_of_nearest + rng.integers(k, size=y.shape)]

    # Donors just as far away on the other side have an equal claim.
    mirror = 2 * y - chosen
    rivals = copies(mirror)
    if rivals.any():
        first_rival = position(donors, mirror - rounding).clip(0, donors.shape[1] - 1)
        claims = rivals + copies(chosen)
        rival_wins = rng.random(y.shape) * claims < rivals
        chosen = np.where(rival_wins, donors[resample, first_rival], chosen)
    return np.where(np.isnan(values), np.nan, chosen)


def _donors(baseline: Floats, weights: Floats) -> Floats:
    """Each resample's baselines in ascending order, each as often as its subject was drawn: (R, donors).

    Weights within strata are not whole numbers, so their running sums are rounded.
    """
    order, resamples = np.argsort(baseline), weights.shape[1]
    running = weights[order].T.cumsum(axis=1)  # (R, n)
    running *= np.round(running[:, -1].mean()) / running[:, -1:]
    times_drawn = np.diff(np.round(running).astype(int), axis=1, prepend=0)
    return np.tile(baseline[order], resamples).repeat(times_drawn.ravel()).reshape(resamples, -1)
