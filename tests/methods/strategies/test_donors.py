"""Washout and retrieved dropouts, which impute from a regression among donors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi
import slow
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.numerics.design_matrix import make_design
from rtbmi.methods.numerics.random_streams import Randomness
from trials import DATED, EXACT, THREE, analyse, run, wide_trial, with_events


def test_washout():
    wide = wide_trial(arms=THREE, gaps=0.1)
    done = slow.mar_means(wide, ["AGE"])
    for visit, missing in slow.after_last(wide).items():
        fit = slow.smf.ols(f"Q('{visit}') ~ BASE + AGE", wide[wide["TRT01P"] == "Placebo"]).fit()
        done[visit] = done[visit].mask(missing & (wide["TRT01P"] != "Placebo"), fit.predict(wide))
    slow.assert_estimates(analyse(wide, strategy="washout", covariates=["AGE"], **EXACT), done, ["AGE"])


@pytest.mark.slow
@pytest.mark.parametrize("events", [DATED, {"reason": "REASON"}])
def test_retrieved_dropouts(events):
    wide, bds, late = with_events(wide_trial())
    done = slow.mar_means(wide)
    for _, arm in wide.groupby("TRT01P"):
        fit = slow.smf.ols("Q('Week 3') ~ BASE", arm[late[arm.index, -1]]).fit()
        done.loc[arm.index, "Week 3"] = arm["Week 3"].fillna(fit.predict(arm))
    slow.assert_estimates(run(bds, strategy="retrieved-dropout", events=events, **EXACT).table, done)


@pytest.mark.slow
def test_too_few_retrieved_dropouts_are_refused_or_fall_back():
    wide, bds, late = with_events(wide_trial())
    counts = pd.Series(late[:, -1]).groupby(wide["TRT01P"]).sum()
    keys = {"strategy": "retrieved-dropout", "events": {**DATED, "fewest_retrieved": int(counts.max())}, **EXACT}
    with pytest.raises(rtbmi.InputError, match=f'"Placebo" {counts["Placebo"]}, "Active" {counts["Active"]};'):
        run(bds, **keys)
    keys["events"]["fallback"] = "bocf"
    (short,) = run(bds, **keys).diagnostics["a"].shortfalls
    assert (short.arm, short.retrieved, short.needed) == (counts.idxmin(), counts.min(), counts.max())
    keys["events"]["fewest_retrieved"] = 99
    pd.testing.assert_frame_equal(run(bds, **keys).table, run(bds, strategy="bocf", **EXACT).table)


def test_a_resample_with_few_donors_draws_values_of_finite_variance():
    design, values = make_design(np.ones((3, 1)), np.arange(3.0), []), np.array([[0.0], [2.0], [1.0]])
    fit = fit_resamples(design, values, np.ones((3, 1)), Randomness(np.random.default_rng(0), 20_000))
    assert np.median(fit.sigma**2) == pytest.approx(1.5 / stats.chi2.median(3), rel=0.03)  # RSS is 1.5, on 1 df
