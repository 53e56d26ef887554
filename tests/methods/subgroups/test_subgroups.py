"""Each subgroup column's analysis, its test of interaction, and levels that are too small."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.anova import anova_lm

import slow
from rtbmi.schemas.results import COLUMNS
from trials import EXACT, RUBIN, THREE, endpoint, run, to_bds, wide_trial

WHOLE = wide_trial(arms=THREE, dropout=0)


def subgroups(wide, **keys):
    return run(to_bds(wide), **{"subgroups": ["SITE"], **keys})


def difference(table, level, arm="Active"):
    (row,) = table.query("quantity == 'difference' and level == @level and arm == @arm and primary").itertuples()
    return row


def interaction(table):
    (row,) = table.query("quantity == 'interaction' and primary").itertuples()
    return row


def f_test(wide, formula="BASE"):
    data = wide.assign(y=wide["Week 3"] - wide["BASE"])
    fits = [slow.smf.ols(f"y ~ {formula} + TRT01P {sign} SITE", data).fit() for sign in "+*"]
    return anova_lm(*fits)["Pr(>F)"].iloc[-1]


def test_with_nothing_imputed_it_is_the_ancova_and_its_f_test():
    table = subgroups(WHOLE, covariates=["AGE"], **RUBIN).subgroups
    data = WHOLE.assign(y=WHOLE["Week 3"] - WHOLE["BASE"])
    fit = slow.smf.ols("y ~ 0 + SITE + SITE:C(TRT01P, Treatment('Placebo')) + BASE + AGE", data).fit()
    term, row = "SITE[West]:C(TRT01P, Treatment('Placebo'))[T.Low]", difference(table, "West", "Low")
    assert (row.estimate, row.se, row.df) == pytest.approx((fit.params[term], fit.bse[term], fit.df_resid))
    assert interaction(table).p_value == pytest.approx(f_test(WHOLE, "BASE + AGE"))
    assert list(table.columns) == [*COLUMNS, "subgroup", "level"]
    assert pd.isna([interaction(table).arm, interaction(table).level]).all()


def test_the_main_analysis_does_not_change():
    wide = wide_trial(gaps=0.1)
    plain = run(to_bds(wide), imputations=10, resamples=30)
    assert subgroups(wide, imputations=10, resamples=30).table.equals(plain.table)
    assert plain.subgroups.empty
    assert "level" in plain.subgroups.columns


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "is_said"), [(RUBIN, True), ({**RUBIN, "strategy": "mar"}, False), (EXACT, False)])
def test_rubins_rules_under_a_return_to_baseline_get_a_note(keys, is_said):
    findings = subgroups(wide_trial(), **keys).findings
    assert any("misses real interactions" in each.problem for each in findings) == is_said


def test_a_subgroup_that_predicts_the_baseline_gets_no_interaction_from_the_return():
    """Only one arm has dropouts. A return to one mean would move its levels together."""
    rng, n = np.random.default_rng(0), 1200
    site, arm = np.tile(["High", "Low"], n // 2), np.repeat(["Placebo", "Active"], n // 2)
    baseline = 50 + 30 * (site == "High") + rng.normal(size=n)
    outcome = baseline - 5 * (site == "High") + rng.normal(size=n)
    is_missing = (arm == "Active") & (rng.random(n) < 0.4)
    subjects = {"USUBJID": range(n), "TRT01P": arm, "SITE": site, "BASE": baseline}
    wide = pd.DataFrame({**subjects, "Week 1": np.where(is_missing, np.nan, outcome)})

    table = subgroups(wide, **RUBIN).subgroups
    returned = is_missing[(arm == "Active") & (site == "High")].mean()
    for level, true in (("High", 5 * returned), ("Low", 0)):
        row = difference(table, level)
        assert abs(row.estimate - true) < 3 * row.se < 0.6
    placebo = table.query("quantity == 'lsmean' and arm == 'Placebo'")
    assert list(placebo["estimate"]) == pytest.approx([-5, 0], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [RUBIN, EXACT, {"imputations": 5, "resamples": 60}, {"strategy": "rtb-variance", **RUBIN}]
)
def test_a_level_of_one_subject_stops_nothing(keys):
    wide = wide_trial(n=90)
    wide.loc[wide["Week 3"].isna().idxmax(), "SITE"] = "Alone"
    results = subgroups(wide, **keys)
    assert np.isnan(difference(results.subgroups, "Alone").estimate)
    assert difference(results.subgroups, "Alone").conclusion == "not estimable"
    assert np.isfinite([difference(results.subgroups, "West").se, interaction(results.subgroups).p_value]).all()
    assert any('within "Alone"' in finding.problem for finding in results.findings)


def test_a_level_with_a_handful_of_endpoints_has_no_bootstrap_interval():
    wide = wide_trial(n=90, dropout=0, visits=1)
    wide.loc[:11, "SITE"], wide.loc[4:11, "Week 1"] = "Few", np.nan
    table = subgroups(wide, imputations=5, resamples=60, alpha=0.001).subgroups
    assert difference(table, "Few").conclusion == "not estimable"
    assert not (table["lower"] > table["upper"]).any()


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_empty_cell_leaves_the_rest_of_the_interaction():
    wide = WHOLE.query("not (SITE == 'West' and TRT01P == 'Low')")
    table = subgroups(wide, **RUBIN).subgroups
    assert np.isnan(difference(table, "West", "Low").estimate)
    assert np.isfinite(difference(table, "West", "High").estimate)
    assert interaction(table).p_value == pytest.approx(f_test(wide))


def test_subjects_with_no_level_are_shown_but_not_tested():
    wide = WHOLE.assign(SITE=WHOLE["SITE"].mask(WHOLE["SITE"] == "West", ""))
    results = subgroups(wide, **RUBIN)
    as_level = subgroups(WHOLE, **RUBIN).subgroups
    row = difference(results.subgroups, "(missing)", "Low")
    assert row.estimate == pytest.approx(difference(as_level, "West", "Low").estimate)
    assert interaction(results.subgroups).p_value != pytest.approx(interaction(as_level).p_value)
    assert any("It is empty for" in finding.problem for finding in results.findings)


@pytest.mark.slow
def test_a_term_that_the_subgroup_fixes_gives_way_to_it():
    wide = wide_trial(n=80).assign(WEST=lambda wide: (wide["SITE"] == "West").astype(int))
    alone = subgroups(wide, **EXACT).subgroups
    for keys in ({"factors": ["SITE"]}, {"covariates": ["WEST"]}, {"ancillary": {"factors": ["WEST"]}}):
        np.testing.assert_allclose(subgroups(wide, **keys, **EXACT).subgroups["estimate"], alone["estimate"])


def test_sites_within_regions_give_each_region_its_own_sites():
    wide = WHOLE.assign(CENTRE=WHOLE["SITE"] + (WHOLE.index % 2).astype(str))
    table = subgroups(wide, factors=["CENTRE"], **RUBIN).subgroups
    data = wide.assign(y=wide["Week 3"] - wide["BASE"], Low=wide["TRT01P"] == "Low", High=wide["TRT01P"] == "High")
    data = data.astype({"Low": int, "High": int})
    fit = slow.smf.ols("y ~ 0 + CENTRE + SITE:Low + SITE:High + BASE", data).fit()
    as_if = data.query("SITE == 'West'").assign(Low=1, High=0)
    row = table.query("quantity == 'lsmean' and level == 'West' and arm == 'Low'").iloc[0]
    assert row.estimate == pytest.approx(fit.predict(as_if).mean())


def test_models_that_cannot_be_fitted_leave_empty_rows_and_a_warning():
    wide = wide_trial(n=20).assign(SITE=lambda wide: (wide.index // 2 % 16).astype(str))
    results = subgroups(wide, **RUBIN)
    assert np.isfinite(endpoint(results.table).estimate)
    assert results.subgroups["estimate"].isna().all()
    assert any("its rows are empty" in finding.problem for finding in results.findings)
