"""Superiority and non-inferiority."""

import numpy as np
import pytest
from scipy import stats

from trials import RUBIN, analyse, endpoint, run, to_bds, wide_trial


@pytest.mark.slow
def test_margin_and_direction():
    wide = wide_trial(n=150)
    plain = endpoint(analyse(wide, **RUBIN))

    def judged(**aim):
        results = run(to_bds(wide), tipping={"Active": [0, 1, 1]}, **aim, **RUBIN)
        return endpoint(results.table), results.tipping_points["delta"].iloc[0]

    assert plain.conclusion == "significantly lower"
    assert judged(better="lower")[0].conclusion == "superior"
    for margin, conclusion in [
        (-plain.lower + 0.01, "non-inferior"),
        (-plain.estimate, "non-inferiority not shown"),
        (0.01, "inferior"),
    ]:
        row, delta = judged(better="higher", margin=margin)
        assert row.conclusion == conclusion
        assert row.p_noninferiority == pytest.approx(stats.t.sf((row.estimate + margin) / row.se, row.df))
        assert -0.2 < delta < 0 if conclusion == "non-inferior" else np.isnan(delta)
