"""The jackknife: each subject is left out in turn."""

import numpy as np

from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.trial import Floats


def jackknife_weights(subjects: int, left_out: range) -> Floats:
    """(n, R), with a resample for each subject left out."""
    return np.asarray(np.arange(subjects)[:, None] != np.array(left_out), float)


def jackknife_variance(replicates: Floats) -> Floats:
    """(n − 1)/n × Σ(θ_i − θ̄)², of replicates (Q, n)."""
    n = replicates.shape[-1]
    return np.asarray((n - 1) * replicates.var(axis=-1))


def pool_jackknife(variance: Floats, mc_error: Floats) -> Pooled:
    return Pooled(np.sqrt(variance + mc_error**2), df=np.full(variance.shape, np.inf))
