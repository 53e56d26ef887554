"""Hypotheses with parts, within subgroups and from other programs, from the study file to every output."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import rtbmi
from ars_reader import categories, shown_by
from ars_runs import checked_run, schema_errors
from reports import appendix, named, words
from rtbmi.api import run_analyses
from rtbmi.audit.diff import Run, compare
from rtbmi.commands.reproduction import _differing
from rtbmi.commands.summaries import show_results
from rtbmi.methods.multiplicity.findings import check_testing, warnings_about_testing
from rtbmi.methods.study_tables import result_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.datasets.csv_files import csv_bytes, read_results
from shared import needs_shared
from trials import RUBIN, THREE, bds_trial, study, to_bds

ONE = {**study(**RUBIN, strategy="mar", detail="brief")["analysis"][0], "imputations": 5}
SLIGHT = {"Slight": {"Placebo": 0.9, "Low": -2, "High": 1.1}}
STUDY = study() | {
    "analysis": [
        {**ONE, "better": "lower", "margin": 1, "subgroups": ["SITE", "RARE"], "contrasts": SLIGHT},
        {**ONE, "id": "up", "better": "higher"},
        {**ONE, "id": "either", "contrasts": {"Reversed": {"Placebo": 1, "High": -1}}},
    ]
}
HIGH, LOW = ({"analysis": "a", "arm": arm} for arm in ("High", "Low"))
WEAK = {**LOW, "arm": "Slight"}  # It has a true value of nearly 0.
WEST = {**HIGH, "subgroup": "site", "level": "west"}
SOURCE = "=PROC PHREG <b>, table 7"
OUTSIDE = {"p_value": 0.003, "source": SOURCE}


def data():
    """Two subjects have the level 1 of RARE, and one has none."""
    bds = bds_trial(arms=THREE)
    return bds.assign(RARE=bds["USUBJID"].map(lambda each: {"S0000": "1", "S0001": "1", "S0002": ""}.get(each, "0")))


@cache
def analysed():
    file = load_study(STUDY)
    plans = validate_study(file, read_data(file, data(), None).tables).plans
    return plans, run_analyses(file, plans)


def keys_with(*hypotheses, procedure="sequence", **keys):
    named = [{"name": f"H{h}", **each} for h, each in enumerate(hypotheses, 1)]
    return {**STUDY, "testing": {"procedure": procedure, "hypotheses": named, **keys}}


def checked(*hypotheses, **keys):
    planned = load_study(keys_with(*hypotheses, **keys)).study
    if faults := check_testing(planned.testing, analysed()[0]):
        raise rtbmi.InputError(faults)
    return planned


def decided(*hypotheses, **keys):
    return result_tables(checked(*hypotheses, **keys), analysed()[1])["testing.csv"].set_index("name")


def warnings(*hypotheses):
    return {finding.caution: finding for finding in warnings_about_testing(checked(*hypotheses), analysed()[1])}


def test_the_whole_has_the_largest_p_value_and_its_parts_share_its_verdict():
    alone = decided(HIGH, LOW, WEAK, procedure="holm")["p_value"]
    assert alone["H1"] < alone["H2"] < 0.01 < 0.05 < alone["H3"]
    table = decided({"all_of": [HIGH, LOW]}, {"all_of": [HIGH, WEAK, OUTSIDE]}, {"all_of": [LOW, WEST]})
    assert list(table.loc[["H1", "H2"], "p_value"]) == [alone["H2"], alone["H3"]]
    assert table.loc["H2 (part 1)", "p_value"] == alone["H1"]
    assert list(table["decision"]) == ["rejected"] * 3 + ["not rejected"] * 4 + ["not reached"] * 3
    assert list(table["rejected"]) == [True] * 3 + [False] * 7
    assert list(table["rejected"]) == list(table["adjusted_p"] <= 0.05)


def test_a_part_in_the_wrong_direction_has_a_p_value_of_one():
    table = decided({"all_of": [HIGH, {**HIGH, "analysis": "up"}]}, OUTSIDE)
    assert list(table["p_value"][["H1", "H1 (part 2)"]]) == [1, 1]
    assert list(table["decision"]) == ["wrong direction", "not rejected", "wrong direction", "not reached"]


def test_a_level_is_its_row_of_the_subgroups():
    levels = analysed()[1]["a"].subgroups.query("quantity == 'difference' and arm == 'High' and level == 'West'")
    table, columns = decided(WEST, {**WEST, "test": "non-inferiority"}), ["estimate", "lower", "subgroup", "level"]
    assert list(table.loc["H1", columns]) == list(levels.iloc[0][columns])
    assert list(table["p_value"]) == [levels["p_value"].item(), 2 * levels["p_noninferiority"].item()]


def test_a_level_that_is_too_small_fails_the_whole_with_a_warning():
    whole = {"all_of": [HIGH, {**HIGH, "subgroup": "RARE", "level": 1}]}
    table = decided(whole, OUTSIDE, procedure="holm")
    assert list(table["decision"]) == ["not estimable", "not rejected", "not estimable", "rejected"]
    assert table.loc["H2", "adjusted_p"] == 0.006
    assert "H1 (part 2)" in warnings(whole)["a hypothesis has no test"].place


def test_parts_with_no_direction_are_warned_of_if_they_are_rejected_with_opposite_signs():
    high, low, reverse = ({"analysis": "either", "arm": arm} for arm in ("High", "Low", "Reversed"))
    harm, opposite = "harm would count as benefit", "parts point in opposite directions"
    assert set(warnings({"all_of": [high, low]})) == {harm}
    assert set(warnings({"all_of": [low, reverse]})) == {harm, opposite}
    assert set(warnings({"all_of": [low, reverse, WEAK]})) == {harm}
    assert not warnings(OUTSIDE)


@pytest.mark.parametrize(
    ("hypotheses", "said"),
    [
        ([{**OUTSIDE, "p_value": 1.5}], "less than or equal to 1"),
        ([{**OUTSIDE, "p_value": -0.1}], "greater than or equal to 0"),
        ([{**OUTSIDE, "p_value": float("nan")}], "nan is not allowed"),
        ([{**OUTSIDE, "p_value": "<0.001"}], "valid number"),
        ([{**OUTSIDE, "p_value": True}], "valid number"),
        ([{"p_value": 0}], "needs a source"),
        ([{**OUTSIDE, "source": " "}], "source"),
        ([{"source": "SAS"}], "needs the p_value"),
        ([{"assumed_power": 0.9, "source": "SAS"}], "for a design file"),
        ([{**OUTSIDE, "assumed_power": 0.9}], "only one of p_value"),
        ([{}], "needs an analysis"),
        ([{"arm": "High"}], "needs an analysis"),
        ([HIGH | OUTSIDE], "only one of those"),
        ([{**OUTSIDE, "test": "non-inferiority"}], "only one of those"),
        ([{"all_of": [HIGH, LOW], "analysis": "a"}], 'move "analysis" into the parts'),
        ([{"all_of": [HIGH, LOW], **OUTSIDE}], "into the parts"),
        ([{"all_of": []}], "at least 1"),
        ([{"all_of": ["H2", "H3"]}], "is not allowed"),
        ([{"all_of": [HIGH, {}]}], "needs an analysis"),
        ([{"all_of": [HIGH, {"all_of": [LOW, WEAK]}]}], "all_of of its own"),
        ([{"all_of": [HIGH, {**LOW, "weight": 1}]}], "only the whole"),
        ([{"all_of": [HIGH, {**LOW, "arm": "Lwo"}]}], '"H1 (part 2)", key arm'),
        ([{"all_of": [HIGH, {**HIGH, "visit": "Week 3"}]}], 'same test as "H1 (part 1)"'),
        ([{"all_of": [HIGH, LOW]}, {"all_of": [LOW, HIGH]}], 'same tests as "H1"'),
        ([{"all_of": [HIGH, LOW]}, {**WEAK, "name": "h1 (Part 2)"}], "name to a part"),
        ([{**HIGH, "level": "West"}], "needs a subgroup"),
        ([{**HIGH, "subgroup": "SITE"}], 'Name one of "North"'),
        ([{**WEST, "level": "Wets"}], 'Did you mean "West"?'),
        ([{**HIGH, "subgroup": "RARE", "level": "(missing)"}], "has no level"),
        ([{**WEST, "subgroup": "AGE"}], 'does not list among its subgroups "AGE"'),
        ([{**WEST, "analysis": "up"}], "lists no subgroups"),
        ([{**WEST, "visit": "Week 2"}], "analysed at the endpoint"),
        ([WEST, {**WEST, "level": "West"}], 'where SITE is "West"'),
    ],
)
def test_refusals(hypotheses, said):
    with pytest.raises(rtbmi.InputError) as refused:
        checked(*hypotheses)
    assert said.casefold() in str(refused.value).casefold()


# --- Trends, and measures that a statistic tests


def of_ratings(placebo, active, *hypotheses, **keys):
    """The results of a trial of one visit with these changes, and its decisions by Holm's procedure."""
    changes = [*placebo, *active]
    baseline = 10 + np.arange(len(changes)) % 3
    wide = {"USUBJID": range(len(changes)), "TRT01P": np.repeat(["Placebo", "Active"], [len(placebo), len(active)])}
    bds = to_bds(pd.DataFrame(wide | {"BASE": baseline, "Week 1": baseline + changes}))
    named = [{"name": f"H{h}", "analysis": "a", **each} for h, each in enumerate(hypotheses, 1)]
    testing = {"procedure": "holm", "hypotheses": named}
    return rtbmi.analyze(study(1, strategy="observed", ranks=True, **keys) | {"testing": testing}, bds=bds)


