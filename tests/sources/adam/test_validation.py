import numpy as np
import pandas as pd
import pytest

import rtbmi
from trials import bds_trial, prepared, study, wide_trial


def errors(bds, adsl=None, **keys):
    with pytest.raises(rtbmi.InputError) as caught:
        prepared(bds, adsl, **keys)
    assert all(finding.file and finding.problem and finding.remedy for finding in caught.value.findings)
    return str(caught.value)


@pytest.fixture
def bds():
    return bds_trial(dropout=0).astype({"AVAL": object, "BASE": object})


@pytest.fixture
def adsl():
    return wide_trial()[["USUBJID", "TRT01P", "AGE"]].assign(ITTFL="Y")


@pytest.mark.slow
def test_all_findings_come_at_once(bds):
    bds["CHG"] = bds["AVAL"] - bds["BASE"]
    bds.loc[0, "AVAL"] = "high"
    bds.loc[3, "TRT01P"] = "Placebo"
    bds.loc[7, "BASE"] = 99.0
    bds.loc[9:11, "BASE"] = np.nan
    bds.loc[12, "CHG"] += 0.01
    bds = pd.concat([bds.assign(ATPT="AM"), bds.loc[[15]].assign(ATPT="PM")], ignore_index=True)
    message = errors(bds, covariates=["WEIGHT"], reference="placebos", visits=["Week 1", "Week 2", "Week 9"])
    for expected in [
        'bds, row 1, subject "S0000": AVAL is "high"',
        'rows 4, 5, subject "S0001": The subject has more than one arm: TRT01P is "Placebo", "Active"',
        'subject "S0002": The subject has more than one baseline',
        'subject "S0003": The baseline is missing',
        'row 13, subject "S0004": CHG is',
        'rows 16, 241, subject "S0005": 2 rows for visit "Week 1". They differ in ATPT ("AM", "PM")',
        'There is no column "WEIGHT"',
        'There is no arm "placebos". Did you mean "Placebo"?',
        'Set visits from those that are there: "Week 1", "Week 2", "Week 3"',
    ]:
        assert expected in message


def test_absent_columns_and_parameters(bds):
    message = errors(bds.drop(columns=["AVAL", "TRT01P", "BASE"]))
    assert all(f'no column "{name}"' in message for name in ("AVAL", "TRT01P", "BASE"))
    assert 'no parameter "HBA1C". Set parameter from those that are there: "SCORE"' in errors(bds, parameter="HBA1C")
    assert 'one of "OTHER", "SCORE"' in errors(pd.concat([bds, bds.assign(PARAMCD="OTHER")]))


def test_a_column_that_is_wrong_throughout_is_summarised(bds):
    message = errors(bds.assign(AVAL="x"))
    assert message.count("not a finite number") == 20
    assert "220 more cases" in message


def test_adsl_and_bds_must_agree(bds, adsl):
    adsl.loc[1, "TRT01P"] = "Placebo"
    message = errors(bds, pd.concat([adsl[1:], adsl[5:6]]))
    assert 'subject "S0000": The subject is not in adsl' in message
    assert 'subject "S0001": The subject is in two arms' in message
    assert 'subject "S0005": The subject has 2 rows' in message


def test_a_subject_with_nothing_after_baseline_stays_in(bds, adsl):
    bds.loc[:2, "AVISIT"] = "Baseline"
    trial = prepared(bds, adsl).trial
    assert len(trial.subjects) == 80
    assert np.isnan(trial.outcome[0]).all()


def test_every_row_and_subject_is_accounted_for(bds, adsl):
    adsl.loc[0, "ITTFL"] = "N"
    bds = bds.assign(DTYPE="", ANL01FL="Y")
    bds.loc[3:5, "BASE"] = np.nan
    bds.loc[8, "DTYPE"] = "LOCF"
    bds.loc[9, "DTYPE"] = "AVERAGE"
    bds.loc[10, "ANL01FL"] = ""
    bds.loc[12, "AVAL"] = np.nan
    bds.loc[15, "AVISIT"] = "Unscheduled"
    bds = pd.concat([bds, bds[:7].assign(PARAMCD="OTHER")])
    data = prepared(
        bds, adsl, parameter="SCORE", population="ITTFL", where={"ANL01FL": "Y"}, missing_baseline="exclude"
    )
    assert {(item.unit, item.reason): item.count for item in data.set_aside} == {
        ("rows", "Other parameters"): 7,
        ("subjects", "Not in the population (ITTFL)"): 1,
        ("rows", "Subject not in the population"): 3,
        ("subjects", "No baseline value"): 1,
        ("rows", "Subject with no baseline value"): 3,
        ("rows", "Not selected by ANL01FL"): 1,
        ("rows", "Baseline and other visits"): 1,
        ("rows", "Imputed in the data (DTYPE LOCF)"): 1,
        ("rows", "No value"): 1,
    }
    assert (data.rows_read, data.rows_used) == (247, 230)
    assert np.isfinite(data.trial.outcome).sum() == 230


