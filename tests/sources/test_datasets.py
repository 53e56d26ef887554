"""Several datasets in one study: each analysis gives what it would in a study of its own."""

import sqlite3
from contextlib import closing

import pandas as pd
import pytest

import rtbmi
from calls import count_calls
from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.readers.database.read import snapshot
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results import gather_study, make_section
from trials import RUBIN, bds_trial, study, wide_trial

LAB = bds_trial().drop(columns="TRT01P")
VITALS = bds_trial(seed=1).drop(columns="TRT01P").assign(PARAMCD="WEIGHT")
ADSL = wide_trial()[["USUBJID", "TRT01P"]]


def plan(*datasets, **data):
    """With an analysis of each dataset, where None is data.bds."""
    (keys,) = study(**RUBIN)["analysis"]
    analyses = [{**keys, "id": f"a{i}", "dataset": name} for i, name in enumerate(datasets)]
    return {**study(), "data": data, "analysis": analyses}


def alone(bds, adsl=ADSL):
    return list(rtbmi.analyze(study(**RUBIN), bds, adsl).table["estimate"])


def estimates(results):
    return [list(rows["estimate"]) for _, rows in results.table.groupby("analysis", sort=False)]


def refusal(keys, **frames):
    with pytest.raises(rtbmi.InputError) as caught:
        rtbmi.analyze(keys, **frames)
    return str(caught.value)


@pytest.fixture(scope="module")
def expected():
    return [alone(LAB), alone(VITALS)]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "vitals").mkdir()
    for name, frame in (("bds.csv", LAB), ("vitals/bds.csv", VITALS), ("adsl.csv", ADSL)):
        frame.to_csv(name, index=False)
    return {"bds": "bds.csv", "adsl": "adsl.csv", "datasets": {"advs": "vitals/bds.csv"}}


@pytest.mark.slow
def test_each_file_is_read_once_for_its_own_analyses(files, expected, monkeypatch):
    calls = count_calls(monkeypatch, read_file)
    keys = plan(None, "advs", " ADVS", **files)
    keys["analysis"][0] |= {"parameter": "SCORE"}
    keys["analysis"][2] |= {"where": {"SITE": ["North", "South", "West"]}}
    assert estimates(rtbmi.analyze(keys)) == [*expected, expected[1]]
    lab, vitals, _ = (request for request, *_ in calls)
    assert (lab.parameters, vitals.parameters) == ({"SCORE"}, {None})
    assert (lab.reads("SITE"), vitals.reads("SITE")) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bds", "adsl", "ADSL", "datasets.bds", "../x"])
def test_no_name_is_taken_for_another_source(name, expected):
    assert estimates(rtbmi.analyze(plan(None, name), LAB, ADSL, {name: VITALS})) == expected


@pytest.mark.slow
def test_a_frame_replaces_only_the_source_of_its_name(files, expected):
    keys = plan(None, "advs", **files)
    assert estimates(rtbmi.analyze(keys, datasets={"ADVS": LAB})) == [expected[0], expected[0]]
    # As ever, a BDS frame comes without the study's ADSL. The other dataset needs that, and keeps it.
    swapped = bds_trial().replace({"Placebo": "Active", "Active": "Placebo"})
    assert estimates(rtbmi.analyze(keys, swapped)) == [alone(swapped, None), expected[1]]


@pytest.mark.slow
def test_sheets_of_one_workbook(tmp_path, expected):
    path = str(tmp_path / "trial.xlsx")
    with pd.ExcelWriter(path) as book:
        for sheet, frame in (("ADLB", LAB), ("ADVS", VITALS)):
            frame.to_excel(book, sheet_name=sheet, index=False)
    keys = plan("ADLB", "ADVS", datasets={sheet: {"path": path, "sheet": sheet} for sheet in ("ADLB", "ADVS")})
    assert estimates(rtbmi.analyze(keys, adsl=ADSL)) == expected


@pytest.mark.slow
def test_one_database_is_read_in_one_snapshot(tmp_path, monkeypatch, expected):
    with closing(sqlite3.connect(tmp_path / "trial.db")) as connection:
        for name, frame in (("adlb", LAB), ("advs", VITALS), ("adsl", ADSL)):
            frame.to_sql(name, connection, index=False)
    for variable in ("TRIAL_DB", "SAME_DB"):
        monkeypatch.setenv(variable, f"sqlite:///{tmp_path}/trial.db")
    datasets = {
        "lab": {"url_env": "TRIAL_DB", "table": "adlb"},
        "vitals": {"url_env": "SAME_DB", "query": "SELECT * FROM advs"},
    }
    keys = plan("lab", "vitals", datasets=datasets, adsl={"url_env": "TRIAL_DB", "table": "adsl"})
    snapshots = count_calls(monkeypatch, snapshot)
    assert estimates(rtbmi.analyze(keys)) == expected
    assert len(snapshots) == 1
    assert read_data(load_study(keys)).tables.names == ["adlb", "dataset vitals query", "adsl"]


def test_findings_tell_files_of_one_name_apart(files):
    for path, frame in (("bds.csv", LAB), ("vitals/bds.csv", VITALS)):
        frame.drop(columns="AVAL").to_csv(path, index=False)
    lines = refusal(plan(None, "advs", **files)).splitlines()
    assert [line.partition(":")[0] for line in lines] == ["bds.csv (bds)", "bds.csv (dataset advs)"]


@pytest.mark.slow
def test_each_output_names_its_own_sources(files):
    file = load_study(plan("advs", None, **files))
    tables = read_data(file).tables
    validated = validate_study(file, tables)
    results = run_analyses(file, validated.plans)
    sections = [
        make_section(file.study.report, a, validated.prepared[a.id], results[a.id]) for a in file.study.analysis
    ]
    report = make_report(gather_study(file.study, sections, tables.names, None))
    assert {(output.analyses, output.source.partition(". Analys")[0]) for output in report.outputs} == {
        (("a0",), "Source: bds.csv (dataset advs), adsl.csv"),
        (("a1",), "Source: bds.csv (bds), adsl.csv"),
        (("a0", "a1"), "Source: bds.csv (dataset advs), bds.csv (bds), adsl.csv"),
    }


def test_names_that_are_refused():
    listed = {"datasets": {"advs": "advs.csv", "adlb": "adlb.csv"}}
    assert 'analysis "a0", key dataset: There is no dataset "advz". Did you mean "advs"?' in refusal(
        plan("advz", **listed)
    )
    assert 'analysis "a1", key dataset: It names no dataset, and there is no data.bds' in refusal(
        plan("advs", None, **listed)
    )
    assert '"ADVS" is listed twice' in refusal(plan("advs", datasets={"advs": "a.csv", "ADVS": "b.csv"}))
    assert "differ only in case" in refusal(plan("advs"), datasets={"advs": LAB, "ADVS": LAB})
    assert "not a mapping of names" in refusal(plan("advs"), datasets=LAB)
    assert "dataset advs: A str was given" in refusal(plan("advs"), datasets={"advs": "advs.csv"})


def test_data_that_no_analysis_uses_are_warned_of_and_not_read():
    keys = plan("advs", bds="absent.csv", datasets={"adlb": "absent.csv"})
    findings = rtbmi.analyze(keys, adsl=ADSL, datasets={"advs": VITALS, "adeg": LAB}).findings
    unread = [(finding.severity, finding.place) for finding in findings if "is not read" in finding.problem]
    assert unread == [("warning", place) for place in ("key data.datasets", "key data.bds", "argument datasets")]
