"""`events.donors` gives retrieved dropouts their own terms and groups. tests/reference has its comparison with R."""

import numpy as np
import pandas as pd
import pytest

import rtbmi
import slow
from designs import arm, loaded
from findings import checked, refusal
from reports import built, cells, named, words
from rtbmi.methods.plan import make_plan
from rtbmi.methods.strategies.donor_groups import donor_groups
from rtbmi.sources.settings.study_file import load_study
from trials import DATED, EXACT, THREE, endpoint, in_resamples, run, study, wide_trial, with_events

WIDE, BDS, LATE = with_events(wide_trial(n=80, arms=THREE))
IS_DONOR, IS_MISSING = LATE[:, -1], WIDE["Week 3"].isna()
IS_EARLY = WIDE["TRTEDT"] < "2025-01-08"  # which is the day of Week 1
ACTIVE = ["Low", "High"]


def keys_with(donors, **events):
    return {"strategy": "retrieved-dropout", "events": {**DATED, "donors": donors, **events}}


def plan_of(bds, **keys):
    return make_plan(checked(bds, **keys).trial, load_study(study(**keys)).study.analysis[0].method)


def predicted(formula, groups, wide=WIDE):
    """The endpoints, completed by a regression among each group's donors."""
    done = wide["Week 3"].copy()
    for _, group in wide.groupby(groups):
        fit = slow.smf.ols(f"Q('Week 3') ~ {formula}", group[IS_DONOR[group.index]]).fit()
        done = done.fillna(fit.predict(group[IS_MISSING[group.index]]))
    return done


def assert_endpoints(results, expected):
    imputed = results.imputed().query("AVISIT == 'Week 3'")
    np.testing.assert_allclose(imputed["AVAL"], expected, rtol=1e-9)


@pytest.mark.slow
def test_keys_that_restate_the_default_change_no_draw():
    keys = {"covariates": ["AGE"], "imputations": 3, "resamples": 10, "bootstrap_imputations": 2}
    plain = run(BDS, strategy="retrieved-dropout", events=DATED, **keys).table
    for donors in ({}, {"covariates": ["AGE"], "pooled_arms": False, "stopped_by": []}):
        pd.testing.assert_frame_equal(run(BDS, **keys_with(donors), **keys).table, plain, check_exact=True)


def test_the_arm_as_a_factor_gives_a_pool_common_slopes_alone():
    results = run(BDS, **keys_with({"pooled_arms": True, "factors": ["TRT01P"]}), **EXACT)
    assert_endpoints(results, predicted("BASE + TRT01P", np.ones(len(WIDE))))
    assert "shares its donors" in " ".join(map(str, results.findings))


def test_stating_one_list_replaces_all_terms_and_a_note_says_so():
    results = run(BDS, factors=["SITE"], **keys_with({"covariates": ["AGE"]}), **EXACT)
    assert_endpoints(results, predicted("BASE + AGE", "TRT01P"))
    assert 'lacks "SITE"' in " ".join(map(str, results.findings))


@pytest.mark.slow
def test_a_term_may_be_empty_for_those_who_neither_give_nor_take():
    is_used = BDS["USUBJID"].isin(WIDE["USUBJID"][IS_DONOR | IS_MISSING])
    bds = BDS.assign(AGE=BDS["AGE"].where(is_used), REASON=BDS["REASON"].replace("COMPLETED", ""))
    keys = keys_with({"covariates": ["AGE"], "factors": ["REASON"]})
    assert_endpoints(run(bds, **keys, **EXACT), predicted("BASE + AGE + REASON", "TRT01P"))

    for subject in (WIDE["USUBJID"][IS_DONOR].iloc[0], WIDE["USUBJID"][IS_MISSING].iloc[0]):
        gap = bds.assign(AGE=bds["AGE"].mask(bds["USUBJID"] == subject))
        assert f'such as "{subject}"' in refusal(gap, missing_covariates="exclude", **keys)
        assert len(checked(gap, missing_covariates="mean", **keys).trial.arm) == len(WIDE)


def test_with_no_baseline_the_mean_stands_in_for_a_missing_last_value():
    on_treatment = WIDE[["Week 1", "Week 2", "Week 3"]].mask(LATE).ffill(axis=1)["Week 3"]
    wide = WIDE.assign(LAST=on_treatment.fillna(on_treatment[WIDE["REASON"] != "COMPLETED"].mean()))
    keys = {**keys_with({"factors": []}, last_on_treatment=True), "response": "value", "has_baseline": False}
    assert_endpoints(run(BDS.drop(columns="BASE"), **keys, **EXACT), predicted("LAST", "TRT01P", wide))


