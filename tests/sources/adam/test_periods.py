"""Crossovers and extensions: the arm, the dates and the reasons are those of the period that is analysed."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from cli import in_process
from findings import assert_same_trial, checked, proposed_where, refusal, said
from rtbmi import flows
from rtbmi.draft.study_file import make_draft
from trials import to_bds, wide_trial, write_study

pytestmark = pytest.mark.slow

OTHER = {"Placebo": "Active", "Active": "Placebo"}
START = pd.Timestamp("2025-01-01")
FIRST = wide_trial(seed=1)
SECOND = wide_trial(seed=2).assign(TRT01P=FIRST["TRT01P"].map(OTHER))
ADSL = FIRST[["USUBJID", "TRT01P"]].assign(TRT02P=SECOND["TRT01P"])
DATED_ADSL = ADSL.assign(TR01SDT=START, TR02SDT=START + pd.Timedelta(days=28))


def rows_of(wide, period):
    bds = to_bds(wide).rename(columns={"TRT01P": "TRTP"})
    days = 28 * (period - 1) + 7 * bds["AVISIT"].str[-1].astype(int)
    return bds.assign(APERIOD=period, ADT=START + pd.to_timedelta(days, "D"))


BOTH = pd.concat([rows_of(FIRST, 1), rows_of(SECOND, 2)], ignore_index=True)
# The same trial, with the second period's visits called Week 5 to Week 7.
IN_TURN = BOTH.assign(AVISIT="Week " + (BOTH["AVISIT"].str[-1].astype(int) + 4 * (BOTH["APERIOD"] - 1)).astype(str))
LATER = ["Week 5", "Week 6", "Week 7"]
ONE_BASELINE = IN_TURN.assign(BASE=IN_TURN.groupby("USUBJID")["BASE"].transform("first"))
RIGHT = {1: checked(to_bds(FIRST)), 2: checked(to_bds(SECOND))}


@pytest.mark.parametrize("period", [1, 2])
@pytest.mark.parametrize(
    ("bds", "adsl"),
    [
        (BOTH, None),
        (BOTH, ADSL),
        (BOTH.drop(columns="TRTP"), ADSL),
        (BOTH, ADSL.drop(columns="TRT02P")),
        (BOTH.merge(ADSL), None),
        (BOTH.drop(columns="TRTP").merge(ADSL), None),
    ],
    ids=["rows", "both", "adsl", "adsl of period 1", "merged", "merged, no TRTP"],
)
def test_the_arm_is_that_of_the_period(bds, adsl, period):
    data = checked(bds, adsl, where={"APERIOD": period}, covariates=["AGE"])
    assert_same_trial(data, RIGHT[period])
    assert said(data, "warning") == ""
    assert list(data.trial.terms[0].values) == list({1: FIRST, 2: SECOND}[period]["AGE"])


@pytest.mark.parametrize("adsl", [None, ADSL])
def test_the_visits_may_choose_the_period(adsl):
    assert_same_trial(checked(IN_TURN, adsl), RIGHT[1])
    assert_same_trial(checked(IN_TURN, adsl, visits=LATER), RIGHT[2])


def test_a_period_by_its_label():
    bds = BOTH.assign(APERIODC="Period 0" + BOTH["APERIOD"].astype(str)).drop(columns=["APERIOD", "TRTP"])
    data = checked(bds, ADSL, where={"APERIODC": "Period 02"})
    assert_same_trial(data, RIGHT[2])
    assert "So the arm is TRT02P" in said(data, "note")


def test_each_period_may_have_its_own_population():
    bds = BOTH.assign(FASFL=np.where((BOTH["APERIOD"] == 2) & (BOTH["USUBJID"] == "S0000"), "N", "Y"))
    assert [len(checked(bds, where={"APERIOD": p}, population="FASFL").trial.subjects) for p in (1, 2)] == [80, 79]


def test_a_subject_with_no_row_in_the_period_does_not_keep_the_other_arm():
    bds = BOTH[(BOTH["APERIOD"] == 1) | (BOTH["USUBJID"] != "S0000")].assign(
        BASE=lambda rows: rows["USUBJID"].str[1:].astype(int)
    )
    assert 'subject "S0000": The subject has no row to take TRTP from' in refusal(bds, where={"APERIOD": 2})


@pytest.mark.parametrize(
    ("bds", "adsl"),
    [
        (rows_of(SECOND, 2).drop(columns=["APERIOD", "TRTP"]), DATED_ADSL),
        (rows_of(SECOND, 2).drop(columns="APERIOD").rename(columns={"TRTP": "TRTA"}), ADSL),
    ],
    ids=["dates", "treatments"],
)
def test_a_period_that_is_only_inferred_must_be_stated(bds, adsl):
    assert 'Set columns.arm = "TRT02P"' in refusal(bds, adsl)
    data = checked(bds, adsl, columns={"arm": "TRT02P"})
    assert_same_trial(data, RIGHT[2])
    assert said(data, "warning") == ""


def test_the_actual_treatment_may_be_the_only_sign():
    bds, adsl = rows_of(SECOND, 2).rename(columns={"TRTP": "TRTA"}), ADSL.drop(columns="TRT02P")
    assert 'Set columns.arm = "TRTA"' in refusal(bds, adsl)
    assert 'Set columns.arm = "TRT02A"' in refusal(bds.drop(columns="TRTA"), ADSL.rename(columns={"TRT02P": "TRT02A"}))
    assert "as in a later period" in said(checked(bds.drop(columns="APERIOD"), adsl), "warning")
    misdosed = rows_of(FIRST, 1).assign(TRTA=lambda rows: rows["TRTP"].mask(rows["USUBJID"] < "S0004", "Active"))
    assert said(checked(misdosed, adsl)) == ""


def test_where_nothing_tells_the_period_it_says_so():
    bds = rows_of(SECOND, 2).drop(columns=["APERIOD", "TRTP"])
    assert "another treatment in TRT02P" in said(checked(bds, ADSL), "warning")
    assert said(checked(bds, ADSL, columns={"arm": "TRT02P"})) == ""
    assert said(checked(bds, ADSL.assign(TRT02P=ADSL["TRT01P"]))) == ""


def test_a_stated_arm_of_another_period_is_a_caution():
    data = checked(BOTH, ADSL, where={"APERIOD": 2}, columns={"arm": "TRT01P"})
    (caution,) = [finding for finding in data.findings if finding.caution]
    assert 'set columns.arm = "TRT02P"' in caution.remedy


def test_an_open_label_period_is_analysed_as_first_randomised():
    bds, adsl = BOTH.assign(TRTP=BOTH["TRTP"].where(BOTH["APERIOD"] == 1, "Active")), ADSL.assign(TRT02P="Active")
    data = checked(bds, adsl, where={"APERIOD": 2})
    assert [data.trial.arms[arm] for arm in data.trial.arm] == list(ADSL["TRT01P"])
    assert "TRT02P gives 40 subjects another treatment" in said(data, "warning")
    assert "two arms" not in said(data)
    assert said(checked(bds, adsl, where={"APERIOD": 2}, columns={"arm": "TRT01P"}), "warning") == ""


@pytest.mark.parametrize("where", [{}, {"APERIOD": [1, 2]}])
@pytest.mark.parametrize("adsl", [None, ADSL])
def test_a_crossovers_periods_are_not_combined(adsl, where):
    message = refusal(BOTH, adsl, where=where)
    assert "periods of a crossover are not combined" in message
    assert "\n" not in message
    assert_same_trial(checked(BOTH, adsl, where=proposed_where(message)), RIGHT[1])


@pytest.mark.parametrize(
    ("bds", "adsl"),
    [
        (ONE_BASELINE, ADSL),
        (ONE_BASELINE, None),
        (ONE_BASELINE.drop(columns=["APERIOD", "TRTP"]), DATED_ADSL),
        (ONE_BASELINE.drop(columns=["APERIOD", "ADT"]), ADSL),
    ],
)
def test_nor_are_their_visits(bds, adsl):
    assert "periods of a crossover are not combined" in refusal(
        bds.drop(columns=["AGE"]), adsl, visits=["Week 3", "Week 7"]
    )


def extension():
    """Every fifth subject stops early in period 1, and everyone then takes the drug in period 2."""
    stops = np.arange(len(FIRST)) % 5 == 0
    adsl = DATED_ADSL.assign(
        TRT02P="Active",
        TR01EDT=START + pd.to_timedelta(np.where(stops, 10, 21), "D"),
        TR02EDT=START + pd.Timedelta(days=200),
        TRTEDT=START + pd.Timedelta(days=200),
        DCT01RS=np.where(stops, "ADVERSE EVENT", ""),
        DCTREAS=np.where(np.arange(len(FIRST)) % 7 == 0, "MOVED", ""),
    )
    return rows_of(FIRST, 1).drop(columns=["APERIOD", "TRTP"]), adsl


@pytest.mark.parametrize(
    ("key", "whole", "own"),
    [("date", "TRTEDT", "TR01EDT"), ("date", "TR02EDT", "TR01EDT"), ("reason", "DCTREAS", "DCT01RS")],
)
def test_events_of_another_period_are_a_caution(key, whole, own):
    cautions = [str(each) for each in checked(*extension(), events={key: whole}).findings if each.caution]
    assert any(f'set events.{key} = "{own}"' in text for text in cautions)
    assert "of the whole trial" not in said(checked(*extension(), events={key: own}))


def test_the_periods_own_last_dose_is_the_one_that_is_missed_and_drawn():
    data = checked(*extension())
    assert 'events.date = "TR01EDT"' in said(data, "warning")
    assert (data.discontinuation.end, data.discontinuation.status) == ("TR01EDT", "DCT01RS")


def drafted(folder, bds, adsl):
    bds.to_csv(folder / "bds.csv", index=False)
    adsl.to_csv(folder / "adsl.csv", index=False)
    return make_draft(folder / "bds.csv", folder / "adsl.csv", None).text


def test_init_drafts_the_periods_date_and_reason(tmp_path):
    bds, adsl = extension()
    assert re.findall(r'(?m)^# (?:date|reason) = "(\w+)"', drafted(tmp_path, bds, adsl)) == ["DCT01RS", "TR01EDT"]
    second = adsl.assign(
        TRT02P=ADSL["TRT02P"], TR02EDT=START + pd.Timedelta(days=49), DCT02RS=adsl["DCT01RS"][::-1].array
    )
    text = drafted(tmp_path, rows_of(SECOND, 2), second)
    assert re.findall(r'(?m)^# (?:date|reason) = "(\w+)"', text) == ["DCT02RS", "TR02EDT"]


@pytest.mark.parametrize("bds", [BOTH[::-1], IN_TURN], ids=["the same visits", "visits in turn"])
def test_init_drafts_one_period_of_a_crossover(tmp_path, bds):
    text = drafted(tmp_path, bds, ADSL)
    assert "NO RIGHT DRAFT" not in text
    analysis = tomllib.loads(text)["analysis"][0]
    assert_same_trial(checked(bds, ADSL, visits=analysis["visits"], where=analysis.get("where", {})), RIGHT[1])


def test_a_run_of_a_later_period_reproduces(home, no_pdf, tmp_path):
    path = write_study(tmp_path, BOTH.drop(columns="TRTP").merge(ADSL), where={"APERIOD": 2}, inference=["rubin"])
    folder = flows.run_study(path, tmp_path / "out")
    assert in_process("reproduce", folder).returncode == 0
