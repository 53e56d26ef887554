"""The counts and descriptive statistics of ars.json, for the tables that an ordinary plan does not have."""

import csv
from io import StringIO

import numpy as np
import pytest

from ars_reader import by_id, categories, is_descriptive, listed_under
from ars_runs import assert_printed_numbers_are_results, run_of_tables, schema_errors
from ars_statistics import assert_statistics_follow_from_the_data
from blinded import EVENTS, blinded, cut
from reports import named
from several_events import DEATH, RESCUE, STOP, three_kinds
from shared import needs_shared
from trials import RULE, THREE, study, to_bds, visits_of, wide_trial

pytestmark = pytest.mark.slow

QUICK = {"inference": ["rubin"], "imputations": 2}
WIDE = wide_trial(arms=THREE, n=30, gaps=0.12, dropout=0.25)
DOSES = {"Placebo": 0, "Low": 10, "High": 20}


def values(run, analysis_id, key="rawValue"):
    """By the names of each result's groups, and the label of its operation."""
    analysis = by_id(run.event["analyses"])[analysis_id]
    operations = by_id(by_id(run.event["methods"])[analysis["methodId"]]["operations"])
    names = {group["id"]: group["name"] for grouping in run.event["analysisGroupings"] for group in grouping["groups"]}
    found = {}
    for result in analysis["results"]:
        groups = [names[group["groupId"]] for group in result["resultGroups"] if "groupId" in group]
        found[*groups, operations[result["operationId"]]["label"]] = result.get(key)
    return found


def needs(run, analysis_id):
    return categories(run.event, by_id(run.event["analyses"])[analysis_id])["needs"]


def test_observed_cases_are_selected_by_the_conditions():
    keys = study(strategy="observed", response="percent-change", doses=DOSES, average={"All": visits_of(WIDE)})
    run = run_of_tables(keys, to_bds(WIDE))
    assert {"earlier-visits", "doses"} <= assert_printed_numbers_are_results(run)
    checked = assert_statistics_follow_from_the_data(run.event, {"BDS": to_bds(WIDE)})
    assert {("observed", "baseline"), ("observed", "percent-change"), ("missing", "subjects")} <= set(checked)
    second = [each["id"] for each in listed_under(run.event, "Out_earlier-visits_2") if is_descriptive(each)]
    of_visit = ("left-out", "analysed", "baseline", "value", "response")
    assert second == ["Descriptive1_subjects", *(f"Descriptive1_visit2_{each}" for each in of_visit)]
    complete = WIDE.dropna()["TRT01P"].value_counts()
    assert values(run, "Descriptive1_average1_analysed")["Low", "All", "n"] == str(complete["Low"])


def test_values_that_are_carried_forward_are_said_to_be_in_no_dataset():
    run = run_of_tables(study(strategy="locf", responder=RULE), to_bds(WIDE))
    assert_printed_numbers_are_results(run)
    assert_statistics_follow_from_the_data(run.event, {"BDS": to_bds(WIDE)})
    assert needs(run, "Descriptive1_visit3_baseline") == "conditions and baselines"
    assert needs(run, "Descriptive1_visit3_response") == "description"
    low = WIDE[WIDE["TRT01P"] == "Low"]
    change = low[["BASE", *visits_of(WIDE)]].ffill(axis=1)["Week 3"] - low["BASE"]
    assert float(values(run, "Descriptive1_visit3_response")["Low", "Week 3", "mean"]) == pytest.approx(change.mean())
    responders = values(run, "Descriptive1_responder_counts_1")["Low", "Responders, n", "n"]
    assert responders == str((change.round(9) <= RULE["threshold"]).sum())


def test_filled_baselines_and_rare_patterns():
    wide = wide_trial(n=150, visits=7, gaps=0.2, dropout=0.03)
    wide.loc[:3, "BASE"] = np.nan
    run = run_of_tables(study(7, missing_baseline="mean", **QUICK), to_bds(wide))
    assert_printed_numbers_are_results(run)
    assert_statistics_follow_from_the_data(run.event, {"BDS": to_bds(wide)})
    patterns = {pattern for _, pattern, _ in values(run, "Descriptive1_patterns")}
    assert len(patterns) == 31
    assert f"{len(wide[visits_of(wide)].isna().drop_duplicates()) - 30} rarer patterns" in patterns
    assert values(run, "Descriptive1_observed_baseline")["Placebo", "n"] == "148"
    assert needs(run, "Descriptive1_baseline_returned-to") == "description"


