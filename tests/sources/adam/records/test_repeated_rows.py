"""Several rows for a subject and visit: imputations, summaries, and the `where` that is proposed for the rest."""

import numpy as np
import pandas as pd
import pytest

from findings import assert_same_trial, checked, imputations, proposed_where, refusal, said, with_averages
from trials import bds_trial

BDS = bds_trial()
SEEN = BDS.dropna(subset="AVAL")


@pytest.fixture(scope="module")
def clean():
    return checked(BDS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("IMPNUM", [1, 2, 3]),
        ("_Imputation_", [1, 2]),
        (".imp", [1, 2, 3]),
        ("draw", [0, 1, 2]),
        ("copy", [1, 2]),
        ("set", list("abcde")),
    ],
)
def test_stacked_imputations_are_refused_and_so_is_one_of_them(column, labels):
    stacked, _ = imputations(BDS, column, labels)
    message = refusal(stacked)
    assert f"already imputed: {column.upper()} tells apart {len(labels)} imputations" in message
    assert "before imputation" in message
    assert "where" not in message
    assert "`where` picks one imputation" in refusal(stacked, where={column: labels[0]})


def test_imputations_with_no_column_or_beside_timepoints():
    stacked, _ = imputations(BDS, "draw")
    assert "already imputed" in refusal(stacked.drop(columns="draw"))
    both = pd.concat([stacked.assign(ATPT="AM"), stacked.assign(ATPT="PM", AVAL=stacked["AVAL"] + 1)])
    assert "already imputed" in refusal(both)
    assert "already imputed" in refusal(both, where={"ATPT": "AM", "draw": 2})


def test_imputations_rounded_like_the_scale():
    stacked, _ = imputations(BDS.round({"AVAL": 0}), "draw", places=0)
    assert "already imputed" in refusal(stacked, where={"draw": 1})


@pytest.mark.slow
@pytest.mark.parametrize(("column", "original"), [(".imp", 0), ("draw", 0), ("IMPNUM", None), ("draw", None)])
@pytest.mark.parametrize("whole_copies", [True, False])
def test_the_remedy_finds_the_observed_data_among_the_copies(clean, column, original, whole_copies):
    stacked, imputed = imputations(BDS, column)
    bds = pd.concat([BDS.assign(**{column: original}), stacked if whole_copies else stacked[imputed]])
    data = checked(bds, where=proposed_where(refusal(bds)))
    assert_same_trial(data, clean)
    assert said(data) == ""
    assert "already imputed" in refusal(bds, where={column: [original if original == 0 else "", 1]})


@pytest.mark.slow
def test_one_completed_imputation(clean):
    one, imputed = imputations(BDS, labels=[1])
    assert "one completed imputation" in refusal(one)
    flagged = one.drop(columns="IMPNUM").assign(imputed=imputed)
    data = checked(flagged, where=proposed_where(refusal(flagged)))
    assert_same_trial(data, clean)
    assert said(data, "warning") == ""
    unmarked = imputations(BDS, labels=[1], places=9)[0].drop(columns="IMPNUM")
    assert "may be already imputed" in said(checked(unmarked), "warning")


@pytest.mark.slow
def test_imputed_rows_that_dtype_marks_are_set_aside(clean):
    stacked, imputed = imputations(BDS)
    stacked["DTYPE"] = np.where(imputed, "MI", "")
    assert "before imputation" in refusal(stacked)
    for data in (checked(stacked, where={"IMPNUM": 2}), checked(stacked[stacked["IMPNUM"] == 1])):
        assert_same_trial(data, clean)
        assert "set aside, and count as missing" in said(data, "note")
        assert said(data, "warning") == ""
    assert 'Remove "MI" from keep_dtypes' in refusal(stacked[stacked["IMPNUM"] == 1], keep_dtypes=["MI"])


def test_one_imputation_less_its_imputed_rows_is_the_observed_data():
    endpoint = BDS[BDS["AVISIT"] == "Week 3"]
    stacked, imputed = imputations(endpoint)
    data = checked(
        stacked.assign(DTYPE=np.where(imputed, "RTB", "")), visits=["Week 3"], where={"IMPNUM": 1, "DTYPE": ""}
    )
    assert_same_trial(data, checked(endpoint, visits=["Week 3"]))
    assert said(data, "warning") == ""


@pytest.mark.slow
@pytest.mark.parametrize("dropout", [0, 0.12])
def test_readers_who_often_agree_are_not_imputations(dropout):
    first = bds_trial(dropout=dropout).round({"AVAL": 0})
    second = first.assign(AVAL=first["AVAL"] + np.random.default_rng(0).choice([-1, 0, 0, 0, 0, 1], len(first)))
    both = pd.concat([first.assign(READER=1), second.assign(READER=2)])
    data = checked(both, where=proposed_where(refusal(both)))
    assert_same_trial(data, checked(first))
    assert said(data) == ""


