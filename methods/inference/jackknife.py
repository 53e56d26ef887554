"""The jackknife: each subject is left out in turn."""

import numpy as np

from rtbmi.methods.trial import Floats, Ints


def jackknife_weights(arm: Ints, resamples: range) -> Floats:
    """(n, R), from each subject's arm. They are left out arm by arm, so that most batches change only one model."""
    left_out = np.argsort(arm, kind="stable")[resamples]
    return np.asarray(np.arange(len(arm))[:, None] != left_out, float)


def jackknife_variance(replicates: Floats) -> Floats:
    """(n − 1)/n × Σ(θ_i − θ̄)², of replicates (Q, n)."""
    n = replicates.shape[-1]
    return np.asarray((n - 1) * replicates.var(axis=-1))
