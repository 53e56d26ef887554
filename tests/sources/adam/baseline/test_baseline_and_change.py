"""Where each baseline comes from, and whether the value is a value."""

import numpy as np
import pandas as pd
import pytest

from findings import assert_same_trial, checked, refusal, said
from trials import bds_trial, to_bds, wide_trial

WIDE = wide_trial()
WIDE.loc[0, ["Week 1", "Week 2", "Week 3"]] = np.nan
BDS, ADSL = to_bds(WIDE), WIDE[["USUBJID", "TRT01P", "BASE"]]
FIRST = BDS["USUBJID"] == "S0000"
BASELINE_ROWS = BDS.drop_duplicates("USUBJID").assign(AVISIT="Baseline", AVAL=lambda bds: bds["BASE"])


@pytest.fixture(scope="module")
def clean():
    return checked(BDS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bds", "where"),
    [
        (BDS[~FIRST], {}),
        (BDS[~FIRST].drop(columns="BASE"), {}),
        (BDS.assign(BASE=BDS["BASE"].mask(FIRST)), {}),
        (pd.concat([BDS[~FIRST], BDS.assign(PARAMCD="OTHER", BASE=99)]), {}),
        (pd.concat([BDS[~FIRST].assign(ATPT="AM"), BDS.assign(ATPT="PM", BASE=99)]), {"ATPT": "AM"}),
    ],
    ids=["no row", "no column", "empty", "other parameter", "other timepoint"],
)
def test_adsl_supplies_the_baseline(clean, bds, where):
    assert_same_trial(checked(bds, ADSL, parameter="SCORE", where=where, missing_baseline="exclude"), clean)


@pytest.mark.slow
def test_adsl_does_not_supply_another_parameters_baseline(clean):
    other = ADSL.assign(BASE=ADSL["BASE"] + 0.5)
    assert 'subject "S0000": The baseline is missing' in refusal(BDS[~FIRST], other)

    weight = ADSL.assign(BASE=np.random.default_rng(5).normal(90, 10, len(ADSL)))
    both = pd.concat([BDS, BDS.assign(PARAMCD="WEIGHT")])
    flagged = pd.concat([both, BASELINE_ROWS.assign(ABLFL="Y")]).drop(columns="BASE")
    data = checked(flagged, weight, parameter="SCORE")
    assert_same_trial(data, clean)
    assert "BASE is not this parameter's baseline" in said(data)
    named = checked(both, weight.rename(columns={"BASE": "WTBL"}), {"baseline": "WTBL"}, parameter="SCORE")
    assert_same_trial(named, clean)
    assert "Give each parameter its own baseline" in refusal(both.drop(columns="BASE"), weight, parameter="SCORE")


def test_the_remedy_names_the_baseline_in_adsl(clean):
    adsl = ADSL.rename(columns={"BASE": "SCOREBL"})
    assert 'Set columns.baseline = "SCOREBL"' in refusal(BDS[~FIRST], adsl)
    assert 'Set columns.baseline = "SCOREBL"' in said(checked(BDS[~FIRST], adsl, missing_baseline="exclude"))
    assert_same_trial(checked(BDS[~FIRST], adsl, {"baseline": "SCOREBL"}), clean)


@pytest.mark.parametrize(("visit", "columns"), [("BASELINE", {}), ("Day 1", {"baseline": "day 1"})])
def test_the_baseline_may_be_a_visit(clean, visit, columns):
    data = checked(pd.concat([BDS, BASELINE_ROWS.assign(AVISIT=visit)]).drop(columns="BASE"), None, columns)
    assert_same_trial(data, clean)
    assert f'The baseline is the value at visit "{visit}"' in said(data, "note")


def test_remedies_that_could_not_be_followed_are_not_given():
    assert "exclude" not in refusal(BDS.assign(BASE=np.nan))
    assert "No subject has a baseline" in refusal(BDS.assign(BASE=np.nan), missing_baseline="exclude")
    assert "Add AGE to ADSL" in refusal(BDS[~FIRST], ADSL, covariates=["AGE"])
    assert "Did you mean" not in refusal(BDS.assign(HEIGHT=1), covariates=["WEIGHT"], visits=["Week 1", "Week 24"])
    assert 'Did you mean "Week 3"' in refusal(BDS, visits=["Week 1", "Wk 3"])