def test_imp_may_be_the_medicinal_product():
    bds = bds_trial(dropout=0)
    assert said(checked(bds.assign(IMP=(bds["TRT01P"] == "Active").astype(int)))) == ""


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["AVERAGE", "Median", "MAXIMUM"])
def test_a_summary_row_stands_for_its_measurements(clean, dtype):
    data = checked(with_averages(BDS, dtype))
    assert_same_trial(data, clean)
    assert f'DTYPE "{dtype.upper()}" is used; elsewhere, the single row' in said(data, "note")
    assert data.rows_read == data.rows_used + sum(item.count for item in data.set_aside)


def test_a_summary_row_at_baseline(clean):
    rows = BDS.drop_duplicates("USUBJID").assign(AVISIT="Baseline", AVAL=lambda bds: bds["BASE"], ABLFL="Y")
    assert_same_trial(checked(with_averages(pd.concat([rows, BDS], ignore_index=True)).drop(columns="BASE")), clean)


@pytest.mark.slow
def test_summary_rows_that_leave_a_doubt(clean):
    bds = with_averages(BDS)
    summary = bds["DTYPE"] == "AVERAGE"
    two_kinds = pd.concat([bds, bds[summary].assign(DTYPE="MAXIMUM", AVAL=bds["AVAL"] + 0.5)])
    assert_same_trial(checked(two_kinds, where=proposed_where(refusal(two_kinds))), clean)

    flagged = bds.assign(ANL01FL=np.where(bds.duplicated(["USUBJID", "AVISIT"]), "", "Y"))
    assert proposed_where(refusal(flagged)) == {"ANL01FL": "Y"}

    for unclear in (bds.drop(bds.index[summary][0]), bds.assign(AVAL=bds["AVAL"] + 5 * summary)):
        assert "No `where` leaves one row for every subject and visit" in refusal(unclear)


@pytest.mark.slow
def test_a_proposed_where_keeps_the_conditions_that_are_there(clean):
    morning = pd.concat([BDS.assign(ANL01FL="Y"), SEEN[::5].assign(ANL01FL="", AVAL=0)]).assign(ATPT="AM")
    bds = pd.concat([morning, morning.assign(ATPT="PM", AVAL=morning["AVAL"] + 1)])
    for where in ({}, {"ATPT": "AM"}):
        assert_same_trial(checked(bds, where=proposed_where(refusal(bds, where=where))), clean)


@pytest.mark.slow
def test_no_where_is_proposed_that_loses_a_value_or_a_subject():
    repeats = pd.concat([SEEN[1:].assign(ANL01FL="Y"), SEEN[::5].assign(ANL01FL="", AVAL=0)])
    assert "where = " not in refusal(repeats)
    namesakes = pd.concat([SEEN.assign(COUNTRY="DE"), SEEN.assign(COUNTRY="FR", TRT01P="Other", AVAL=SEEN["AVAL"] + 1)])
    assert "where = " not in refusal(namesakes)


def test_where_that_removes_an_only_value_says_so():
    bds = bds_trial(dropout=0).assign(ANL01FL="Y")
    bds.loc[[2, 4, 5], "ANL01FL"] = ""
    message = said(checked(bds, where={"ANL01FL": "Y"}), "warning")
    assert 'row 3, subject "S0000": `where` removes a subject\'s only value' in message
    assert 'Such visits: 3 (1 at "Week 2", 2 at "Week 3"). Subjects affected: 2.' in message
    averaged = checked(with_averages(bds_trial(n=90, visits=2)), visits=2, where={"DTYPE": "AVERAGE"})
    assert "Remove DTYPE from `where`" in said(averaged, "warning")


def test_a_missed_timepoint_is_only_noted():
    bds = pd.concat([SEEN[1:].assign(ATPT="AM"), SEEN.assign(ATPT="PM", AVAL=SEEN["AVAL"] + 1)])
    data = checked(bds, where={"ATPT": "AM"})
    assert "only value" in said(data, "note")
    assert said(data, "warning") == ""


def test_the_remedy_for_a_dtype_keeps_those_listed():
    bds = BDS.assign(DTYPE="")
    bds.loc[[0, 1], "DTYPE"] = ["LOCF", "DERIVED"]
    assert 'keep_dtypes = ["LOCF", "DERIVED"]' in refusal(bds, keep_dtypes=["LOCF"])
