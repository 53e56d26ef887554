"""What ars.json says of a plan with every kind of result, and that its checker can fail."""

import json
import re
from dataclasses import replace

import pytest

import ars_reader
from ars_reader import by_id, categories, estimates, listed_under, objects, shown_by
from ars_runs import (
    assert_formatted_values_are_printed,
    assert_printed_numbers_are_results,
    assert_selects_what_was_analysed,
    checked_run,
    schema_errors,
)
from ars_statistics import assert_statistics_follow_from_the_data
from rtbmi.schemas import outputs as registry
from shared import needs_shared
from trials import EXACT, RULE, THREE, bds_trial, study, write_study

pytestmark = pytest.mark.slow

AWKWARD = {"Placebo": "Method1", "Low": '=1+"é" 低\\', "High": "-High,\ndose"}


def plan(arms=THREE, ids=("main", "mixed", "logs", "share")):
    placebo, low, high = arms
    common = {"visits": ["Week 1", "Week 2", "Week 3"], "reference": placebo, "better": "lower", "imputations": 5}
    main = {
        "inference": ["bootstrap", "rubin"],
        "resamples": 20,
        "margin": 1,
        "contrasts": {"@both": {low: 0.5, high: 0.5, placebo: -1}},
        "average": {"Late": ["Week 2", "Week 3"]},
        "subgroups": ["site"],
        "tipping": {high: [0, 2, 1], "@both": [0, 1, 1], placebo: [-1, 0, 1]},
        "responder": [{"name": "NaN", **RULE, "adjusted": True}, {"name": "Nobody", **RULE, "threshold": -99}],
        "estimand": {"population": "Adults"},
    }
    others = [
        {"estimator": "mmrm", "detail": "brief"},
        {"transform": "log", "detail": "brief", "inference": ["rubin"]},
        {"responder": RULE, "detail": "brief", "inference": ["rubin"]},
    ]
    analyses = [{"id": name, **common, **keys} for name, keys in zip(ids, [main, *others], strict=True)]
    del analyses[1]["imputations"]
    hypotheses = [
        {"name": "H1", "analysis": ids[0], "arm": high, "test": "non-inferiority"},
        {"name": "+H2", "analysis": ids[0], "arm": "@both", "visit": "Late"},
        {"name": "H3", "analysis": ids[3], "arm": low, "quantity": "odds-ratio"},
    ]
    heading = {"id": "TEST", "data_cut": "1 March"}
    return {
        "version": 2,
        "study": heading,
        "analysis": analyses,
        "testing": {"procedure": "holm", "hypotheses": hypotheses},
    }


@pytest.fixture(scope="module")
def bds():
    return bds_trial(arms=THREE, n=30).assign(TRT01PN=lambda rows: rows["TRT01P"].map(THREE.index))


@pytest.fixture(scope="module")
def run(bds):
    return checked_run(plan(), bds)


def operations(run, analysis):
    return {each["label"]: each["name"] for each in run.entry(analysis["methodId"])["operations"]}


def groupings(run, analysis):
    return [run.entry(each["groupingId"]) for each in analysis["orderedGroupings"]]


def test_it_selects_the_data_and_formats_as_the_report_does(run, bds):
    assert set(ars_reader.RESULT_FILES) <= set(run.files)
    assert_selects_what_was_analysed(run, {"BDS": bds})
    assert_formatted_values_are_printed(run)


@needs_shared
def test_it_meets_the_schema(run):
    assert schema_errors(run.event) == []
    assert schema_errors({**run.event, "analysisSets": [{"id": "no name"}]})


def test_names_change_no_id(run, bds):
    renamed = bds.assign(TRT01P=bds["TRT01P"].map(AWKWARD))
    awkward = checked_run(plan(list(AWKWARD.values()), ["a b", "a_b", "A/B", "=試験"]), renamed)
    assert_selects_what_was_analysed(awkward, {"BDS": renamed})
    assert [each.get("id") for each in objects(awkward.event)] == [each.get("id") for each in objects(run.event)]
    assert "低".encode() in awkward.files["ars.json"]


def test_it_names_no_subject_and_the_users_words_are_there(run):
    text = run.files["ars.json"].decode()
    assert not re.search(r"S0\d{3}", text)
    assert "Data cut: 1 March." in run.event["description"]
    assert "Estimand, population: Adults." in run.event["analyses"][0]["description"]