CHANGES = {
    "change": BDS["AVAL"] - BDS["BASE"],
    "reduction": BDS["BASE"] - BDS["AVAL"],
    "percent change": (100 * (BDS["AVAL"] / BDS["BASE"] - 1)).round(1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_given_as_the_value(kind):
    beside = BDS.assign(Y=CHANGES[kind])
    message = refusal(beside, None, {"value": "Y"})
    assert f"Y is the {kind} of AVAL" in message
    assert message.endswith('Set columns.value = "AVAL".')
    assert said(checked(beside)) == ""

    assert "AVAL looks like changes" in said(checked(BDS.assign(AVAL=CHANGES[kind])), "warning")
    named = BDS.drop(columns="AVAL").assign(cfb=CHANGES[kind])
    assert "cfb holds changes" in refusal(named, None, {"value": "cfb"})


def test_changes_in_other_forms():
    changes = BDS.assign(AVAL=CHANGES["change"])
    assert refusal(changes.assign(CHG=changes["AVAL"])).count("AVAL holds changes") == 1
    zeros = pd.concat([changes, BASELINE_ROWS.assign(AVAL=0, ABLFL="Y")]).drop(columns="BASE")
    assert "Every baseline is 0" in refusal(zeros)
    wide = WIDE[["USUBJID", "TRT01P", "BASE"]].assign(CHG3=WIDE["Week 3"] - WIDE["BASE"])
    assert "List columns of measured values as `visits`" in refusal(wide, visits=["CHG3"])
    centred = bds_trial(n=100).assign(AVAL=lambda bds: bds["AVAL"] - bds["BASE"], BASE=lambda bds: bds["BASE"] - 20)
    assert "looks like changes" in said(checked(centred), "warning")


def test_the_baseline_given_wrongly():
    assert "BASE is the baseline on every row" in refusal(BDS, None, {"value": "BASE"})
    assert "do not look like one measurement" in said(checked(BDS, None, {"baseline": "AGE"}), "warning")
    bds = BDS.assign(CHANGE=CHANGES["change"])
    assert "set columns.baseline to that of the baselines" in refusal(bds, None, {"baseline": "CHANGE"})
    one_visit = bds[bds["AVISIT"] == "Week 1"].dropna()
    assert "CHANGE holds changes, not baselines" in refusal(one_visit, None, {"baseline": "CHANGE"}, visits=1)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, -20], ids=["positive", "about zero"])
@pytest.mark.parametrize(("control", "active"), [(0, 0), (0, -19), (-17, -19), (15, 25)])
def test_sound_trials_raise_no_alarm(shift, control, active):
    bds = bds_trial()
    effect = np.where(bds["TRT01P"] == "Active", active, control)
    bds = bds.assign(BASE=bds["BASE"] + shift, AVAL=bds["AVAL"] + shift + effect)
    beside = bds.assign(CHG=bds["AVAL"] - bds["BASE"], IMPROVED_BY=bds["BASE"] - bds["AVAL"], COPY=bds["AVAL"])
    assert said(checked(beside)) == ""


def test_values_and_baselines_are_correlated_within_arms():
    wide = wide_trial()
    shift = 10 * (wide["TRT01P"] == "Active")  # which alone would make the two correlate
    changes = wide.assign(**{visit: wide[visit] - wide["BASE"] + shift for visit in ("Week 1", "Week 2", "Week 3")})
    changes["BASE"] += shift
    pairs = changes[["BASE", "Week 1"]].dropna()
    within_arm = pairs - pairs.groupby(changes["TRT01P"]).transform("mean")
    assert pairs.corr().iloc[0, 1] > 0.3
    assert f"They correlate at {within_arm.corr().iloc[0, 1]:.2f}." in said(checked(to_bds(changes)))
