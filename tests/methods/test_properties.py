"""What must not change a result, and the paper's two criteria."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import rtbmi
from rtbmi.methods.graph import run_analysis
from trials import analyse, datasets, plan_for, study, to_bds, visits_of, wide_trial

KEYS = {"imputations": 10, "resamples": 20, "factors": ["SITE"], "covariates": ["AGE"]}
trials = st.tuples(st.integers(0, 999), st.integers(1, 3), st.sampled_from([0, 0.1]))


@cache  # Hypothesis often keeps a trial, and varies only what is done to it
def analysed(seed, visits, gaps):
    wide = wide_trial(seed=seed, visits=visits, gaps=gaps)
    return wide, analyse(wide, **KEYS)


@pytest.mark.slow
@given(trials, st.floats(-1e4, 1e4), st.floats(1e-3, 1e3))
def test_shift_and_scale(trial, shift, scale):
    wide, before = analysed(*trial)
    moved = wide.copy()
    moved[["BASE", *visits_of(wide)]] = (wide[["BASE", *visits_of(wide)]] + shift) * scale
    moved["AGE"] = 2000 + 12 * wide["AGE"]
    after = analyse(moved, **KEYS)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(after[columns] / scale, before[columns], atol=1e-6)
    np.testing.assert_allclose(after["p_value"], before["p_value"], atol=1e-6)


@pytest.mark.slow
@given(trials, st.integers(0, 999))
def test_row_order_and_names_change_nothing(trial, seed):
    wide, before = analysed(*trial)
    renamed = wide.replace({"Placebo": "Zzz", "Active": "Aaa", "North": "c", "South": "b", "West": "a"})
    shuffled = to_bds(renamed).sample(frac=1, random_state=seed)
    after = rtbmi.analyze(study(visits_of(wide), reference="Zzz", **KEYS), bds=shuffled).table
    pd.testing.assert_frame_equal(after.replace({"Zzz": "Placebo", "Aaa": "Active"}), before, rtol=0, atol=0)


def test_listing_arms_in_another_order_changes_nothing():
    wide = wide_trial(arms=("Placebo", "Low", "High"))
    coded = wide.assign(TRT01PN=wide["TRT01P"].map({"Low": 1, "High": 2, "Placebo": 3}))
    before, after = analyse(wide, **KEYS), analyse(coded, **KEYS)
    assert list(after["arm"][:3]) == ["Low", "High", "Placebo"] != list(before["arm"][:3])
    index = ["visit", "quantity", "arm", "inference"]
    pd.testing.assert_frame_equal(after.set_index(index).sort_index(), before.set_index(index).sort_index(), rtol=1e-12)


@pytest.mark.slow
def test_other_analyses_and_threads_change_nothing():
    wide, keys = wide_trial(gaps=0.1), {**KEYS, "resamples": 1100}
    both = study(**keys)
    both["analysis"].insert(0, {"id": "other", "based_on": "a", "strategy": "mar", "resamples": 20})
    with threadpool_limits(2, "blas"):  # with which some sums would go in another order
        together = rtbmi.analyze(both, bds=to_bds(wide)).table.query("analysis == 'a'")
    with threadpool_limits(1, "blas"):
        alone = run_analysis(plan_for(wide, **keys)).table
    np.testing.assert_array_equal(together[["estimate", "se"]], alone[["estimate", "se"]])


def completed_endpoints(wide, **keys):
    return datasets(wide, imputations=5, **keys)[:, -1]


@pytest.mark.slow
def test_criterion_1_the_imputed_outcome_has_the_baselines_mean():
    """Had nobody's treatment any lasting effect, the arm's mean would be the baseline's: 20."""
    wide = wide_trial(n=10_000, dropout=0)
    lost = np.random.default_rng(2).random(len(wide)) < 0.4
    wide.loc[lost, ["Week 2", "Week 3"]] = np.nan
    active = lost & (wide["TRT01P"] == "Active")
    assert completed_endpoints(wide)[active].mean() == pytest.approx(20, abs=0.15)
    assert completed_endpoints(wide, strategy="mar")[active].mean() == pytest.approx(17.4, abs=0.15)


@pytest.mark.slow
def test_criterion_2_an_arm_with_no_effect_keeps_the_baselines_distribution():
    rng = np.random.default_rng(3)
    x, y = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 20_000, method="cholesky").T
    lost = rng.random(len(x)) < 1 / (1 + np.exp(1 - 2 * x))
    wide = pd.DataFrame({"USUBJID": range(len(x)), "TRT01P": "Placebo", "BASE": x, "Week 1": np.where(lost, np.nan, y)})
    quantiles = [0.05, 0.25, 0.5, 0.75, 0.95]
    assert np.nanmean(wide["Week 1"]) < -0.15
    np.testing.assert_allclose(np.quantile(completed_endpoints(wide), quantiles), np.quantile(x, quantiles), atol=0.05)