def test_the_purposes(run):
    by_purpose = {}
    for analysis in run.event["analyses"]:
        assert run.entry(analysis["reason"]["sponsorTermId"])["submissionValue"] == "SPECIFIED IN STUDY FILE"
        purpose = analysis["purpose"]
        term = purpose.get("controlledTerm") or run.entry(purpose["sponsorTermId"])["submissionValue"]
        by_purpose.setdefault(term, set()).add(analysis["id"])
    primary = {f"An1_endpoint_{quantity}_bootstrap_1" for quantity in ("lsmean", "difference", "contrast")}
    assert by_purpose["PRIMARY OUTCOME MEASURE"] == primary
    assert {"An2_endpoint_difference_kenward-roger_1", "An1_tipping-points_difference_bootstrap_1"} <= by_purpose[
        "SENSITIVITY ANALYSIS"
    ]
    assert {"An3_endpoint_ratio_rubin_1", "An4_endpoint_odds-ratio_rubin_1", "Hypothesis1"} <= by_purpose["NOT STATED"]


def test_purposes_follow_the_first_page():
    keys = study(detail="brief", inference=["rubin"], imputations=5, population="PPROTFL")
    keys["analysis"].append({"id": "primary", "based_on": "a", "population": []})
    bds = bds_trial()
    run = checked_run(keys, bds.assign(PPROTFL=(bds["USUBJID"] > "S0009").map({True: "Y", False: "N"})))
    assert run.entry("An2_endpoint_difference_rubin_1")["purpose"] == {"controlledTerm": "PRIMARY OUTCOME MEASURE"}
    term = run.entry("An1_endpoint_difference_rubin_1")["purpose"]["sponsorTermId"]
    assert run.entry(term)["submissionValue"] == "SUPPLEMENTARY ANALYSIS"


def test_a_single_responder_rule_is_the_primary_outcome():
    run = checked_run(study(responder=RULE, detail="brief", inference=["rubin"], imputations=5), bds_trial())
    primary = [each for each in run.event["analyses"] if "controlledTerm" in each["purpose"]]
    assert [categories(run.event, each)["quantity"] for each in primary] == [
        "proportion",
        "risk-difference",
        "odds-ratio",
    ]


def test_each_operation_says_which_number_it_is(run):
    assert operations(run, run.entry("An3_endpoint_ratio_rubin_1"))["se"] == "Standard error of the log of the ratio"
    assert operations(run, run.entry("An4_endpoint_odds-ratio_rubin_1"))["se"].endswith("log of the ratio")
    assert operations(run, run.entry("An3_endpoint_difference_rubin_1"))["se"] == "Standard error"
    assert operations(run, run.entry("Hypothesis1"))["p_value"] == "One-sided p-value for non-inferiority, doubled"
    assert operations(run, run.entry("Hypothesis2"))["p_value"] == "Two-sided p-value"
    points = run.entry("An1_tipping-points_difference_rubin_1")
    assert operations(run, points) == {"delta": "The δ at which non-inferiority is lost"}


def test_contrasts_averages_and_interactions(run):
    contrasts, averages = groupings(run, run.entry("An1_averages_contrast_rubin_1"))
    assert contrasts["groups"][0]["description"] == '"@both" = 0.5 × Low + 0.5 × High − 1 × Placebo'
    assert contrasts["groups"][0]["condition"]["value"] == ["Low", "High", "Placebo"]
    assert averages["groups"][0]["condition"]["value"] == ["Week 2", "Week 3"]
    interaction = run.entry("An1_subgroups_interaction_bootstrap_1")
    assert [each["groupingVariable"] for each in groupings(run, interaction)] == ["TRT01P", "AVISIT", "SITE"]
    assert [each["resultsByGroup"] for each in interaction["orderedGroupings"]] == [False, True, False]


def test_empty_and_infinite_values(run):
    nobody, _ = run.analyses(responder="Nobody", quantity="odds-ratio")
    estimates = [each for each in nobody["results"] if each["operationId"].endswith("_estimate")]
    assert [each.get("rawValue") for each in estimates] == [None, None]
    normal = checked_run(study(**EXACT), bds_trial()).entry("An1_endpoint_difference_jackknife_1")
    assert {each["rawValue"] for each in normal["results"] if each["operationId"].endswith("df")} == {"inf"}