@pytest.mark.parametrize(("better", "decision"), [("higher", "rejected"), ("lower", "wrong direction")])
def test_a_shift_of_exactly_zero_has_the_direction_of_its_statistic(better, decision):
    quantities = ("hodges-lehmann", "wilcoxon-z", "win-probability")
    results = of_ratings(
        [0] * 57 + [1] * 3, [0] * 40 + [1] * 20, *({"quantity": each} for each in quantities), better=better
    )
    assert results.testing["estimate"][0] == 0
    assert list(results.testing["decision"]) == [decision] * 3
    assert not [finding for finding in results.findings if finding.caution == "harm would count as benefit"]


@pytest.mark.slow
def test_non_inferiority_of_a_shift_agrees_with_its_interval():
    rng, verdicts = np.random.default_rng(0), set()
    for trial in range(24):
        placebo, active = (rng.normal(mean, 2, 30).round(trial % 2) for mean in (0, rng.uniform(-1, 1)))
        hypothesis, sign = {"quantity": "hodges-lehmann", "test": "non-inferiority"}, 1 if trial % 4 < 2 else -1
        (row,) = of_ratings(
            placebo, active, hypothesis, better={1: "lower", -1: "higher"}[sign], margin=1
        ).testing.itertuples()
        assert row.rejected == (max(sign * row.lower, sign * row.upper) < 1 - 1e-9)
        verdicts.add(row.rejected)
    assert verdicts == {True, False}


