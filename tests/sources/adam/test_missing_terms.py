"""Subjects who lack a baseline or a term are refused, left out or given the mean, and an outcome may have no baseline.

tests/reference compares the results with R's.
"""

import numpy as np
import pandas as pd
import pytest

from ars_runs import assert_selects_what_was_analysed, checked_run
from findings import assert_same_trial, checked, refusal, said
from trials import EXACT, study, to_bds, wide_trial

WHOLE = wide_trial()
WIDE = WHOLE.assign(
    BASE=WHOLE["BASE"].mask(WHOLE.index.isin([0, 1, 2])),
    AGE=WHOLE["AGE"].mask(WHOLE.index.isin([2, 3, 4, 6])),
    SITE=WHOLE["SITE"].mask(WHOLE.index.isin([6, 7]), ""),
)
BDS = to_bds(WIDE)
TERMS = {"covariates": ["AGE"], "factors": ["SITE"], "strategy": "mar"}
MEAN = {"missing_baseline": "mean", "missing_covariates": "mean"}
EXCLUDE = {"missing_baseline": "exclude", "missing_covariates": "exclude"}
NO_BASELINE = {"has_baseline": False, "response": "value", "strategy": "mar"}


def test_by_default_each_is_refused_with_its_key():
    message = refusal(BDS, **TERMS)
    assert 'missing_baseline = "exclude"' in message
    assert 'missing_covariates = "mean" or "exclude"' in message


def test_filled_values_are_flagged_and_counted():
    data = checked(BDS, **TERMS, **MEAN)
    assert list(np.flatnonzero(data.trial.baseline_is_filled)) == [0, 1, 2]
    assert [(each.column, each.subjects.sum()) for each in data.filled] == [("BASE", 3), ("AGE", 4), ("SITE", 2)]
    assert 'The baseline is missing for 3 of 80 subjects (2 in "Placebo", 1 in "Active")' in said(data, "note")
    assert f"all arms, {WIDE['AGE'].mean():.6g}" in said(data, "note")
    assert not said(data, "warning")


def test_each_subject_who_is_left_out_is_counted_once():
    data = checked(BDS, **TERMS, **EXCLUDE)
    counts = {each.reason: each.count for each in data.set_aside if each.unit == "subjects"}
    assert counts == {"No baseline value": 3, "No value of AGE": 3, "No value of SITE": 1}
    assert data.rows_used + sum(each.count for each in data.set_aside if each.unit == "rows") == len(BDS)
    assert_same_trial(data, checked(to_bds(WHOLE.drop([0, 1, 2, 3, 4, 6, 7]))))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_tie_for_the_commonest_level_depends_on_neither_rows_nor_arms(seed):
    rng = np.random.default_rng(seed)
    site = rng.permutation(["", ""] + ["West", "Site 10", "site 9"] * 26)
    bds = to_bds(WHOLE.assign(SITE=site)).sample(frac=1, random_state=seed)
    assert checked(bds, **TERMS, **MEAN).filled[0].value == "site 9"


def test_ancillary_terms_are_filled_but_not_strata_or_subgroups():
    data = checked(BDS, ancillary={"covariates": ["AGE"]}, factors=["SITE"], subgroups=["SITE"], **MEAN)
    assert [each.column for each in data.filled] == ["BASE", "SITE", "AGE"]
    assert list(data.trial.subgroups[0].as_recorded[6:8]) == ["(missing)"] * 2
    assert "Give the stratum that the subject was randomised in" in refusal(BDS, strata=["SITE"], **TERMS, **MEAN)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [MEAN, EXCLUDE])
def test_what_is_not_merely_missing_is_still_refused(keys):
    assert "empty for every subject" in refusal(BDS.assign(AGE=np.nan), **TERMS, **keys)
    assert "not a finite number" in refusal(BDS.assign(AGE=BDS["AGE"].astype(object).fillna("old")), **TERMS, **keys)
    many = to_bds(WHOLE.assign(AGE=WHOLE["AGE"].mask(WHOLE.index < 20)))
    assert "for 20 of 80 subjects" in said(checked(many, **TERMS, **keys), "warning")


def test_a_level_that_r_would_call_missing_is_warned_of():
    assert "taken as a level" in said(checked(BDS.replace({"SITE": {"": "NA"}}), **TERMS, **MEAN), "warning")


def test_no_check_takes_a_filled_baseline_for_a_measurement():
    bds = to_bds(WHOLE).assign(CHG=lambda rows: rows["AVAL"] - rows["BASE"], BASE=BDS["BASE"])
    assert not said(checked(bds, **MEAN), "warning")


@pytest.mark.slow
@pytest.mark.parametrize("in_adsl", [[], ["AGE", "SITE", "SEX"]])
def test_ars_selects_the_subjects_who_are_kept(in_adsl):
    wide = WIDE.assign(SEX=np.resize(["M", "M", "m", "F", "M"], 80))
    datasets = {"BDS": to_bds(wide).drop(columns=in_adsl), "ADSL": wide[["USUBJID", *in_adsl]]}
    run = checked_run(study(population={"SEX": "M"}, detail="brief", **TERMS, **EXCLUDE, **EXACT), *datasets.values())
    assert_selects_what_was_analysed(run, datasets)
    assert b" more, " not in run.files["ars.json"]


@pytest.mark.slow
def test_an_outcome_with_no_baseline_needs_none():
    bds = to_bds(WHOLE).drop(columns="BASE")
    for without in (bds, bds.assign(BASE=np.nan), bds.assign(ABLFL="")):
        assert "has_baseline = false" in refusal(without)
        data = checked(without, **NO_BASELINE)
        assert np.isnan(data.trial.baseline).all()
        np.testing.assert_array_equal(data.trial.outcome, WHOLE.filter(like="Week"))
        assert not data.findings
    assert "no baseline is used" in refusal(bds, missing_baseline="mean", **NO_BASELINE)


@pytest.mark.slow
def test_a_baseline_that_goes_unused_is_warned_of():
    bds = to_bds(WHOLE)
    first = bds.drop_duplicates("USUBJID").assign(AVAL=lambda rows: rows["BASE"])
    at_visit, flagged = first.assign(AVISIT="Baseline"), first.assign(AVISIT="Day 1", ABLFL="Y")
    for having in (bds, *(pd.concat([rows, bds]).drop(columns="BASE") for rows in (at_visit, flagged))):
        assert "gives a baseline for 80 subjects" in said(checked(having, **NO_BASELINE), "warning")
    assert not checked(bds.assign(BASE=0), **NO_BASELINE).findings