def test_an_output_is_linked_to_what_it_shows(run):
    def linked(output_id):
        return {each["id"].removeprefix("An1_") for each in shown_by(run.event, output_id)}

    assert linked("Out_testing_1") == {"Hypothesis1", "Hypothesis2", "Hypothesis3"}
    assert linked("Out_change-figure_1") == {"earlier_lsmean_bootstrap_1", "endpoint_lsmean_bootstrap_1"}
    assert linked("Out_monte-carlo_1") == {f"endpoint_{q}_rubin_1" for q in ("lsmean", "difference", "contrast")}
    assert not any("earlier" in each or "risk" in each for each in linked("Out_primary_1"))
    assert not any("rubin" in each for each in linked("Out_visits_1") | linked("Out_subgroups_1"))
    assert {each for each in linked("Out_summary_1") if each.startswith("An4")} == {
        "An4_endpoint_risk-difference_rubin_1"
    }

    for output in run.event["outputs"]:
        if output["id"].startswith(("Out_tipping", "Out_subgroup-figure")):
            compared = [groupings(run, each)[0] for each in shown_by(run.event, output["id"])]
            arms = [{group["label"] for group in each["groups"]} for each in compared if each["name"] != "Arm"]
            (arm,) = re.findall(r": (High|Low|@both)", output["displays"][0]["display"]["name"])
            assert arms
            assert all(arm in each for each in arms)


def test_the_counts_and_descriptive_statistics_are_those_of_the_tables_and_of_the_data(run, bds):
    assert {"distributions", "primary", "visits", "responder"} <= assert_printed_numbers_are_results(run)
    checked = assert_statistics_follow_from_the_data(run.event, {"BDS": bds})
    assert {whom for whom, _ in checked} >= {"all", "observed", "missing", "gap", "dropout", "pattern", "ever observed"}
    assert {what for _, what in checked} == {"subjects", "baseline", "value", "change", "ratio"}


def test_only_outputs_with_no_results_are_listed_apart(run):
    apart = {
        each["outputId"].split("_")[1] for each in objects(run.event["otherListsOfContents"][1]) if "level" in each
    }
    of_words = {"estimands", "listing", "methods", "settings", "diagnostics", "findings"}
    assert apart == {*of_words, "discontinuation-figure", "trajectory-figure"}
    drawn = [each["id"] for each in listed_under(run.event, "Out_distribution-figure_1")]
    assert drawn == [f"Descriptive1_distributions_{kind}" for kind in ("baseline", "observed", "imputed")]


def test_the_counts_move_no_id_of_what_the_estimates_refer_to(run):
    """Programs know those by their numbers, so none may be numbered after anything that only the counts use."""
    of_estimates = estimates(run.event["analyses"])
    assert run.event["analyses"][: len(of_estimates)] == of_estimates
    used = {value for each in objects(of_estimates) for key, value in each.items() if key.endswith("Id")}
    for key in ("analysisSets", "dataSubsets", "analysisGroupings", "methods"):
        is_used = [each["id"] in used for each in run.event[key]]
        assert is_used == sorted(is_used, reverse=True)


def test_the_checks_of_descriptive_statistics_fail_on_a_wrong_number_or_clause(run, bds):
    event = json.loads(run.files["ars.json"])
    _results_of(event, "Descriptive1_observed_value")[1].update(rawValue="20.5", formattedValue="99.99")
    with pytest.raises(AssertionError, match="Out_observed_1 prints"):
        assert_printed_numbers_are_results(replace(run, event=event))
    with pytest.raises(AssertionError, match=r"observed_value has 20\.5 for the mean"):
        assert_statistics_follow_from_the_data(event, {"BDS": bds})
    event = json.loads(run.files["ars.json"].replace(b'"value": ["Week 2"]', b'"value": ["Week 1"]'))
    with pytest.raises(AssertionError, match="missing_observed has"):
        assert_statistics_follow_from_the_data(event, {"BDS": bds})


