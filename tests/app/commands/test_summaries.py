"""The terminal's tables for a whole analysis plan."""

import json

import pytest

from reports import gathered
from rtbmi.audit.manifest import FORMAT, MANIFEST
from rtbmi.commands.summaries import show_missing, show_results
from rtbmi.methods.wording import fixed
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.datasets.csv_files import csv_bytes
from trials import DATED, RULE, THREE, bds_trial, prepared, study, wide_trial, with_events


def line_with(text, *parts):
    (line,) = [line for line in text.splitlines() if all(part in line for part in parts)]
    return line


@pytest.mark.slow
def test_ratios_contrasts_averages_rules_interactions_and_decisions(tmp_path, capsys):
    settings = study(
        inference=["rubin"],
        imputations=4,
        transform="log",
        better="lower",
        contrasts={"Doses": {"High": 1, "Low": -1}},
        average={"Early": ["Week 1", "Week 2"]},
        responder=[{"name": "Two points", **RULE}],
        subgroups=["SITE"],
    )
    hypotheses = [{"name": "First", "analysis": "a", "arm": "High"}]
    settings["testing"] = {"procedure": "sequence", "hypotheses": hypotheses}
    tables = gathered(settings, bds_trial(arms=THREE, n=60)).tables
    for name, table in tables.items():
        (tmp_path / name).write_bytes(csv_bytes(table))
    manifest = {"format": FORMAT, "settings": load_study(settings).study.model_dump(mode="json")}
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))

    show_results(tmp_path)
    text = capsys.readouterr().err
    rows = tables["results.csv"].set_index(["visit", "quantity", "arm"])["estimate"]
    assert fixed(rows["Week 3", "ratio", "High"], 3) in line_with(text, "High vs Placebo", " ratio ")
    assert fixed(rows["Early", "contrast-ratio", "Doses"], 3) in line_with(text, "Doses", "contrast-ratio: Early")
    assert fixed(rows["Week 3", "risk-contrast", "Doses"], 3) in line_with(text, "risk-contrast: Two points")
    assert " difference " not in text
    assert "The SE of a ratio or an odds ratio is that of its log." in text
    for quantity, is_of_the_log in ((" ratio ", True), ("odds-ratio", True), ("risk-difference", False)):
        assert ("(log)" in line_with(text, "High vs Placebo", quantity)) == is_of_the_log
    interaction = tables["subgroups.csv"].query("quantity == 'interaction'")["p_value"].item()
    assert float(line_with(text, "SITE").split()[-1]) == pytest.approx(interaction, abs=5e-4)
    assert tables["testing.csv"]["decision"].item() in line_with(text, "First")


def test_each_kind_of_event_is_counted(capsys):
    wide, bds, _ = with_events(wide_trial())
    is_rescued = bds["USUBJID"].isin(wide["USUBJID"][:10])  # five in each arm
    bds["RESCUEDT"] = bds["ADT"].min()
    bds["RESCUEDT"] = bds["RESCUEDT"].where(is_rescued)
    kinds = [{"name": "Stopped", **DATED}, {"name": "Rescue", "date": "RESCUEDT", "after": "discard"}]
    show_missing({"a": prepared(bds, events=kinds)})
    text = capsys.readouterr().err
    moved = wide[wide["REASON"] == "Moved"].groupby("TRT01P").size()
    assert line_with(text, "Stopped: Moved").split()[-4::2] == [str(moved["Placebo"]), str(moved["Active"])]
    assert line_with(text, "Rescue").split()[-4::2] == ["5", "5"]
