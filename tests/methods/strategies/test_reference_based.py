"""Reference-based imputation, against the plain version in `slow`."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import rtbmi
import slow
from trials import DATED, EXACT, THREE, datasets, run, study, to_bds, visits_of, wide_trial, with_events

MODELS = ["per-arm", "common"]
STRATEGIES = ["mar", "jr", "cr", "cir", "lmcf"]


@cache
def analysed(**shape):
    """A trial, and the results of one study that analyses it with each model and strategy."""
    wide = wide_trial(**shape)
    keys = study(visits_of(wide), **EXACT)
    (settings,) = keys["analysis"]
    keys["analysis"] = [
        {**settings, "id": f"{strategy}-{model}", "strategy": strategy, "model": model}
        for strategy, model in product(STRATEGIES, MODELS)
    ]
    return wide, rtbmi.analyze(keys, bds=to_bds(wide)).table


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("shape", [{"visits": 1, "dropout": 0.3}, {"arms": THREE, "gaps": 0.1, "n": 25}])
def test_reference_based(shape, strategy, model):
    wide, results = analysed(**shape)
    table = results[results["analysis"] == f"{strategy}-{model}"]
    slow.assert_estimates(table, slow.reference_based(wide, strategy, common=model == "common"))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["jr", "cr", "cir", "lmcf"])
def test_post_event_values_stay_in_the_analysis_but_not_in_the_model(strategy):
    wide, bds, late = with_events(wide_trial(gaps=0.15, dropout=0.2, n=60), share=0.2)
    assert (late.any(axis=1) & wide["Week 3"].isna()).sum() > 3
    table = run(bds, strategy=strategy, events=DATED, **EXACT).table
    slow.assert_estimates(table, slow.reference_based(wide, strategy, late))


def test_draws_under_jump_to_reference_have_the_references_conditional_sd():
    wide = wide_trial(n=1500, visits=2, dropout=0.2)
    wide.loc[wide["TRT01P"] == "Active", ["Week 1", "Week 2"]] *= 3
    lost = (wide["Week 1"].notna() & wide["Week 2"].isna() & (wide["TRT01P"] == "Active")).to_numpy()
    fit = slow.smf.ols("Q('Week 2') ~ BASE + Q('Week 1')", wide[wide["TRT01P"] == "Placebo"]).fit()
    assert datasets(wide, strategy="jr")[lost, -1].std(axis=1).mean() == pytest.approx(fit.scale**0.5, rel=0.02)


def test_a_reference_based_strategy_refuses_other_parameters():
    bds = with_events(wide_trial())[1]
    other = bds.assign(PARAMCD="OTHER", AVAL=bds["AVAL"] + np.random.default_rng(1).normal(0, 2, len(bds)))
    keys = {"parameter": "SCORE", "ancillary": {"parameters": ["OTHER"]}, "events": DATED, "strategy": "jr"}
    with pytest.raises(rtbmi.InputError, match="what becomes of other parameters"):
        run(pd.concat([bds, other]), **keys)