def test_outputs_have_the_reports_titles_footnotes_and_files(tmp_path):
    report = {"outputs": {"primary": {"number": "14.2.1", "title": "Ours", "footnotes": ["See the plan."]}}}
    run = checked_run(write_study(tmp_path, top={"report": report, "output": {"rtf": True}}, **EXACT))
    assert [each["label"] for each in run.event["outputs"]] == [each.label for each in run.report.outputs]
    locations = [each["location"] for output in run.event["outputs"] for each in output["fileSpecifications"]]
    assert {each[2:] for each in locations if "rtf" in each} == {name for name in run.files if "rtf" in name}
    assert all(locations.count(each) == 1 for each in locations if each.startswith("./rtf/"))
    primary = run.entry("Out_primary_1")
    assert "table_14.2.1-primary" in primary["fileSpecifications"][1]["location"]
    assert {"Table 14.2.1", "Ours", "See the plan."} <= {each.get("text") for each in objects(primary)}


def test_a_new_output_is_listed_apart_with_the_analysis_that_it_is_about(monkeypatch):
    monkeypatch.setitem(registry.OF_EACH_ANALYSIS, "new", registry.OF_EACH_ANALYSIS["visits"])
    run = checked_run(study(**EXACT), bds_trial())
    assert categories(run.event, run.entry("Out_new_1")) == {"analysis": "a"}
    assert "Out_new_1" in [each.get("outputId") for each in objects(run.event["otherListsOfContents"][1])]


def test_a_large_grid_is_left_out_and_its_points_stay():
    run = checked_run(study(**EXACT, tipping={"Active": [0, 3000, 1]}), bds_trial())
    assert "tipping.csv has their 3,001 rows" in run.event["description"]
    assert [each["id"] for each in shown_by(run.event, "Out_tipping_1")] == [
        "An1_tipping-points_difference_jackknife_1"
    ]


def _first_results(event):
    return event["analyses"][0]["results"]


def _results_of(event, analysis_id):
    return by_id(event["analyses"])[analysis_id]["results"]


def _item_of(event, output_id):
    return next(each for each in objects(event["mainListOfContents"]) if each.get("outputId") == output_id)


def _swap_arms(event):
    first, second, *_ = event["analysisGroupings"][0]["groups"]
    first["label"], second["label"] = second["label"], first["label"]


BREAKS = {
    "repeated id": lambda event: event["methods"].append(event["methods"][0]),
    "methodId .* does not resolve": lambda event: event["methods"].pop(),
    "groupId .* does not resolve": lambda event: event["analysisGroupings"][0]["groups"].pop(),
    "no file": lambda event: event["outputs"][0]["fileSpecifications"][0].update(location="./other.pdf"),
    "not in the list of contents": lambda event: event["mainListOfContents"]["contentsList"]["listItems"].pop(),
    "not listed just once": lambda event: event["otherListsOfContents"][1]["contentsList"]["listItems"].pop(),
    "out of step": lambda event: event["otherListsOfContents"][0]["contentsList"]["listItems"].reverse(),
    "empty program": lambda event: _item_of(event, "Out_forest-figure_1").pop("sublist"),
    "wrong percentage": lambda event: _results_of(event, "Descriptive1_subjects")[0].update(rawValue="31"),
    "is no purpose": lambda event: event["analyses"][0].update(purpose=event["analyses"][0]["reason"]),
    "do not fit": lambda event: _first_results(event).pop(),
    "not in the CSV files: .*0.5": lambda event: _first_results(event)[0].update(rawValue="0.5"),
    "not in the CSV files": _swap_arms,
    "not in ars.json": lambda event: _first_results(event)[0].pop("rawValue"),
    "NaN is not JSON": lambda event: _first_results(event)[0].update(rawValue=float("nan")),
}


@pytest.mark.parametrize("complaint", BREAKS)
def test_the_checker_fails_on_a_broken_file(run, complaint):
    event = json.loads(run.files["ars.json"])
    BREAKS[complaint](event)
    with pytest.raises(AssertionError, match=complaint):
        ars_reader.check({**run.files, "ars.json": json.dumps(event).encode()})


def test_the_check_of_where_clauses_fails_on_a_wrong_one(run, bds):
    event = json.loads(run.files["ars.json"].replace(b'["Week 1", "Week 2", "Week 3"]', b'["Week 1", "Week 2"]'))
    with pytest.raises(AssertionError):
        assert_selects_what_was_analysed(replace(run, event=event), {"BDS": bds})