@pytest.mark.slow
def test_a_trend_has_no_arm_and_follows_better():
    slope = {"analysis": "a", "quantity": "dose-slope"}
    whole = {"all_of": [slope, {**slope, "subgroup": "SITE", "level": "West"}]}
    doses = {"doses": {"Placebo": 0, "Low": 1, "High": 2}, "subgroups": ["SITE"]}
    analyses = [ONE | doses | {"id": name, "better": better} for name, better in (("a", "lower"), ("up", "higher"))]
    run = checked_run(keys_with(whole, {**slope, "analysis": "up"}) | {"analysis": analyses}, data())
    rows = named(run.report, "testing")[0].body.groups[0].rows
    assert [row[-1] for row in rows] == ["Rejected", "", "", "Wrong direction"]
    assert rows[1][1] == "a: dose slope at Week 3"
    with pytest.raises(rtbmi.InputError, match="is a trend over all the arms"):
        rtbmi.analyze(keys_with({**slope, "arm": "High"}) | {"analysis": analyses}, bds=data())


# --- The outputs

FAMILY = ({"all_of": [HIGH, {**LOW, "test": "non-inferiority"}]}, OUTSIDE, WEST, {"all_of": [LOW, WEAK, OUTSIDE]})
DISCLAIMER = f'rtbmi did not compute the p-values of "H2" and "H4 (part 3)". Their source: {SOURCE}.'


@pytest.fixture(scope="module")
def run():
    return checked_run(keys_with(*FAMILY), data())