def test_a_resample_weighs_the_donors_of_every_arm_in_the_pool():
    keys = {**keys_with({"pooled_arms": ACTIVE, "stopped_by": ["Week 1"]}), **EXACT}
    times = np.random.default_rng(0).integers(0, 3, len(WIDE))
    copies = BDS.loc[BDS.index.repeat(np.repeat(times, 3))]
    copies["USUBJID"] += "-" + copies.groupby(level=0).cumcount().astype(str)
    weighted = in_resamples(plan_of(BDS, **keys), times[:, None].astype(float))
    assert weighted[-1].item() == pytest.approx(endpoint(run(copies, **keys).table)["estimate"])


@pytest.mark.slow
def test_the_arms_of_a_pool_share_each_draw_of_the_parameters():
    """Two arms' mean imputed values then covary as the regression's predictions at their mean baselines do."""
    results = run(BDS, **keys_with({"pooled_arms": ACTIVE}), inference=["rubin"], imputations=400)
    imputed = results.imputed().query("AVISIT == 'Week 3' and DTYPE != ''")
    low, high = (imputed[imputed["TRT01P"] == name].groupby("IMPNUM")["AVAL"].mean() for name in ACTIVE)

    fit = slow.smf.ols("Q('Week 3') ~ BASE", WIDE[IS_DONOR & WIDE["TRT01P"].isin(ACTIVE)]).fit()
    at_low, at_high = ([1, WIDE["BASE"][IS_MISSING & (WIDE["TRT01P"] == name)].mean()] for name in ACTIVE)
    expected = at_low @ fit.cov_params().to_numpy() @ at_high * fit.df_resid / (fit.df_resid - 2)
    error = np.sqrt((low.var() * high.var() + expected**2) / len(low))
    assert abs(low.cov(high) - expected) < 3 * error < expected / 1.5


def test_the_date_alone_decides_the_period():
    """Neither the days of grace nor attendance do, so that donors and recipients are divided alike."""
    keys = keys_with({"stopped_by": ["Week 2", "Week 1"], "pooled_arms": True}, grace_days=6)
    on_the_day = BDS.assign(TRTEDT=BDS["TRTEDT"].replace(pd.Timestamp("2025-01-12"), pd.Timestamp("2025-01-15")))
    plan = plan_of(on_the_day.assign(TRTSDT=pd.Timestamp("2024-12-25")), **keys)
    first, second, rest = donor_groups(plan.trial, plan.method)
    assert [first.when, second.when] == ["stopped by Week 1", "stopped after Week 1 and by Week 2"]
    np.testing.assert_array_equal(first.members, IS_EARLY)
    np.testing.assert_array_equal(second.members, WIDE["TRTEDT"] == "2025-01-12")  # now the day of Week 2
    assert rest.members[WIDE["REASON"] == "COMPLETED"].all()


def test_an_arm_with_no_donor_is_imputed_from_its_pool():
    bds = BDS[~BDS["USUBJID"].isin(WIDE["USUBJID"][IS_DONOR & (WIDE["TRT01P"] == "Low")])]
    assert '"Low" 0' in refusal(bds, **keys_with({}))
    assert not plan_of(bds, **keys_with({"pooled_arms": ACTIVE})).shortfalls


@pytest.mark.slow
@pytest.mark.parametrize("where", ["each-arm", "all-arms"])
def test_a_group_that_is_short_sends_its_whole_pool_to_the_fallback(where):
    in_pool = WIDE["TRT01P"].isin(["Placebo", "Low"])
    bds = BDS[~BDS["USUBJID"].isin(WIDE["USUBJID"][IS_DONOR & IS_EARLY & in_pool][4:])]
    donors = {"pooled_arms": ["Placebo", "Low"], "stopped_by": ["Week 1"]}
    assert '"Placebo + Low, stopped by Week 1" needs 5' in refusal(bds, **keys_with(donors))

    plan = plan_of(bds, **keys_with(donors, fallback="bocf", fallback_in=where))
    expected = [{"bocf"}, {"bocf"}, {"bocf" if where == "all-arms" else "retrieved-dropout"}]
    assert [set(plan.strategy[plan.trial.arm == plan.trial.arm_named(name)]) for name in THREE] == expected


def test_fewest_retrieved_counts_a_whole_pool():
    in_all = int(IS_DONOR.sum())
    assert not plan_of(BDS, **keys_with({"pooled_arms": True}, fewest_retrieved=in_all)).shortfalls
    assert f"needs {in_all + 1}" in refusal(BDS, **keys_with({"pooled_arms": True}, fewest_retrieved=in_all + 1))


