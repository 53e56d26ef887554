"""A resample is a set of weights, and its imputations may be drawn or be conditional means."""

import numpy as np
import pandas as pd
import pytest

import slow
from rtbmi.methods.inference.resamples import bootstrap_weights
from trials import EXACT, analyse, endpoint, in_resamples, plan_for, run, wide_trial, with_events


def test_weights_are_the_same_as_repeating_subjects():
    wide = wide_trial(gaps=0.2)
    plan = plan_for(wide, factors=["SITE"], **EXACT)
    weights = bootstrap_weights(plan.trial.arm, 3, np.random.default_rng(1))
    assert (pd.DataFrame(weights).groupby(wide["TRT01P"]).sum() == 40).all(axis=None)
    estimates = in_resamples(plan, weights)
    for r in range(3):
        resample = wide.loc[wide.index.repeat(weights[:, r].astype(int))].reset_index(drop=True)
        expected, _ = slow.ancova(slow.returned(resample, slow.mar_means(resample, ["SITE"])), "Week 3", ["SITE"])
        assert estimates[-1, r, 0] == pytest.approx(expected["difference", "Active"][0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_drawing_in_each_resample_agrees_with_conditional_means(gaps):
    wide = wide_trial(gaps=gaps)
    keys = {"inference": ["bootstrap"], "resamples": 400}
    shortcut, drawn = analyse(wide, **keys), analyse(wide, bootstrap_imputations=100, **keys)
    assert not np.array_equal(drawn["se"], shortcut["se"])
    np.testing.assert_allclose(drawn["se"], shortcut["se"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["jr", "cr", "cir", "lmcf", "washout", "retrieved-dropout"])
def test_each_strategy_under_each_inference(strategy):
    bds, keys = with_events(wide_trial(n=80))[1], {"strategy": strategy, "events": {"reason": "REASON"}}
    exact = endpoint(run(bds, **keys, **EXACT).table)
    table = run(
        bds, inference=["rubin", "bootstrap"], imputations=500, resamples=400, bootstrap_imputations=10, **keys
    ).table
    assert abs(endpoint(table).estimate - exact.estimate) < 4 * endpoint(table).mc_error
    assert endpoint(table, inference="bootstrap").se == pytest.approx(exact.se, rel=0.15)
    assert endpoint(table, inference="rubin").se > 0.85 * exact.se
