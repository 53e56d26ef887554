"""The where-clauses and dataset names of ars.json, for data of many shapes."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from ars_reader import estimates, objects
from ars_runs import assert_formatted_values_are_printed, assert_selects_what_was_analysed, run_of_tables
from ars_statistics import assert_statistics_follow_from_the_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.ars.groupings import dataset_names
from slow_plan_random import dated_bds, random_plan
from trials import DATED, EXACT, bds_trial, study, to_bds, visits_of, wide_trial, with_events, write_study

pytestmark = pytest.mark.slow

QUICK = {**EXACT, "detail": "brief"}


def selected(bds, adsl=None, columns=None, **keys):
    keys = {**study(**QUICK, **keys), "columns": columns or {}}
    run = run_of_tables(keys, bds, adsl)
    datasets = {"BDS": bds} if adsl is None else {"BDS": bds, "ADSL": adsl}
    assert_selects_what_was_analysed(run, datasets, keys["columns"].get("subject", "USUBJID"))
    assert_statistics_follow_from_the_data(run.event, datasets, keys["columns"].get("subject", "USUBJID"))
    return run


def conditions(entry):
    return [tuple(each.values()) for each in objects(entry) if "comparator" in each]


def is_exact(run):
    return b" more, " not in run.files["ars.json"]


def test_values_are_spelled_as_the_data_spell_them():
    wide = wide_trial()
    adsl = wide[["USUBJID", "TRT01P"]].assign(fasfl=np.resize(["yes", "Y", "yes", "N", ""], len(wide)))
    adsl["region"] = np.resize(["NA", "NA", "EU ", "EU ", "EU", "EU", ""], len(wide))
    bds = to_bds(wide).drop(columns="TRT01P")
    bds["AVISIT"] = bds["AVISIT"].replace({"Week 2": "  WEEK 2"}).mask(bds.index == 0, "week  1")
    bds["ATPT"] = np.resize(["am", "", "am", "am"], len(bds))
    others = [bds.assign(ATPT="PM", AVAL=1.0), bds.assign(PARAMCD="OTHER")]
    keys = {"parameter": "score", "population": "FASFL", "where": {"atpt": ["AM", ""]}, "subgroups": ["Region"]}
    run = selected(pd.concat([bds, *others], ignore_index=True), adsl, reference="PLACEBO", **keys)
    assert is_exact(run)
    assert conditions(run.event["analysisSets"]) == [("ADSL", "FASFL", "IN", ["Y", "yes"])]
    assert conditions(run.event["dataSubsets"][0]) == [
        ("BDS", "PARAMCD", "EQ", ["SCORE"]),
        ("BDS", "ATPT", "EQ", ["am"]),
        ("BDS", "ATPT", "EQ", []),
        ("BDS", "AVISIT", "IN", ["Week 1", "week  1", "  WEEK 2", "Week 3"]),
        ("BDS", "AVAL", "NE", []),
    ]


def test_na_is_a_value_where_the_study_file_names_it():
    bds = bds_trial().assign(LAB="NA")
    run = selected(pd.concat([bds, bds.assign(LAB="EU")], ignore_index=True), where={"LAB": "NA"})
    assert is_exact(run)
    assert ("BDS", "LAB", "EQ", ["NA"]) in conditions(run.event["dataSubsets"])


def test_other_column_names_numbers_for_names_and_a_flag_in_the_bds():
    bds = bds_trial()
    bds = pd.DataFrame(
        {
            "id": bds["USUBJID"],
            "group": (bds["TRT01P"] == "Active") * 1.0,
            "time": bds["AVISIT"].str[-1].astype(float),
            "y": bds["AVAL"],
            "y0": bds["BASE"],
            "itt": (bds["AGE"] < 70) * 1,
        }
    )
    columns = {"subject": "id", "arm": "group", "visit": "time", "value": "y", "baseline": "y0"}
    run = selected(bds, columns=columns, visits=[1, 2, 3], reference=0, population="itt")
    assert is_exact(run)
    assert conditions(run.event["analysisSets"]) == [("BDS", "ITT", "EQ", ["1"])]
    assert run.event["analyses"][0]["variable"] == "Y"


def test_without_adsl_the_subjects_are_those_of_the_parameter():
    bds = bds_trial()
    others = bds.assign(PARAMCD="OTHER", USUBJID="X" + bds["USUBJID"])
    assert is_exact(selected(pd.concat([bds, others], ignore_index=True), parameter="SCORE"))


@pytest.mark.parametrize(("keys", "dtypes"), [({}, [[]]), ({"keep_dtypes": ["LOCF"]}, [["locf"], []])])
def test_dtypes(keys, dtypes):
    bds = bds_trial()
    carried = bds.groupby("USUBJID")["AVAL"].ffill()
    bds = bds.assign(DTYPE=np.where(bds["AVAL"].isna() & carried.notna(), "locf", ""), AVAL=carried)
    run = selected(bds, **keys)
    assert is_exact(run)
    assert [values for _, column, _, values in conditions(run.event["dataSubsets"]) if column == "DTYPE"] == dtypes


@pytest.mark.parametrize("source", ["BASE", "ADSL", "ABLFL", "visit", "mixed"])
def test_subjects_with_no_baseline(source):
    wide = wide_trial()
    wide.loc[:2, "BASE"] = np.nan
    bds, adsl = to_bds(wide), wide[["USUBJID", "BASE"] if source == "ADSL" else ["USUBJID"]]
    at_baseline = to_bds(wide).drop_duplicates("USUBJID").assign(AVISIT="Baseline", AVAL=lambda rows: rows["BASE"])
    if source in ("ABLFL", "visit", "mixed"):
        bds = pd.concat([bds, at_baseline if source == "visit" else at_baseline.assign(ABLFL="Y")], ignore_index=True)
    if source == "mixed":  # one has only the column, and another only the row
        bds.loc[bds["USUBJID"] == "S0010", "BASE"] = np.nan
        bds = bds[(bds["USUBJID"] != "S0011") | bds["ABLFL"].isna()]
    elif source != "BASE":
        bds = bds.drop(columns="BASE")
    run = selected(bds, adsl, missing_baseline="exclude")
    assert len(run.prepared["a"].trial.subjects) == len(wide) - 3
    assert is_exact(run) == (source != "mixed")


def test_values_that_no_clause_can_leave_out_are_counted():
    _, bds, post_event = with_events(wide_trial(), share=0.25)
    run = selected(bds, events={**DATED, "after": "discard"})
    assert f"select {post_event.sum()} more" in run.event["dataSubsets"][0]["description"]
    assert "dated after TRTEDT + 3 days" in run.event["dataSubsets"][0]["description"]

    bds = bds_trial().dropna().assign(DTYPE="")
    repeats = [bds[:4].assign(AVAL=bds["AVAL"][:4] + shift) for shift in (-1, 1)]
    run = selected(pd.concat([*repeats, bds[:4].assign(DTYPE="AVERAGE"), bds[4:]], ignore_index=True))
    assert "select 8 more" in run.event["dataSubsets"][0]["description"]
    assert "a summary row stands for them" in run.event["dataSubsets"][0]["description"]


def test_wide_data_have_a_variable_for_each_visit():
    wide = wide_trial().rename(columns={"Week 3": "week  3"})
    run = run_of_tables(study(**QUICK, average={"All": ["Week 1", "Week 3"]}), wide)
    assert {each.get("variable") for each in estimates(run.event["analyses"])} == {None, "WEEK  3"}
    assert run.entry("An1_endpoint_difference_jackknife_1")["variable"] == "WEEK  3"
    assert not any("dataSubsetId" in each for each in estimates(run.event["analyses"]))
    assert [run.entry(f"Descriptive1_observed_value_{k}")["variable"] for k in (1, 3)] == ["WEEK 1", "WEEK  3"]
    assert assert_statistics_follow_from_the_data(run.event, {"BDS": wide})["pattern", "subjects"]
    visits = [each["groups"] for each in run.event["analysisGroupings"] if each["label"] == "visit"]
    assert [group["description"] for group in visits[0]] == ["The values are in WEEK 1.", "The values are in WEEK 2."]


def test_a_database_gives_its_tables_names_and_nothing_else(tmp_path, monkeypatch):
    wide = wide_trial()
    datasets = {"ADQS": to_bds(wide).drop(columns="TRT01P"), "ADSL": wide[["USUBJID", "TRT01P"]]}
    with closing(sqlite3.connect(tmp_path / "secret.db")) as connection:
        for name, frame in datasets.items():
            frame.to_sql(name.lower(), connection, index=False)
    monkeypatch.setenv("TRIAL_URL", f"sqlite:///{tmp_path / 'secret.db'}")
    query = "SELECT * FROM adsl WHERE USUBJID <> 'secret'"
    data = {"bds": {"url_env": "TRIAL_URL", "table": "adqs"}, "adsl": {"url_env": "TRIAL_URL", "query": query}}
    run = run_of_tables(write_study(tmp_path, top={"data": data}, **QUICK))
    assert_selects_what_was_analysed(run, datasets)
    assert b"secret" not in run.files["ars.json"]


@pytest.mark.parametrize(
    ("bds", "labs", "adsl", "expected"),
    [
        ("data/adqs.csv.gz", "C:\\data\\adlb.xpt", "adsl.sas7bdat", ["ADQS", "ADLB", "ADSL"]),
        ({"path": "all.xlsx", "sheet": "qs"}, {"url_env": "URL", "table": "adam.adlb"}, "s.csv", ["QS", "ADLB", "S"]),
        ("old/adlb.csv", "new/adlb.csv", "bds.csv", ["BDS", "DATASETS.LABS", "ADSL"]),
    ],
)
def test_datasets_have_distinct_names(bds, labs, adsl, expected):
    keys = {**study(), "data": {"bds": bds, "adsl": adsl, "datasets": {"labs": labs}}}
    keys["analysis"].append({"id": "b", "based_on": "a", "dataset": "labs"})
    assert list(dataset_names(load_study(keys).study).values()) == expected


@pytest.mark.parametrize(("inference", "seed"), [("rubin", 0), ("rubin", 1), ("bootstrap", 2), ("kenward-roger", 3)])
def test_random_plans(inference, seed):
    wide, keys = random_plan(seed, inference)
    run = run_of_tables(study(visits_of(wide), **keys), dated_bds(wide))
    assert_selects_what_was_analysed(run, {"BDS": dated_bds(wide)})
    assert_formatted_values_are_printed(run)
