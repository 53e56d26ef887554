"""EM, against the plain version in `slow`."""

import numpy as np
import pandas as pd

import rtbmi
import slow
from trials import EXACT, analyse, endpoint, study, to_bds, wide_trial


def test_an_ancillary_parameter_with_its_own_missing_values():
    rng, wide, visits = np.random.default_rng(4), wide_trial(visits=2, dropout=0.2), ["Week 1", "Week 2"]
    other = wide.copy()
    other[visits] = (wide[visits].fillna(25) + rng.normal(0, 2, (80, 2))).mask(rng.random((80, 2)) < 0.15)
    bds = pd.concat([to_bds(wide), to_bds(other).assign(PARAMCD="OTHER")])
    table = rtbmi.analyze(study(2, parameter="SCORE", ancillary={"parameters": ["OTHER"]}, **EXACT), bds=bds).table
    both = wide.assign(Z1=other["Week 1"], Z2=other["Week 2"])
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(both, columns=[*visits, "Z1", "Z2"])))
    assert abs(endpoint(table, "lsmean").estimate - endpoint(analyse(wide, **EXACT), "lsmean").estimate) > 0.01
