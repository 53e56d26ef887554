"""The bootstrap: subjects are drawn with replacement within their arm."""

import numpy as np

from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.trial import Floats, Ints


def bootstrap_weights(arm: Ints, resamples: int, rng: np.random.Generator) -> Floats:
    """How often each subject is drawn: (n, R), from each subject's arm."""
    n = len(arm)
    arm_size = np.bincount(arm)
    arm_by_arm = np.argsort(arm, kind="stable")  # the subjects
    arm_start = arm_size.cumsum() - arm_size  # in that list

    # One uniform for each place in each resample, so that a resample is the same however they are batched.
    within_arm = (rng.random((resamples, n)) * arm_size[arm]).astype(int)
    drawn = arm_by_arm[arm_start[arm] + within_arm]  # (R, n)

    cell = drawn * resamples + np.arange(resamples)[:, None]  # of the table (n, R), read row by row
    return np.bincount(cell.ravel(), minlength=n * resamples).reshape(n, resamples).astype(float)


def bootstrap_variance(replicates: Floats, noise: Floats) -> Floats:
    """Of replicates (Q, R), leaving NaN out, and less their own squared Monte Carlo errors, `noise`."""
    exists = np.isfinite(replicates)
    n = exists.sum(axis=-1, keepdims=True).clip(min=2)
    mean = replicates.sum(axis=-1, where=exists, keepdims=True) / n
    contributions = (replicates - mean) ** 2 / (n - 1) - noise / n
    return np.asarray(contributions.sum(axis=-1, where=exists).clip(min=0))


def pool_bootstrap(variance: Floats, mc_error: Floats, observed: Floats) -> Pooled:
    """`observed` is ñ: the subjects in all arms with a value at the quantity's visit."""
    return Pooled(np.sqrt(variance + mc_error**2), df=observed - 2, expanded=True)
