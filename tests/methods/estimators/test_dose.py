"""Dose response. tests/reference has its comparison with R, and test_contract.py holds its batched fit to the plain."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from worlds import World

import rtbmi
import slow
from designs import arm, loaded
from findings import refusal
from ordinary import analysed, caution_on, trial_of
from reports import built, named, words
from rtbmi.methods.estimators.dose.settings import further_places
from rtbmi.methods.simulation.nulls import under_the_null
from rtbmi.methods.simulation.operating_characteristics import design_table
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.true_values import LARGE, true_values
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.simulation.characteristics import characteristics_tables
from trials import EXACT, THREE, analyse, datasets, endpoint, run, study, to_bds, wide_trial

DOSES = {"Placebo": 0, "Low": 10, "High": 40}
WIDE = wide_trial(arms=THREE)
NUMBERS = ["estimate", "se", "df", "p_value"]


def slope(table, inference=None):
    return endpoint(table, "dose-slope", inference)


def regression(wide, endpoints):
    data = wide.assign(CHG=endpoints - wide["BASE"], DOSE=wide["TRT01P"].map(DOSES))
    return slow.smf.ols("CHG ~ DOSE + BASE + SITE", data).fit()


def test_rubins_rules_pool_the_slopes_of_the_completed_datasets():
    keys = {"doses": DOSES, "factors": ["SITE"], "strategy": "jr", "inference": ["rubin"], "imputations": 5}
    fits = [regression(WIDE, endpoints) for endpoints in datasets(WIDE, **keys)[:, -1].T]
    slopes, errors = np.array([(fit.params["DOSE"], fit.bse["DOSE"]) for fit in fits]).T
    row = slope(analyse(WIDE, **keys))
    assert row["estimate"] == pytest.approx(slopes.mean())
    assert row["se"] ** 2 == pytest.approx((errors**2).mean() + 1.2 * slopes.var(ddof=1))
    assert pd.isna(row["arm"])
    assert pd.isna(row["reference"])


@pytest.mark.slow
def test_the_jackknife_leaves_out_each_subject_in_turn():
    wide = wide_trial(n=12, arms=THREE, dropout=0)
    left_out = [regression(wide.drop(row), wide["Week 3"].drop(row)).params["DOSE"] for row in wide.index]
    row = slope(analyse(wide, doses=DOSES, factors=["SITE"], **EXACT))
    assert row["se"] ** 2 == pytest.approx((len(wide) - 1) * np.var(left_out))


@pytest.mark.parametrize("keys", [{"estimator": "direct", "resamples": 30}, {"variance": "hc2", "strategy": "locf"}])
def test_with_two_arms_it_is_their_difference_over_the_doses(keys):
    table = analyse(wide_trial(), doses={"Placebo": 5, "Active": 25}, interval="t", **keys)
    np.testing.assert_allclose(list(slope(table)[NUMBERS] * [20, 20, 1, 1]), list(endpoint(table)[NUMBERS]))


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9), (3, -1e12)])
def test_the_unit_of_dose_changes_only_the_unit_of_the_slope(shift, scale):
    rescaled = {name: shift + scale * dose for name, dose in DOSES.items()}
    usual, other = (slope(analyse(WIDE, doses=doses, strategy="locf")) for doses in (DOSES, rescaled))
    np.testing.assert_allclose(list(other[NUMBERS] * [scale, abs(scale), 1, 1]), list(usual[NUMBERS]))


def test_it_follows_better_and_takes_no_margin():
    keys = {"doses": DOSES, "strategy": "locf", "margin": 50}
    results = run(to_bds(WIDE), better="higher", **keys)
    assert endpoint(results.table)["conclusion"] == "non-inferior"
    assert slope(results.table)["conclusion"] == "inferior"
    assert np.isnan(slope(results.table)["p_noninferiority"])
    assert "tested against 0" in " ".join(map(str, results.findings))
    assert slope(analyse(WIDE, better="lower", **keys))["conclusion"] == "superior"


def test_subgroups_test_whether_the_slopes_differ():
    wide = wide_trial(arms=THREE, dropout=0)
    rows = run(to_bds(wide), doses=DOSES, strategy="locf", subgroups=["SITE"]).subgroups
    by_site = [part.assign(SITE=0) for _, part in wide.groupby("SITE")]
    fits = [slow.smf.ols("Q('Week 3') ~ I(TRT01P.map(DOSES)) + BASE", part).fit() for part in by_site]
    slopes, errors = np.array([(fit.params.iloc[1], fit.bse.iloc[1]) for fit in fits]).T
    np.testing.assert_allclose(rows.query("quantity == 'dose-slope'")[["estimate", "se"]].T, [slopes, errors])

    cochrans_q = (((slopes - np.average(slopes, weights=errors**-2)) / errors) ** 2).sum()
    (test,) = rows.query("quantity == 'doses-interaction'").itertuples()
    assert test.p_value == pytest.approx(stats.f.sf(cochrans_q / 2, 2, test.df))


def test_a_level_needs_no_covariate_to_vary_but_needs_the_dose_to():
    """In the West nobody is flagged, and in the North each centre has one arm."""
    wide = wide_trial(arms=THREE, dropout=0)
    wide["FLAG"] = 1.0 * ((wide["AGE"] > 60) & (wide["SITE"] != "West"))
    wide["CENTRE"] = wide["SITE"].mask(wide["SITE"] == "North", wide["TRT01P"])
    keys = {"covariates": ["FLAG"], "factors": ["CENTRE"], "subgroups": ["SITE"], "strategy": "locf"}
    north, _, west = run(to_bds(wide), doses=DOSES, **keys).subgroups.query("quantity == 'dose-slope'").itertuples()
    fit = slow.smf.ols("Q('Week 3') ~ I(TRT01P.map(DOSES)) + BASE", wide[wide["SITE"] == "West"]).fit()
    assert north.conclusion == "not estimable"
    assert (west.estimate, west.df) == (pytest.approx(fit.params.iloc[1]), fit.df_resid)


def test_a_level_that_is_fitted_exactly_has_no_slope():
    wide = wide_trial(arms=THREE, dropout=0)
    wide.loc[wide.drop_duplicates("TRT01P").index, "SITE"] = "Tiny"  # three subjects, for three coefficients
    slopes = run(to_bds(wide), doses=DOSES, strategy="locf", subgroups=["SITE"]).subgroups
    slopes = slopes.query("quantity == 'dose-slope'").set_index("level")
    assert slopes.loc["Tiny", "conclusion"] == "not estimable"
    assert slopes.drop("Tiny")["se"].notna().all()


def test_unequal_dropout_makes_a_slope_of_an_inert_drug():
    _, data = trial_of(World((700,) * 3, drift=-1, stopping=(0.35, 0.2, 0.08), selection=0))
    keys = {"doses": {"Placebo": 0, "Drug": 10, "High": 20}, "estimator": "conditional-mean", "resamples": 50}
    results = analysed(data, better="lower", **keys)
    row, shift = slope(results.table), results._analysed.results["a"].dropout_shifts[-1]
    assert row["conclusion"] == "superior"
    assert abs(row["estimate"] - shift) < 3 * row["se"]
    assert "the dose slope" in caution_on(results, "strategy").problem


@pytest.mark.slow
def test_it_is_simulated(tmp_path):
    """The arms are of unequal size and their means are not on a line, so the slope weighs them by their sizes."""
    sizes, means = np.array([120, 30, 60]), np.array([0, -1.0, -1.2])
    arms = [arm(name, [0, mean], size=int(size)) for name, mean, size in zip(THREE, means, sizes, strict=True)]
    analysis = {"id": "a", "doses": DOSES, "strategy": "mar", "inference": ["rubin"], "imputations": 2}
    design, scenario = loaded(tmp_path, arms, [analysis | {"better": "lower"}])
    (truth,) = true_values(scenario)
    expected = np.polyfit(list(DOSES.values()), means, 1, w=np.sqrt(sizes))[0]
    assert truth[-1] == pytest.approx(expected, abs=4 / 17 / np.sqrt(LARGE))  # 17 is the SD of the doses

    no_effect = simulate_trials(under_the_null(scenario, scenario.analyses[0]), range(20))
    table = design_table(scenario, [truth], simulate_trials(scenario, range(20)), no_effect)
    (row,) = table.query("quantity == 'dose-slope'").itertuples()
    assert abs(row.bias) < 4 * row.bias_mc_error
    assert row.type_1_error < 0.5 < row.power
    text = words(*characteristics_tables(design, table))
    assert f"Trend over the arms: dose slope 20 {row.true:.5f}" in text
    assert "slopes are two-sided" not in text


def test_the_report_has_the_test_with_the_means_and_the_slopes_in_a_table_of_their_own():
    report, tables = built(
        study(doses=DOSES, strategy="locf"), to_bds(wide_trial(n=8, arms=THREE)), ["primary", "doses"]
    )
    row = slope(tables["results.csv"])
    assert f"P-value (dose response) {row['p_value']:.3f}" in words(*named(report, "primary"))
    slopes = words(*named(report, "doses"))
    assert f"{row['estimate']:.4f} ({row['se']:.5f})" in slopes  # two more decimals than the means
    assert "(Placebo = 0; Low = 10; High = 40)" in slopes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"doses": {"Placebo": 0, "Low": 10}}, 'There is no dose for "High"'),
        ({"doses": {**DOSES, "Higher": 80}}, 'The analysis has no arm "Higher"'),
        ({"doses": {**DOSES, "low": 20}}, '"low" is listed twice'),
        ({"doses": dict.fromkeys(THREE, 5)}, "at least two different doses"),
        ({"doses": {**DOSES, "Low": "10 mg"}}, "doses.Low"),
        ({"doses": {**DOSES, "Low": float("nan")}}, "doses.Low"),
        ({"doses": True}, "key doses"),
        ({"doses": DOSES, "estimator": "mmrm"}, "key doses"),
    ],
)
def test_refusals(keys, message):
    assert message in refusal(to_bds(WIDE), **keys)


def test_an_empty_table_asks_for_no_slope_and_the_means_lead():
    file = study(doses=DOSES, strategy="locf")
    file["analysis"] += [
        {"id": "undone", "based_on": "a", "doses": {}},
        study(id="b", doses={}, **EXACT)["analysis"][0],
    ]
    table = rtbmi.analyze(file, bds=to_bds(WIDE)).table
    assert set(table.loc[table["quantity"] == "dose-slope", "analysis"]) == {"a"}
    assert load_study(file).study.analysis[0].lead == "means"


@pytest.mark.parametrize(("highest", "places"), [(0.05, 0), (1, 0), (2.4, 1), (81, 2), (1500, 4)])
def test_larger_doses_give_the_slope_more_decimals(highest, places):
    assert further_places(load_study(study(doses={"A": 0, "B": highest})).study.analysis[0]) == places