def test_an_arm_that_differs_between_rows_is_not_left_to_the_conditions():
    first = to_bds(WIDE).rename(columns={"TRT01P": "TRTP"}).assign(APERIOD=1)
    second = first.assign(APERIOD=2, TRTP=first["TRTP"].map(dict(zip(THREE, np.roll(THREE, 1), strict=True))))
    both = first.merge(second, "outer")
    run = run_of_tables(study(where={"APERIOD": 1}, strategy="locf", detail="brief"), both)
    assert values(run, "Descriptive1_subjects")["Low", "n"] == "30"
    assert needs(run, "Descriptive1_subjects") == "description"
    assert "as in a crossover" in run.entry("Descriptive1_subjects")["description"]


def test_each_count_of_events_stands_under_its_own_row_and_arm():
    wide, bds = three_kinds()
    run = run_of_tables(study(events=[STOP, RESCUE, DEATH], better="lower", worst_value=40, **QUICK), bds)
    assert "events" in assert_printed_numbers_are_results(run)
    (table,) = named(run.report, "events")
    arms = [column.head.split("\n")[0] for column in table.body.columns[2:]]
    for number, group in enumerate(table.body.groups, 1):
        assert values(run, f"Descriptive1_events_{number}") == {
            (arm, f"{label}: {strategy}" if strategy else label, "n"): n
            for label, strategy, *counts in group.rows
            for arm, n in zip(arms, counts, strict=True)
        }
    moved = ((wide["DCTREAS"] == "Moved") & (wide["TRT01P"] == "Low")).sum()
    of_stopping = values(run, "Descriptive1_events_1")
    assert [n for (arm, row, _), n in of_stopping.items() if arm == "Low" and row.startswith("Moved")] == [str(moved)]
    assert needs(run, "Descriptive1_events_1") == "description"
    assert values(run, "Descriptive1_accounting_rows")["Read [bds]", "rows"] == str(len(bds))


# --- A blinded run

PLAN = blinded(strategy="retrieved-dropout", events={**EVENTS, "fallback": "washout"}, detail="brief")


@pytest.fixture(scope="module")
def dry_run():
    return run_of_tables(PLAN, **cut())


def test_the_monitoring_has_the_numbers_of_its_tables_and_its_file(dry_run):
    monitoring = {"follow-up", "sites", "discontinuations", "feasibility", "trend"}
    assert monitoring <= assert_printed_numbers_are_results(dry_run)
    rows = list(csv.DictReader(StringIO(dry_run.files["monitoring.csv"].decode())))
    of_visits = ("enrolled", "due", "seen", "overdue", "missed", "lost")
    tables = {
        "visits": ("follow-up", ["visit"], (*of_visits, "sd")),
        "sites": ("sites", ["site", "visit"], of_visits),
        "discontinuations": ("discontinuations", ["reason"], ("discontinued", "due", "seen")),
        "trend": ("trend", ["data_cut"], ("enrolled", "discontinued", "seen", "sd")),
    }
    for table, (name, keys, columns) in tables.items():
        found, own = values(dry_run, f"Monitoring_{name}"), [row for row in rows if row["table"] == table]
        in_file = {(*(row[key] for key in keys), column): row[column] for row in own for column in columns}
        assert in_file
        assert in_file.items() <= found.items()


def test_a_blinded_run_gives_the_same_file_whatever_the_real_arms(dry_run):
    assert run_of_tables(PLAN, **cut(with_arms=False)).files["ars.json"] == dry_run.files["ars.json"]
    assert not any(subject.encode() in dry_run.files["ars.json"] for subject in cut()["adsl"]["USUBJID"])
    assert "arms are dummies" in dry_run.entry("Descriptive1_subjects")["description"]


@needs_shared
def test_a_blinded_run_meets_the_schema(dry_run):
    assert schema_errors(dry_run.event) == []
