import re

import numpy as np
import pandas as pd
import pytest

import rtbmi
from findings import checked, refusal, said
from trials import RUBIN, bds_trial, study, wide_trial


@pytest.mark.parametrize("data", [wide_trial(), bds_trial()], ids=["wide", "long"])
def test_a_visit_in_two_spellings(data):
    with pytest.raises(rtbmi.InputError, match="Two of the listed visits are the same"):
        rtbmi.analyze(study(["Week 1", "week  1", "Week 3"]), bds=data)


def test_with_no_identifier_each_row_is_a_subject():
    wide = wide_trial()
    data, clean = checked(wide.drop(columns="USUBJID")), checked(wide)
    np.testing.assert_array_equal(data.trial.outcome, clean.trial.outcome)
    np.testing.assert_array_equal(data.trial.arm, clean.trial.arm)
    assert "each row is taken as one" in said(data, "note")


@pytest.mark.parametrize("column", ["patient", "ID", "EYE"])
def test_a_column_that_may_link_its_rows_must_be_named(column):
    message = refusal(wide_trial().rename(columns={"USUBJID": column}))
    assert "Set columns.subject" in message
    assert '"WEEK 3"' in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wide", "keys"),
    [
        (wide_trial().rename(columns={"USUBJID": "ID"}), {}),
        (wide_trial(), {"covariates": ["WEIGHT"]}),
        (wide_trial(), {"visits": ["Week 1", "Week 9"]}),
        (wide_trial().assign(**{"Week 2": "high"}), {}),
        (pd.concat([wide_trial(), wide_trial(seed=1)]), {}),
    ],
)
def test_a_message_names_only_columns_that_the_file_has(wide, keys):
    assert not re.search("AVISIT|AVAL|BASETYPE", refusal(wide, **keys))


def test_with_no_identifier_semicolons_outrank_decimal_commas(tmp_path):
    wide = wide_trial(dropout=0)[["TRT01P", "BASE", "Week 1", "Week 2"]]
    wide.to_csv(tmp_path / "wide.csv", sep=";", decimal=",", index=False)
    keys = study(2, **RUBIN)
    from_file = rtbmi.analyze({**keys, "data": {"bds": str(tmp_path / "wide.csv")}})
    pd.testing.assert_frame_equal(from_file.table, rtbmi.analyze(keys, bds=wide).table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arm", "remedy"),
    [("Total", "Remove the row"), ("Placebo.", 'If it is "Placebo"'), ("<b>Active</b>", 'If it is "Active"')],
)
def test_an_arm_of_one_subject_that_is_plainly_a_slip(arm, remedy):
    wide = wide_trial(dropout=0)
    wide.loc[0, "TRT01P"] = arm
    assert remedy in refusal(wide, **RUBIN)
    wide.loc[0, "TRT01P"] = "Surgery"
    assert 'No other subject has the arm "Surgery"' in said(checked(wide, **RUBIN), "warning")


def test_a_level_of_one_subject_is_named():
    wide = wide_trial(dropout=0)
    assert "only one subject" not in said(checked(wide, factors=["SITE"], **RUBIN))
    wide.loc[0, "SITE"] = "Nroth"
    assert 'only one subject each: "Nroth".' in said(checked(wide, factors=["SITE"], **RUBIN), "note")