@pytest.mark.slow
def test_the_report_names_the_source_and_shows_no_part_without_the_whole(run):
    page = " ".join(paragraph for answer in run.report.first_page for paragraph in answer.paragraphs)
    assert 'rejected 3 of 4 null hypotheses. Testing stopped at "H4".' in page
    assert 'superiority shown by the testing procedure, where it is a part of "H1"' in page
    assert 'superiority not shown by the testing procedure, where it is a part of "H4"' in page
    assert page.count("by the testing procedure") == 4  # and the test within a level is no verdict on all subjects

    (table,) = named(run.report, "testing")
    assert all(DISCLAIMER in text for text in (page, words(table), appendix(run.report)))
    assert "difference in means at Week 3, where SITE is West" in words(table)
    decisions = [row[-1] for row in table.body.groups[0].rows]
    assert decisions == ["Rejected", "", "", "Rejected", "Rejected", "Not rejected", "", "", ""]


@pytest.mark.slow
def test_ars_gives_another_programs_p_value_no_data(run):
    assert len(shown_by(run.event, "Out_testing_1")) == 9
    (outside,) = run.analyses(name="H2")
    assert categories(run.event, outside) == {"name": "H2", "source": SOURCE, "inference": "not computed by rtbmi"}
    assert "rtbmi did not compute" in outside["description"]
    assert not {"dataset", "programmingCode"} & set(outside)


@needs_shared
def test_ars_fits_the_standards_schema(run):
    assert not schema_errors(run.event)


def test_a_family_wholly_from_other_programs_has_a_report():
    keys = keys_with(OUTSIDE, {"p_value": 1, "source": "R"}, procedure="hochberg") | {"analysis": [ONE]}
    assert "Its source: R." in words(*named(checked_run(keys, data()).report, "testing"))


@pytest.mark.slow
def test_the_notebook():
    results = rtbmi.analyze(keys_with(*FAMILY), bds=data())
    text, west = repr(results), results.testing.set_index("name").loc["H3", "estimate"]
    assert DISCLAIMER in text
    assert "<b>," not in results._repr_html_()
    assert "H4: not rejected" in text
    assert any("H3: rejected" in line and f"{west:.2f}" in line for line in text.splitlines())


def test_the_terminal(run, tmp_path, capsys, monkeypatch):
    for name in ("results.csv", "testing.csv"):
        (tmp_path / name).write_bytes(run.files[name])
    settings = checked(*FAMILY).model_dump(mode="json")
    monkeypatch.setattr("rtbmi.commands.summaries.read_manifest", lambda folder: {"settings": settings})
    show_results(tmp_path)
    printed = " ".join("".join(capsys.readouterr()).split())
    assert DISCLAIMER in printed
    assert "H2 not computed by rtbmi rejected 0.003" in printed


def stored(folder, *hypotheses, columns=None):
    """A run whose testing.csv has been written and read back."""
    planned = checked(*hypotheses)
    tables = result_tables(planned, analysed()[1])
    (folder / "testing.csv").write_bytes(csv_bytes(tables["testing.csv"].iloc[:, :columns]))
    manifest = {"settings": json.loads(planned.model_dump_json()), "inputs": {}, "versions": {}, "templates": {}}
    nobody = pd.DataFrame(columns=["analysis", "subject", "item", "value"])
    return Run(manifest | {"diagnostics": {}}, nobody, tables | {"testing.csv": read_results(folder / "testing.csv")})


def test_reproduce_compares_every_kind_of_row(tmp_path):
    before = stored(tmp_path, *FAMILY).tables["testing.csv"]
    assert not _differing("testing.csv", before, decided(*FAMILY).reset_index(), elsewhere=False, tell=print)
    for changed in ({"p_value": 0.004}, {"source": "R"}):
        again = decided(FAMILY[0], OUTSIDE | changed, *FAMILY[2:]).reset_index()
        assert _differing("testing.csv", before, again, elsewhere=False, tell=print)


def test_diff_counts_a_whole_once_and_reads_a_table_from_before_there_were_parts(tmp_path):
    old, new = stored(tmp_path, HIGH, LOW, columns=17), stored(tmp_path, {"all_of": [HIGH, WEAK]}, OUTSIDE)
    changes = compare(old, new)
    flipped = [change.what for change in changes if change.kind == "Testing decisions flipped"]
    assert flipped == ["H1 (all of its parts)", f"H2 (not computed by rtbmi; source: {SOURCE})"]
    assert "testing.hypotheses.H1.all_of.2.arm" in [change.what for change in changes]
    assert not compare(new, new)
