"""What `diff`, and the first table of a refreshed report, say of a plan's two runs."""

from dataclasses import asdict, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cli import runs_in
from plans import plan_data, plan_keys, write_plan
from rtbmi.api import run_analyses
from rtbmi.audit.current import describe
from rtbmi.audit.diff import Run, compare, open_run
from rtbmi.audit.inputs import analysed_values
from rtbmi.methods.study_tables import result_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study

pytestmark = pytest.mark.slow


def run_of(path):
    file = load_study(path)
    extract = read_data(file)
    validated = validate_study(file, extract.tables)
    results = run_analyses(file, validated.plans)
    manifest = {**describe(file, extract), "diagnostics": {name: asdict(r.diagnostics) for name, r in results.items()}}
    return Run(manifest, analysed_values(file.study, validated.prepared), result_tables(file.study, results))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return run_of(write_plan(tmp_path_factory.mktemp("plan")))


def changes(old, new):
    """By kind, in their order."""
    by_kind = groupby(compare(old, new), lambda change: change.kind)
    return {kind: {change.what: (change.before, change.after) for change in group} for kind, group in by_kind}


def test_rows_that_differ_only_in_their_rule_or_level_are_not_paired(first):
    assert compare(first, first) == ()


def test_a_flipped_decision_comes_first(first, tmp_path):
    data = plan_data()
    is_high = data["advs.csv"]["USUBJID"].isin(data["adsl.csv"].query("TRT01P == 'High'")["USUBJID"])
    data["advs.csv"].loc[is_high & (data["advs.csv"]["AVISIT"] == "Week 2"), "AVAL"] += 6  # its whole effect
    found = changes(first, run_of(write_plan(tmp_path, data=data)))
    assert list(found)[:3] == ["Testing decisions flipped", "Conclusions flipped", "Subgroup conclusions flipped"]
    before, after = found["Testing decisions flipped"]["H2 (weight)"]
    assert before.startswith("rejected, adjusted p = ")
    assert not after.startswith("rejected")
    by_level = "weight, visit Week 2, difference, SEX = F, High vs Placebo (kenward-roger)"
    assert by_level in found["Subgroup conclusions flipped"]
    assert by_level in found["Subgroup estimates moved"]
    assert list(found["Datasets changed"]) == ["dataset advs"]
    assert not [what for what in found["Estimates moved"] if what.startswith("score")]


def test_settings_within_lists(first, tmp_path):
    keys = plan_keys()
    score, weight, _ = keys["analysis"]
    score["responder"] = [{**score["responder"][1], "threshold": -3.5}, score["responder"][0]]
    score["events"] = [score["events"][0], {**score["events"][1], "grace_days": 1}]
    weight["mmrm"] = {"covariance": ["cs"]}
    keys["testing"]["hypotheses"][0]["to"] = {"H2": 0.75, "H3": 0.25}
    found = changes(first, run_of(write_plan(tmp_path, keys)))
    assert found["Settings changed"] == {
        "analysis.score.responder": ('["Fall of 1", "Fall of 3"]', '["Fall of 3", "Fall of 1"]'),
        "analysis.score.responder.Fall of 3.threshold": ("-3.0", "-3.5"),
        "analysis.score.events.Rescue.grace_days": ("0", "1"),
        "analysis.weight.mmrm.covariance": ('["us", "cs"]', '["cs"]'),
        "testing.hypotheses.H1.to.H2": ("0.5", "0.75"),
        "testing.hypotheses.H1.to.H3": ("0.5", "0.25"),
    }
    assert found["Covariance structure changed"] == {"weight": ("us", "cs")}
    moved = [what for what in found["Estimates moved"] if what.startswith("score")]
    assert moved
    assert all('responder "Fall of 3"' in what for what in moved)


def test_a_subjects_subgroup_and_events(first, tmp_path):
    data = plan_data()
    data["adsl.csv"].loc[3, "SEX"] = "M"
    data["adsl.csv"].loc[17, "RESCDT"] = "2025-01-03"
    found = changes(first, run_of(write_plan(tmp_path, data=data)))
    assert found["Values changed"]["S0003, SEX (in ratio, weight)"] == ("F", "M")
    assert found["Values changed"]["S0017, visits due after the event (Rescue) (in score)"] == ("1", "2")
    assert "weight, visit Week 2, interaction, SEX (kenward-roger)" in found["Interaction tests moved"]
    assert "H1 (score)" in found["Adjusted p-values moved"]


def test_a_further_estimators_interaction_is_told_from_that_of_the_means(first):
    subgroups = first.tables["subgroups.csv"]
    of_means = subgroups[(subgroups["analysis"] == "weight") & (subgroups["quantity"] == "interaction")]

    def with_p_values(means, medians):
        tests = [of_means.assign(p_value=means), of_means.assign(quantity="medians-interaction", p_value=medians)]
        return replace(first, tables={**first.tables, "subgroups.csv": pd.concat(tests)})

    assert changes(with_p_values(0.1, 0.2), with_p_values(0.3, 0.4)) == {
        "Interaction tests moved": {
            "weight, visit Week 2, interaction, SEX (kenward-roger)": ("p = 0.1", "p = 0.3"),
            "weight, visit Week 2, medians-interaction, SEX (kenward-roger)": ("p = 0.2", "p = 0.4"),
        }
    }


def test_a_level_that_can_no_longer_be_estimated(first):
    subgroups = first.tables["subgroups.csv"].copy()
    subgroups.loc[0, ["estimate", "se"]] = np.nan
    (change,) = compare(first, replace(first, tables={**first.tables, "subgroups.csv": subgroups}))
    assert (change.kind, change.after) == ("Subgroup estimates moved", "not estimable")


def test_keys_and_columns_that_are_newer_than_a_run_are_no_change():
    stored = Path(__file__).parent / "formats" / "1"
    (old,) = runs_in(stored / "out")
    found = changes(open_run(old), run_of(stored / "study.toml"))
    assert set(found) <= {"Software changed", "Primary inference changed"}


@pytest.mark.parametrize(("share_of_se", "kinds"), [(1e-9, []), (1e-4, ["Estimates moved"])])
def test_rounding_is_no_move(first, share_of_se, kinds):
    results = first.tables["results.csv"]
    moved = results.assign(estimate=results["estimate"] + share_of_se * results["se"])
    assert list(changes(first, replace(first, tables={**first.tables, "results.csv": moved}))) == kinds


def test_a_file_of_which_other_columns_are_read_has_not_changed(first, tmp_path):
    keys = plan_keys()
    for analysis in keys["analysis"]:
        analysis.pop("subgroups", None)
    second = run_of(write_plan(tmp_path, keys))
    old, new = (run.manifest["inputs"]["adsl"] for run in (first, second))
    assert old["content_sha256"] != new["content_sha256"]
    assert "Datasets changed" not in changes(first, second)
