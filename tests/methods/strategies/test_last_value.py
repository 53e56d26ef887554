"""The last value carried forward, and observed cases. tests/reference compares them with R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import rtbmi
from rtbmi.methods.graph import run_analysis
from trials import (
    THREE,
    analyse,
    datasets,
    endpoint,
    in_resamples,
    plan_for,
    run,
    to_bds,
    visits_of,
    wide_trial,
    with_events,
)

NO_BASELINE = {"response": "value", "has_baseline": False}


def carried(wide, first="BASE"):
    return wide.assign(**wide[[*filter(None, [first]), *visits_of(wide)]].ffill(axis=1))


def difference(wide, formula, **options):
    fit = smf.ols(f"{formula} + C(TRT01P, Treatment('Placebo'))", wide).fit(**options)
    (name,) = (name for name in fit.params.index if name.endswith("[T.Active]"))
    return fit.params[name], fit.bse[name], fit.df_resid


def figures(row):
    return row["estimate"], row["se"], row["df"]


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.3]), st.integers(1, 4))
def test_each_value_is_the_last_one_observed(seed, gaps, visits):
    wide = wide_trial(seed, n=15, visits=visits, dropout=0.2, gaps=gaps)
    assert np.array_equal(datasets(wide, strategy="locf")[:, :, 0], carried(wide)[visits_of(wide)])


@pytest.mark.parametrize("strategy", ["locf", "observed"])
def test_the_inference_is_the_models_own_and_no_seed_matters(strategy):
    wide = wide_trial(gaps=0.15)
    table = analyse(wide, strategy=strategy)
    assert set(table["inference"]) == {"model"}
    assert table["primary"].all() and table["fmi"].isna().all() and not table["mc_error"].any()
    pd.testing.assert_frame_equal(table, analyse(wide, strategy=strategy, seed=1, inference=["rubin"]))


@pytest.mark.parametrize("keys", [{}, {"variance": "hc3"}], ids=str)
def test_a_level_that_only_dropouts_have_is_not_in_the_model_of_observed_cases(keys):
    wide = wide_trial()
    wide["SITE"] = wide["SITE"].mask(wide["Week 3"].isna(), "Closed")
    table = analyse(wide, strategy="observed", factors=["SITE"], lsmeans="equal", **keys)
    seen = wide.dropna()
    options = {"cov_type": "HC3"} if keys else {}
    assert figures(endpoint(table)) == pytest.approx(difference(seen, "I(Q('Week 3') - BASE) ~ BASE + SITE", **options))
    alone = analyse(seen, strategy="mar", factors=["SITE"], lsmeans="equal", inference=["rubin"], **keys)
    assert figures(endpoint(table, "lsmean")) == pytest.approx(figures(endpoint(alone, "lsmean")))


def test_subgroups_of_observed_cases_are_those_of_the_subjects_with_an_endpoint():
    wide = wide_trial(n=60, arms=THREE)
    keys = {"subgroups": ["SITE"], "covariates": ["AGE"]}
    ours = run(to_bds(wide), strategy="observed", **keys).subgroups
    complete = run(to_bds(wide.dropna()), strategy="mar", inference=["rubin"], **keys).subgroups
    ours, complete = (table.sort_values(["level", "quantity", "arm"]) for table in (ours, complete))
    for column in ("estimate", "se", "df", "p_value"):
        assert list(ours[column]) == pytest.approx(list(complete[column]), nan_ok=True)


def test_a_resample_of_observed_cases_is_the_analysis_of_the_subjects_drawn():
    wide = wide_trial(gaps=0.1)
    plan = plan_for(wide, strategy="observed")
    times_drawn = np.random.default_rng(0).poisson(1, len(wide))
    ours = in_resamples(plan, times_drawn[:, None] * 1.0).ravel()
    drawn = wide.loc[wide.index.repeat(times_drawn)]
    theirs = [difference(drawn, f"I(Q('{visit}') - BASE) ~ BASE")[0] for visit in visits_of(wide)]
    assert list(ours[2::3]) == pytest.approx(theirs)


def test_with_no_baseline_those_with_nothing_to_carry_are_left_out_and_counted():
    wide = wide_trial(gaps=0.2).drop(columns="BASE")
    results, done = run(to_bds(wide), strategy="locf", **NO_BASELINE), carried(wide, first="")
    lacking = done[visits_of(wide)].isna().sum()
    assert lacking.iloc[0] > lacking.iloc[-1] > 0
    assert figures(endpoint(results.table)) == pytest.approx(difference(done, "Q('Week 3') ~ 1"))
    assert any(f'{lacking["Week 1"]} at "Week 1"' in str(finding) for finding in results.findings)


def test_delta_moves_the_values_that_were_carried_to_the_endpoint():
    wide = wide_trial()
    done = carried(wide)
    done["Week 3"] += 2.0 * (wide["Week 3"].isna() & (wide["TRT01P"] == "Active"))
    expected = difference(done, "I(Q('Week 3') - BASE) ~ BASE")
    assert figures(endpoint(analyse(wide, strategy="locf", delta={"Active": 2}))) == pytest.approx(expected)
    grid = run(to_bds(wide), strategy="locf", tipping={"Active": [2, 2, 1]}).tipping
    assert figures(grid.iloc[0]) == pytest.approx(expected)


def test_beside_a_strategy_that_draws_only_its_own_subjects_are_carried():
    wide, *_ = with_events(wide_trial(gaps=0.2))
    events = {"reason": "REASON", "strategies": {"Moved": "locf"}}
    plan = plan_for(wide.drop(columns="TRTEDT"), strategy="mar", events=events, imputations=5, inference=["rubin"])
    result, is_missing = run_analysis(plan), wide[visits_of(wide)].isna().to_numpy()
    moved = (wide["REASON"] == "Moved").to_numpy()
    assert set(result.imputed_by[is_missing & moved[:, None]]) == {"locf"}
    assert set(result.imputed_by[is_missing & ~moved[:, None]]) == {"mar"}
    assert np.allclose(result.endpoints[moved], carried(wide).loc[moved, ["Week 3"]])
    assert result.diagnostics.primary == "rubin"


@pytest.mark.parametrize(
    ("keys", "clue"),
    [
        ({"strategy": "observed", "delta": {"Active": 1}}, "imputes no value"),
        ({"strategy": "observed", "tipping": {"Active": [0, 1, 1]}}, "imputes no value"),
        ({"strategy": "observed", "events": {"reason": "SITE", "strategies": {"West": "jr"}}}, "cannot be mixed"),
        ({"strategy": "locf", "bootstrap_imputations": 5}, "nothing is drawn"),
        ({"strategy": "locf", "estimator": "direct"}, "direct estimator"),
        ({"strategy": "locf", "estimator": "mmrm"}, "strategy"),
        ({"strategy": "mar", "inference": ["model"]}, "takes imputed values as known"),
    ],
    ids=str,
)
def test_what_makes_no_sense_is_refused(keys, clue):
    with pytest.raises(rtbmi.InputError, match=clue):
        analyse(wide_trial(), **keys)


def test_a_visit_whose_observed_cases_cannot_be_analysed_is_refused():
    wide = wide_trial()
    wide["AGE"] = wide["AGE"].where(wide["Week 3"].isna(), 60)
    with pytest.raises(rtbmi.InputError, match=r'visit "Week 3".*"AGE" is the same for every subject'):
        analyse(wide, strategy="observed", covariates=["AGE"])
