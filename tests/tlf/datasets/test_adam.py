"""The imputed data as an ADaM BDS, and the table of its derivations."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest

from exports import adam_trial, export_arguments, imputed_bds, validated
from rtbmi.tlf.datasets.derivations import derivations_csv
from rtbmi.tlf.datasets.imputed import adam_bds, adam_labels
from trials import DATED, EXACT, bds_trial, wide_trial, with_events

CSV = {"output": {"imputed": "csv"}}


def adam(bds, adsl=None, top=None, **keys):
    return adam_bds(*export_arguments(bds, adsl, top, **keys))


def visits(data):
    return dict(data[["AVISIT", "AVISITN"]].drop_duplicates().to_numpy().tolist())


def said(bds, adsl=None, top=None, **keys):
    return "\n".join(map(str, validated(bds, adsl, {**CSV, **(top or {})}, **keys)[1].findings))


def with_baseline_rows(bds, visit="Day 1", number=1):
    rows = bds.drop_duplicates("USUBJID").assign(AVISIT=visit, AVISITN=number, AVAL=lambda b: b["BASE"], ABLFL="Y")
    return pd.concat([bds, rows], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "changes"),
    [({}, ["CHG"]), ({"response": "percent-change"}, ["CHG", "PCHG"]), ({"transform": "log"}, ["CHG", "R2BASE"])],
)
def test_it_has_the_values_of_the_older_layout_and_a_baseline_row(keys, changes):
    arguments = export_arguments(adam_trial(gaps=0.1), population="ITTFL", covariates=["AGE"], **keys)
    data, older = adam_bds(*arguments), imputed_bds(*arguments)
    assert list(data.columns[:6]) == ["STUDYID", "USUBJID", "TRT01P", "TRT01PN", "ITTFL", "AGE"]
    assert set(data["STUDYID"]) == {"ABC-1"}
    assert set(data["ITTFL"]) == {"Y"}
    assert set(zip(data["TRT01P"], data["TRT01PN"], strict=True)) == {("Placebo", 1), ("Active", 51)}
    assert visits(data) == {"Baseline": 0, "Week 1": 10, "Week 2": 20, "Week 3": 30}

    baselines = data.query("ABLFL == 'Y'")
    assert len(baselines) == 4 * 80 == len(baselines[["USUBJID", "PARAMCD", "BASETYPE"]].drop_duplicates())
    assert list(baselines["AVAL"]) == list(baselines["BASE"])
    assert baselines[changes].isna().all(axis=None)
    assert set(baselines["DTYPE"]) == {""}
    later = data.query("ABLFL == ''").rename(columns={"TRT01P": "TRTP"}).reset_index(drop=True)
    pd.testing.assert_frame_equal(later[older.columns], older, check_dtype=False, check_exact=True)


@pytest.mark.slow
def test_a_source_with_none_of_them():
    for source in (bds_trial(), wide_trial().assign(AVISITN=7)):
        data = adam(source)
        assert list(data.columns[:4]) == ["STUDYID", "USUBJID", "TRT01P", "IMPNUM"]
        assert set(data["STUDYID"]) == {"TEST"}
        assert visits(data) == {"Baseline": 0, "Week 1": 1, "Week 2": 2, "Week 3": 3}
        assert not said(source)


def test_visits_that_are_named_by_numbers_keep_them_and_the_older_layout_its_positions():
    bds = bds_trial().assign(AVISIT=lambda b: b["AVISIT"].str[-1].astype(int) * 4 - 4)
    arguments = export_arguments(bds, visits=[0, 4, 8])
    assert visits(adam_bds(*arguments)) == {"Baseline": -1, "0": 0, "4": 4, "8": 8}
    assert visits(imputed_bds(*arguments)) == {"0": 1, "4": 2, "8": 3}


@pytest.mark.slow
def test_visits_are_named_and_numbered_as_in_the_source():
    bds = with_baseline_rows(adam_trial().replace({"AVISITN": {20: 20.5}}))
    data = adam(bds, visits=["week 1", "WEEK 2", "Week 3"])
    assert visits(data) == {"Day 1": 1, "Week 1": 10, "Week 2": 20.5, "Week 3": 30}
    bds.loc[bds.index[-3:], ["AVISIT", "AVISITN"]] = ["Screening", -2]
    assert visits(adam(bds))["Baseline"] == 0
    assert visits(adam(with_baseline_rows(adam_trial(), number=10)))["Day 1"] == 0


@pytest.mark.slow
def test_visits_and_their_numbers_are_one_to_one_whatever_the_source_has():
    bds = adam_trial()
    bds.loc[bds.dropna().query("AVISITN == 20").index[:2], "AVISITN"] = 21
    assert visits(adam(bds))["Week 2"] == 20
    assert 'visit "Week 2" have 2 different numbers' in said(bds)
    for flaw in (10, np.nan, "x"):
        bds = adam_trial().astype({"AVISITN": object}).replace({"AVISITN": {20: flaw}})
        assert list(visits(adam(bds)).values()) == [0, 1, 2, 3]
        assert "no number of its own" in said(bds)


@pytest.mark.slow
def test_pooled_studies_keep_their_ids_and_a_flaw_in_one_stops_nothing():
    bds = adam_trial()
    pooled = bds.assign(STUDYID=np.where(bds["SITE"] == "West", "B", "A"))
    assert list(adam(pooled).query("IMPNUM == 1 and ABLFL == ''")["STUDYID"]) == list(pooled["STUDYID"])
    for flaw in ("", "other", "x" * 201, ["a list"], b"\x81\x8d"):
        bds = adam_trial().astype({"STUDYID": object})
        bds.at[0, "STUDYID"], bds.loc[[1, 2], "STUDYID"] = flaw, ["", "ABC-1"]
        assert set(adam(bds)["STUDYID"]) == {"ABC-1"}
    pooled.loc[:2, "STUDYID"] = ""
    assert set(adam(pooled)["STUDYID"]) == {"A", "B", "TEST"}
    assert "for 1 subjects" in said(pooled)
    assert not validated(pooled)[1].findings  # no imputed data are asked for
    assert set(adam(pd.concat([bds, bds[["STUDYID"]]], axis=1))["STUDYID"]) == {"ABC-1"}


def test_a_subject_with_no_row_in_the_bds_has_adsls_variables():
    adsl = adam_trial().drop_duplicates("USUBJID")[["STUDYID", "USUBJID", "TRT01P", "TRT01PN", "BASE"]]
    data = adam(bds_trial()[["USUBJID", "AVISIT", "AVAL"]][3:], adsl).query("USUBJID == 'S0000'")
    assert data[["STUDYID", "TRT01PN"]].drop_duplicates().to_numpy().tolist() == [["ABC-1", 1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arm", "flag", "columns"),
    [
        ("TRTP", "FASFL", ["TRTP", "TRTPN", "FASFL"]),
        ("TRT01A", "ITT", ["TRT01A", "TRT01AN", "ITTFL"]),
        ("Therapy", "in analysis", ["THERAPY", "THERAPYN", "TRTP", "POPFL"]),
        ("Treatment group", "ITTFL", ["TRTP", "ITTFL"]),
    ],
)
def test_the_arm_and_the_flag_keep_their_names_where_adam_allows(arm, flag, columns):
    bds = adam_trial().rename(columns={"TRT01P": arm, "TRT01PN": f"{arm}N", "ITTFL": flag})
    top = {"columns": {"arm": arm}, "output": {"imputed": "xpt"}}
    data = adam(bds, top=top, population=flag)
    assert list(data.columns[2 : 3 + len(columns)]) == [*columns, "IMPNUM"]
    assert ("The ADaM dataset calls it" in said(bds, top=top, population=flag)) == (arm != "TRTP")


def test_a_flag_does_not_take_the_name_of_another_column():
    data = adam(adam_trial().assign(ITT=1), population="ITT")
    assert ("POPFL" in data, "ITTFL" in data) == (True, False)


@pytest.mark.slow
def test_arm_numbers_that_are_not_one_to_one_are_left_out():
    for codes in (1, np.arange(240), "x"):
        bds = adam_trial().assign(TRT01PN=codes)
        assert "TRT01PN" not in adam(bds)
        assert "leave it out" in said(bds)


def test_terms_have_adams_labels_and_types_and_displace_no_column():
    bds = adam_trial().assign(AGEGR1N=lambda b: 1 + (b["AGE"] > 60), BASETYPE=lambda b: b["SITE"])
    arguments = export_arguments(bds, factors=["AGEGR1N", "BASETYPE"], subgroups=["AGEGR1N"])
    data, labels = adam_bds(*arguments), adam_labels(*arguments[1:3])
    assert set(data["AGEGR1N"]) == {1, 2}
    assert (labels["AGEGR1N"], labels["TRT01P"]) == ("Pooled Age Group 1 (N)", "Planned Treatment for Period 01")
    assert set(data["BASETYP1"]) == set(bds["SITE"])
    assert list(data["BASETYPE"].unique()) == [f"IMPUTATION {number}" for number in (1, 2, 3, 4)]


def test_dtype_is_cdiscs_or_the_sources():
    bds = with_baseline_rows(adam_trial()).assign(DTYPE=lambda b: np.where(b["USUBJID"] == "S0001", "AVERAGE", ""))
    data = adam(bds, strategy="bocf").query("IMPNUM == 3")
    assert set(data["DTYPE"]) == {"", "AVERAGE", "BLOCF"}  # CDISC's BOCF is the best observation
    assert (data["DTYPE"] == "BLOCF").sum() == bds["AVAL"].isna().sum()
    assert (data["DTYPE"] == "AVERAGE").sum() == bds.query("USUBJID == 'S0001'")["AVAL"].count()


def derivations(bds, **keys):
    study, checked = validated(bds, **keys)
    table = pd.read_csv(BytesIO(derivations_csv({"ADMI1": (study.analysis[0], checked.prepared["a"])})))
    data = adam(bds, **keys)
    assert list(table["variable"]) == list(data.columns)
    assert list(table["type"] == "Num") == [column.dtype.kind in "fi" for _, column in data.items()]
    return table.fillna("").set_index("variable")


@pytest.mark.slow
def test_the_derivations_follow_the_settings():
    table = derivations(adam_trial(), seed=7, bounds=[1, 99], transform="log", ancillary={"covariates": ["AGE"]})
    how = table["derivation"]
    assert "1 to 4, drawn with the seed 7" in how["IMPNUM"]
    assert all(text in how["AVAL"] for text in ("given BASE, AGE", "Logs are imputed", "within 1 to 99"))
    assert "RTB = return to baseline, to the mean of all arms" in how["DTYPE"]
    assert "MAR" not in how["DTYPE"]
    assert "imputation model only" in how["AGE"]
    assert table["source"]["AVISITN"].endswith("column AVISITN")

    events = {**DATED, "after": "discard", "strategies": {"Moved": "jr"}}
    table = derivations(with_events(wide_trial())[1], events=events, strategy="mar", **EXACT)
    how = table["derivation"]
    assert "conditional means" in how["IMPNUM"]
    assert "more than 3 days after TRTEDT count as missing" in how["AVAL"]
    assert 'JR = jump to reference, borrowing from "Placebo", for "Moved"' in how["DTYPE"]
    assert (table["source"]["STUDYID"], how["STUDYID"]) == ("", "The study file's study.id.")
