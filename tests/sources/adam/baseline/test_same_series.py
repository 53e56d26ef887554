"""A value and its baseline are of one timepoint, side or average."""

import numpy as np
import pandas as pd
import pytest

from findings import assert_same_trial, checked, refusal, said
from rtbmi.audit.corrections import suspected
from trials import bds_trial

pytestmark = pytest.mark.slow

BDS = bds_trial().dropna(subset="AVAL")
AT_BASELINE = BDS.drop_duplicates("USUBJID").assign(AVISIT="Baseline", AVAL=lambda rows: rows["BASE"])
ROWS = pd.concat([AT_BASELINE, BDS], ignore_index=True)
CLEAN = checked(BDS)


def shifted(by, has_baseline=False, **labels):
    rows = ROWS.assign(AVAL=ROWS["AVAL"] + by, BASE=ROWS["BASE"] + by if has_baseline else np.nan, **labels)
    return rows.assign(ABLFL=np.where(has_baseline & (rows["AVISIT"] == "Baseline"), "Y", ""))


def timepoints(*with_baseline):
    """Their average is the clean trial."""
    series = [
        ("LYING", 2, {"ATPT": "LYING"}),
        ("STANDING", -2, {"ATPT": "STANDING"}),
        ("AVERAGE", 0, {"DTYPE": "AVERAGE"}),
    ]
    return pd.concat([shifted(by, name in with_baseline, **labels) for name, by, labels in series], ignore_index=True)


@pytest.mark.parametrize(
    "with_baseline", [["LYING"], ["LYING", "STANDING"], ["AVERAGE"], ["LYING", "STANDING", "AVERAGE"]]
)
@pytest.mark.parametrize("without", [[], ["BASE"], ["ABLFL"]])
@pytest.mark.parametrize("where", [{}, {"DTYPE": "AVERAGE"}])
def test_an_average_takes_the_average_at_baseline(with_baseline, without, where):
    data = checked(timepoints(*with_baseline).drop(columns=without), where=where)
    assert_same_trial(data, CLEAN)
    assert bool(said(data, "warning")) == ("AVERAGE" not in with_baseline)


def test_an_average_over_timepoints_that_no_known_column_names():
    bds = timepoints("LYING").rename(columns={"ATPT": "HOW"})
    findings = checked(bds).findings
    (caution,) = [each for each in findings if each.caution]
    assert 'set columns.baseline = "Baseline"' in caution.remedy
    assert [each.name for each in suspected("0.2.0", findings)] == ["A baseline of another series"]

    mended = checked(bds, columns={"baseline": "Baseline"})
    assert_same_trial(mended, CLEAN)
    assert said(mended, "warning") == ""
    assert said(checked(timepoints("AVERAGE").rename(columns={"ATPT": "HOW"})), "warning") == ""


def test_a_timepoint_takes_its_own():
    data = checked(timepoints("LYING"), where={"ATPT": "STANDING"})
    np.testing.assert_allclose(data.trial.baseline, CLEAN.trial.baseline - 2)
    assert 'the baselines that the data give are of ATPT "LYING". Those are not used' in said(data, "warning")
    assert (
        said(checked(timepoints("LYING"), where={"ATPT": "STANDING"}, columns={"baseline": "Baseline"}), "warning")
        == ""
    )


@pytest.mark.parametrize("where", [{}, {"ATPT": "STANDING"}])
def test_a_visit_of_another_name_must_be_stated(where):
    bds = timepoints("LYING").replace({"AVISIT": {"Baseline": "Day 1"}})
    message = said(checked(bds, where=where), "warning") if where else refusal(bds)
    assert 'its baseline is of ATPT "LYING"' in message
    data = checked(bds, where=where, columns={"baseline": "Day 1"})
    np.testing.assert_allclose(data.trial.baseline, CLEAN.trial.baseline - (2 if where else 0))
    assert said(data, "warning") == ""


def test_a_baseline_copied_from_another_timepoint():
    bds = timepoints("LYING")
    bds["BASE"] = bds.groupby("USUBJID")["BASE"].transform("first")
    assert 'of DTYPE "AVERAGE", but its baseline is of ATPT "LYING"' in said(checked(bds), "warning")


def test_a_baseline_before_dosing_serves_every_timepoint():
    before = AT_BASELINE.assign(AVISIT="Day 1", ATPT="BEFORE DOSING", ABLFL="Y")
    bds = pd.concat([before, BDS.assign(ATPT="1 H"), BDS.assign(ATPT="2 H", AVAL=BDS["AVAL"] + 1)], ignore_index=True)
    data = checked(bds.drop(columns="BASE"), where={"ATPT": "1 H"})
    assert_same_trial(data, CLEAN)
    assert said(data) == ""


@pytest.mark.parametrize("has_base", [False, True])
def test_so_it_does_if_every_visit_has_that_timepoint(has_base):
    bds = pd.concat([shifted(0, True, ATPT="PRE-DOSE"), shifted(4, ATPT="2 H")], ignore_index=True)
    bds["BASE"] = bds.groupby("USUBJID")["BASE"].transform("first")
    data = checked(bds if has_base else bds.drop(columns="BASE"), where={"ATPT": "2 H"})
    np.testing.assert_allclose(data.trial.baseline, CLEAN.trial.baseline)
    assert said(data) == ""


def test_the_other_side_is_never_a_baseline():
    both = pd.concat([shifted(0, AFEYE="Study Eye"), shifted(3, True, AFEYE="Fellow Eye")], ignore_index=True)
    assert_same_trial(checked(both, where={"AFEYE": "Study Eye"}), CLEAN)
    message = refusal(both.replace({"AVISIT": {"Baseline": "Day 1"}}), where={"AFEYE": "Study Eye"})
    assert 'of AFEYE "Study Eye", but its baseline is of AFEYE "Fellow Eye"' in message

    one_each = shifted(0, True, SIDE="LEFT").drop(columns="BASE")
    one_each.loc[0, "SIDE"] = "RIGHT"
    assert 'subject "S0000": The value is of SIDE "LEFT"' in refusal(one_each)
