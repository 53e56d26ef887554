"""The bootstrap's interval, against its formula."""

import numpy as np
import pytest
from scipy import stats

from rtbmi.methods.inference.intervals import Pooled
from trials import analyse, endpoint, wide_trial


def test_expanded_t_interval_and_its_p_value():
    wide = wide_trial()
    row, n = endpoint(analyse(wide, inference=["bootstrap"], resamples=100)), wide["Week 3"].count()
    tail = stats.norm.cdf(n / (n - 2) * stats.t.ppf(0.025, n - 2))
    assert row.df == n - 2
    assert row.upper - row.estimate == pytest.approx(stats.t.isf(tail, n - 2) * row.se)
    pooled = Pooled(np.array([row.se]), np.array([row.df]), expanded=True)
    assert pooled.half_width(row.p_value) == pytest.approx(abs(row.estimate))
