"""The jackknife, against leaving out each subject in turn."""

import numpy as np
import pytest
from scipy import stats

import slow
from trials import EXACT, analyse, endpoint, wide_trial


@pytest.mark.slow
def test_jackknife():
    wide = wide_trial(n=14, visits=2)
    parts = [wide.drop(i) for i in wide.index]
    values = [slow.ancova(slow.returned(p, slow.mar_means(p)), "Week 2")[0]["difference", "Active"][0] for p in parts]
    row, n = endpoint(analyse(wide, **EXACT)), len(wide)
    assert row.se == pytest.approx(np.sqrt((n - 1) / n * np.sum((values - np.mean(values)) ** 2)), abs=1e-6)
    assert row.upper == pytest.approx(row.estimate + stats.norm.ppf(0.975) * row.se)
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate) / row.se))