def test_an_unknown_dtype_is_a_question(bds):
    bds = bds.assign(DTYPE="")
    bds.loc[2, "DTYPE"] = "DERIVED"
    assert 'keep_dtypes = ["DERIVED"]' in errors(bds)
    assert prepared(bds, keep_dtypes=["DERIVED"]).rows_used == 240
    assert prepared(bds, drop_dtypes=["DERIVED"]).rows_used == 239


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["HALFLLOQ", "LLOD", "LLOQ", "ULOD", "uloq"])
def test_a_value_at_a_limit_of_the_test_is_an_observation(bds, dtype):
    bds.loc[2, ["AVAL", "DTYPE"]] = [0.5, dtype]
    data = prepared(bds)
    assert data.trial.outcome[0, 2] == 0.5
    assert any("beyond a limit" in finding.problem for finding in data.findings)
    assert np.isnan(prepared(bds, drop_dtypes=[dtype]).trial.outcome[0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["LOV", "LVPD"])
def test_a_last_value_carried_to_a_visit_is_imputed(bds, dtype):
    bds.loc[2, "DTYPE"] = dtype
    assert np.isnan(prepared(bds).trial.outcome[0, 2])
    assert prepared(bds, keep_dtypes=[dtype]).rows_used == 240


def test_a_copy_may_be_of_either_kind(bds):
    bds.loc[2, "DTYPE"] = "COPY"
    assert "a copy of its own visit's observation, or was it imputed from another visit?" in errors(bds)


def with_baseline_rows(bds):
    rows = bds.drop_duplicates("USUBJID").assign(AVISIT="Baseline", AVAL=lambda b: b["BASE"], ABLFL="Y", ANL01FL="")
    return pd.concat([rows, bds.assign(ANL01FL="Y")], ignore_index=True).drop(columns="BASE")


@pytest.mark.slow
def test_the_baseline_row_is_used_even_if_where_leaves_it_out(bds):
    morning = with_baseline_rows(bds).assign(ATPT="AM")
    both = pd.concat([morning.assign(ATPT="PM", AVAL=morning["AVAL"] + 5), morning], ignore_index=True)
    where = {"ANL01FL": "Y", "ATPT": "AM"}
    np.testing.assert_array_equal(prepared(both, where=where).trial.baseline, prepared(bds).trial.baseline)
    # Another timepoint's baseline is no stand-in.
    assert 'subject "S0000": The baseline is missing' in errors(both.drop(len(morning)), where=where)


def test_where_cannot_pick_a_subgroup(bds):
    assert "To select subjects, use `population`" in errors(bds, where={"SITE": "North"})


def test_missing_and_textual_covariates(bds, adsl):
    adsl.loc[2, "AGE"] = np.nan
    message = errors(bds, adsl, covariates=["AGE", "SITE"])
    assert 'adsl, subject "S0002": AGE is empty' in message
    assert "list it under factors" in message


def test_numbers_match_however_they_are_written():
    bds = bds_trial().assign(AVISIT=lambda b: b["AVISIT"].str[-1].astype(float)).rename(columns=str.lower)
    table = rtbmi.analyze(study([1, 2.0, "3"], resamples=10), bds=bds).table
    assert list(table["visit"].unique()) == ["1", "2.0", "3"]


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["SITEID", "centre", "STUDYID"])
@pytest.mark.parametrize("in_adsl", [False, True])
def test_subjects_numbered_within_each_site(bds, adsl, unit, in_adsl):
    def renumbered(table):
        number = table["USUBJID"].str[1:].astype(int)
        return table.assign(USUBJID=number % 15, **{unit: number // 15})

    message = errors(renumbered(bds), renumbered(adsl) if in_adsl else None)
    assert f"USUBJID repeats across {unit.upper()}" in message
    assert "\n" not in message  # and none of its consequences


def test_repeated_rows_are_told_before_the_baselines_that_follow_from_them(bds):
    both = pd.concat([bds.assign(EYE="Left"), bds.assign(EYE="Right", AVAL=bds["AVAL"] + 1, BASE=bds["BASE"] + 1)])
    assert '2 rows for visit "Week 1"' in errors(both).splitlines()[0]


def test_a_covariate_that_changes_with_the_visit_is_refused_whatever_is_listed(bds):
    assert "more than one value: WEIGHT" in errors(
        bds.assign(WEIGHT=bds["AVAL"]), visits=["Week 3"], covariates=["WEIGHT"]
    )