def test_a_subgroup_joins_the_donors_own_terms():
    done = WIDE.assign(CHG=predicted("BASE + SITE", WIDE["TRT01P"] == "Placebo") - WIDE["BASE"])
    fit = slow.smf.ols("CHG ~ 0 + TRT01P:SITE + BASE", done).fit().params
    rows = run(BDS, subgroups=["SITE"], **keys_with({"factors": [], "pooled_arms": ACTIVE}), **EXACT).subgroups
    (found,) = rows.query("quantity == 'difference' and arm == 'High' and level == 'West'")["estimate"]
    assert found == pytest.approx(fit["TRT01P[High]:SITE[West]"] - fit["TRT01P[Placebo]:SITE[West]"])


def test_a_level_that_no_donor_has_is_reported():
    subject = WIDE[IS_MISSING & (WIDE["TRT01P"] == "Low")]["USUBJID"].iloc[0]
    bds = BDS.assign(SITE=BDS["SITE"].mask(BDS["USUBJID"] == subject, "East"))
    results = run(bds, **keys_with({"factors": ["SITE"], "pooled_arms": ACTIVE}), **EXACT)
    (unseen,) = results.diagnostics["a"].unseen_levels
    assert (unseen.factor, unseen.level) == ("SITE", "East")


def test_the_report_counts_each_period_and_names_the_groups_and_terms():
    keys = keys_with({"covariates": ["AGE"], "pooled_arms": ACTIVE, "stopped_by": ["Week 1"]})
    report, _ = built(study(**keys, **EXACT), BDS.assign(TRTSDT=pd.Timestamp("2025-01-01")), ["events", "settings"])
    early = cells(*named(report, "events"))["Stopped by Week 1, n"]
    for label, subjects in (("Retrieved dropouts", IS_DONOR), ("Imputed from retrieved dropouts", IS_MISSING)):
        counts = WIDE["TRT01P"][subjects & IS_EARLY].value_counts()
        assert [early[label][name] for name in THREE] == [str(counts[name]) for name in THREE]
    settings = words(*named(report, "settings"))
    assert "Regression on baseline and AGE High and Low share one regression" in settings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (keys_with({"pooled_arms": ["Low", "Hihg"]}), 'The analysis has no arm "Hihg"'),
        (keys_with({"pooled_arms": ["Low"]}), "at least two arms"),
        (keys_with({"pooled_arms": "Low"}), "true for all arms"),
        (keys_with({"pooled_arms": [ACTIVE, "Placebo"]}), "either a list of arms, or a list of such lists"),
        (keys_with({"pooled_arms": [ACTIVE, ["Placebo", "low"]]}), '"low" is listed twice'),
        (keys_with({"stopped_by": ["Week 9"]}), 'The analysis has no visit "Week 9"'),
        (keys_with({"stopped_by": ["Week 3"]}), "stopped by the endpoint"),
        (keys_with({"stopped_by": ["Week 1"]}, date=None, grace_days=0), "Set events.date"),
        (keys_with({"covariates": ["AGE"], "factors": ["age"]}), '"age" is listed twice'),
        (keys_with({"covariates": ["SITE"]}), "list it under events.donors.factors"),
        (keys_with({"covariates": ["BASE"]}), "too much alike"),
        (keys_with({"factors": ["SIET"]}), "events.donors.factors"),
        (keys_with({"pooled": True}), "pooled_arms"),
        (keys_with({"factors": []}) | {"strategy": "rtb"}, "no strategy of this analysis"),
    ],
)
def test_refusals(keys, message):
    assert message in refusal(BDS, **keys)


def test_an_analysis_by_another_strategy_sheds_the_key():
    file = study(**keys_with({"pooled_arms": True})) | {"version": 3}
    file["analysis"].append({"id": "b", "based_on": "a", "strategy": "jr"})
    assert [bool(each.donor_kind.donors) for each in load_study(file).study.analysis] == [True, False]


def test_a_design_has_no_covariates_for_them(tmp_path):
    arms = [arm(name, [0, 0, 0], size=200, dropout={"alpha0": -1.0, "retrieved": 0.5}) for name in THREE]
    analysis = {"id": "a", "strategy": "retrieved-dropout", "inference": ["rubin"]}
    loaded(tmp_path, arms, [analysis | {"events": {"donors": {"covariates": [], "stopped_by": [1]}}}])
    with pytest.raises(rtbmi.InputError, match="no covariate but the baseline"):
        loaded(tmp_path, arms, [analysis | {"events": {"donors": {"covariates": ["AGE"]}}}])
