"""Analyses that the data cannot carry are refused, with the place and the remedy."""

import numpy as np
import pytest

import rtbmi
from trials import EXACT, RUBIN, analyse, study, to_bds, wide_trial


def refusal(wide, **keys):
    with pytest.raises(rtbmi.InputError) as caught:
        analyse(wide, **{**RUBIN, **keys})
    return str(caught.value)


def test_too_few_observations():
    wide = wide_trial()
    wide.loc[wide.index[wide["TRT01P"] == "Active"][4:], "Week 3"] = np.nan
    assert 'analysis "a", arm "Active", visit "Week 3": Only' in refusal(wide)


def test_an_arm_with_no_completers():
    wide = wide_trial()
    wide.loc[wide["TRT01P"] == "Active", "Week 3"] = np.nan
    assert 'arm "Active", visit "Week 3": No subject has a value' in refusal(wide)


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_visit_that_repeats_another(gaps):
    wide = wide_trial(gaps=gaps)
    wide["Week 2"] = wide["Week 1"] + 1
    assert 'visit "Week 2": The imputation model has no unique fit' in refusal(wide)


def test_collinear_and_constant_terms():
    wide = wide_trial().assign(MONTHS=lambda w: 12 * w["AGE"], ONE=0.1, GROUP=lambda w: w["TRT01P"])
    message = refusal(wide, covariates=["AGE", "MONTHS", "ONE"], factors=["GROUP"])
    assert '"MONTHS" is collinear with "AGE".' in message
    assert '"ONE" is the same for every subject' in message
    assert '"GROUP" is collinear with the arm.' in message


def test_a_constant_outcome():
    assert "The outcome is constant" in refusal(wide_trial(dropout=0).assign(**{"Week 3": 7.1}))


def test_methods_that_make_no_sense():
    assert 'Did you mean "rtb"?' in refusal(wide_trial(), strategy="rtbb")
    assert "Rubin's rules need imputations" in refusal(wide_trial(), estimator="conditional-mean")


def rare_covariate(carriers):
    wide = wide_trial(dropout=0.05, visits=1).assign(RARE=0.0)
    wide.loc[wide.dropna().groupby("TRT01P").head(carriers).index, "RARE"] = 1.0
    return wide


def test_a_few_failed_resamples_are_counted():
    results = rtbmi.analyze(study(1, covariates=["RARE"], resamples=2000), bds=to_bds(rare_covariate(5)))
    # Each arm loses all five carriers with chance (35/40)⁴⁰, which is 0.48%.
    assert 5 <= results.diagnostics["a"].resampling[0].failed <= 40


def test_many_failed_resamples_are_fatal_but_not_for_a_factor():
    assert "at most 5% may fail" in refusal(rare_covariate(1), covariates=["RARE"], inference=["bootstrap"])
    assert "2 of 80 jackknife" in refusal(rare_covariate(1), covariates=["RARE"], **EXACT)
    assert analyse(rare_covariate(1), factors=["RARE"], resamples=100)["se"].gt(0).all()


def test_a_strategy_with_too_little_to_draw_on():
    wide = wide_trial(visits=1, dropout=0)
    wide.loc[wide.index[wide["TRT01P"] == "Active"][1:], "Week 1"] = np.nan
    assert 'arm "Active", visit "Week 1": The subjects that "rtb-zhang" draws on' in refusal(wide, strategy="rtb-zhang")
    assert len(analyse(wide, strategy="washout", **RUBIN)) == 3


def test_an_arm_too_small_to_resample():
    wide = wide_trial(dropout=0)
    wide.loc[:1, "TRT01P"] = "Plcebo"
    assert 'arm "Plcebo": It has 2 subjects; resampling needs 5' in refusal(wide, inference=["bootstrap"])
