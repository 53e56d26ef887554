"""Which subject follows which strategy, and which values are discarded."""

import numpy as np
import pandas as pd
import pytest

import rtbmi
import slow
from trials import DATED, EXACT, RUBIN, run, visits_of, wide_trial, with_events


def test_a_mix_of_strategies_on_discarded_values():
    wide, bds, late = with_events(wide_trial(gaps=0.1, n=60), share=0.2)
    events = {**DATED, "after": "discard", "strategies": {"ADVERSE EVENT": "rtb", "Moved": "cir"}}
    kept = wide.copy()
    kept[visits_of(wide)] = kept[visits_of(wide)].mask(late)
    done = slow.returned(kept, slow.mar_means(kept)).mask(
        kept["REASON"] == "Moved", slow.reference_based(kept, "cir"), axis=0
    )
    slow.assert_estimates(run(bds, strategy="mar", events=events, **EXACT).table, done)


def test_warnings_about_events():
    bds = with_events(wide_trial())[1]
    events = {**DATED, "grace_days": 0, "strategies": {"ADVERSE EVENTS": "rtb"}}
    first, second = map(str, run(bds, events=events, **RUBIN).findings)
    assert 'No subject has the reason "ADVERSE EVENTS". The nearest are "Adverse Event"' in first
    assert "set events.grace_days" in second
    with pytest.raises(rtbmi.InputError, match="ADT is empty, so the value may be from before or after TRTEDT"):
        run(bds.assign(ADT=bds["ADT"].mask(bds.index == 0)), events=DATED)


def test_discarding_goes_by_an_ancillary_values_own_date():
    bds = with_events(wide_trial(n=80, visits=2), share=0.2)[1]
    other = bds.assign(PARAMCD="OTHER", AVAL=bds["AVAL"].fillna(25) + np.random.default_rng(1).normal(0, 2, len(bds)))
    late = other["ADT"] > other["TRTEDT"] + pd.Timedelta(days=3)
    assert (late & bds["AVAL"].isna()).any()
    keys = {
        "parameter": "SCORE",
        "ancillary": {"parameters": ["OTHER"]},
        "events": {**DATED, "after": "discard"},
        **EXACT,
    }
    pd.testing.assert_frame_equal(*(run(pd.concat([bds, rows]), **keys).table for rows in (other, other[~late])))
