"""What a blinded run writes, and what it must not."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from blinded import ARMS, EARLY, FINAL, LATER, MIDWAY, blinded, cut, write
from cli import computed, in_process, manifest
from reports import assert_well_laid_out, pages
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from rtbmi.methods.blinded import dummy_arms
from rtbmi.schemas.outputs import DUMMY_ARMS

CONCLUSIONS = re.compile(r"superior|inferior|significant|is lost|holds|Rejected|Not rejected", re.IGNORECASE)


def with_secret_arms(data):
    secrets = "Secret " + data["adsl"]["TRT01P"]
    data["adsl"] = data["adsl"].assign(TRT01P=secrets, ACTARM=secrets, XQ7=secrets)
    data["bds"]["TRTP"] = data["bds"]["USUBJID"].map(secrets.set_axis(data["adsl"]["USUBJID"]))
    return data


def test_everything_says_so_and_nothing_has_an_arm_or_a_conclusion(home, tmp_path):
    data = with_secret_arms(cut(LATER))
    # The outcome follows the dummy arms, so that an open analysis would find an effect.
    is_treated = np.array(dummy_arms(data["bds"]["USUBJID"], ARMS)) != "Placebo"
    data["bds"] = data["bds"].assign(AVAL=data["bds"]["AVAL"] - is_treated * (data["bds"]["AVISITN"] > 0), CHG=None)
    top = {
        "testing": {"procedure": "holm", "hypotheses": [{"name": "H", "analysis": "a", "arm": "Drug 5 mg"}]},
        "output": {"rtf": True, "imputed": ["xpt", "csv"]},
        "report": {"templates": "look"},
    }
    (tmp_path / "look").mkdir()
    (tmp_path / "look" / "extra.css").write_text("@page { @top-left { content: none } @bottom-left { content: none } }")
    tipping = {"Drug 5 mg": [0, 12, 4], "Placebo": [-4, 0, 4]}
    study = write(tmp_path, blinded(top=top, detail="brief", subgroups=["SEX"], tipping=tipping), data)
    run = flows.run_study(study, tmp_path / "out")

    pdf = pages((run / "report.pdf").read_bytes())
    assert_well_laid_out(pdf)
    texts = [page.extract_text() for page in pdf]
    assert all(DUMMY_ARMS in text for text in texts)
    assert "Follow-up by Visit" in texts[2]
    methods = next(n for n, text in enumerate(texts[3:], 3) if "Statistical Methods" in text)
    assert not CONCLUSIONS.findall(re.sub(r"One is\s+rejected", "", " ".join(texts[:methods])))

    assert all(DUMMY_ARMS.encode() in path.read_bytes() for path in run.rglob("*.rtf"))
    assert len(list(run.glob("rtf/*"))) > 10
    assert list(run.glob("rtf/*-figure_m1-*"))
    for path in [*run.glob("*.csv"), *run.glob("*/*.csv"), run / "ars.json"]:
        assert re.search("dummy arms|arms are dummies", path.read_text("utf-8")), path
    for path in run.glob("*/*.xpt"):
        assert set(pyreadstat.read_xport(path)[0]["BLINDED"]) == {"dummy arms"}
    values = [
        each.get("rawValue", "")
        for one in json.loads((run / "ars.json").read_bytes())["analyses"]
        for each in one["results"]
    ]
    assert not CONCLUSIONS.findall(" ".join(values))

    kept = [path for folder in (home, tmp_path / "out") for path in folder.rglob("*") if path.is_file()]
    assert len(kept) > 50
    assert [path for path in kept if b"Secret" in path.read_bytes()] == []
    for path in run.glob("inputs/*.parquet"):
        assert not re.search("Secret|TRT01P|ACTARM|XQ7|TRTP", pd.read_parquet(path).to_csv())
    assert audit.verify(run)
    assert audit.reproduce(run)


def test_refreshes_from_the_first_weeks_on(home, no_pdf, tmp_path, capsys):
    retrieved = {"id": "rd", "based_on": "a", "strategy": "retrieved-dropout"}
    runs = []
    for day in (EARLY, MIDWAY, FINAL):
        runs.append(flows.run_study(write(tmp_path, blinded(retrieved), cut(day)), tmp_path / "out"))
        assert audit.verify(runs[-1])
        assert audit.reproduce(runs[-1])
    assert [list(manifest(run)["not_run"]) for run in runs] == [["a", "rd"], ["rd"], []]
    arms = [pd.read_parquet(run / "inputs/analysed.parquet").query("item == 'arm' and analysis == 'a'") for run in runs]
    assert len(arms[1]) == len(arms[1].merge(arms[2])) < len(arms[2])

    # The trend needs no earlier folder, and a run that repeats the last adds no point to it.
    shutil.rmtree(runs[0])
    again = flows.run_study(tmp_path / "study.toml", tmp_path / "out")
    trend = pd.read_csv(again / "monitoring.csv").query("table == 'trend'")
    assert list(trend["enrolled"]) == [len(cut(day)["adsl"]) for day in (EARLY, MIDWAY, FINAL)]
    assert "render" not in computed(again)

    # Real arms that come into the data are no change to a blinded study.
    write(tmp_path, blinded(retrieved), with_secret_arms(cut(FINAL)))
    assert flows.refresh_study(tmp_path / "study.toml", tmp_path / "out") == again
    assert all(entry["blind"] for entry in read_ledger(tmp_path / "out"))

    # Nor does a blinded run show anything of an open one before it.
    opened = flows.run_study(write(tmp_path, blinded(blind=False), cut(FINAL)), tmp_path / "out")
    capsys.readouterr()
    assert audit.diff(opened, again)
    assert re.findall(r"(?m)^(\w.*) \(\d+\)$", capsys.readouterr().out) == ["Blinding changed", "Settings changed"]


def test_a_refusal_that_shows_only_in_the_resamples_does_not_stop_the_run(home, no_pdf, tmp_path):
    resampled = {
        "id": "rd",
        "based_on": "a",
        "strategy": "retrieved-dropout",
        "inference": ["bootstrap"],
        "resamples": 60,
    }
    keys = blinded(resampled, top={"output": {"imputed": "csv"}})
    run = flows.run_study(write(tmp_path, keys, cut("2026-08-01")), tmp_path / "out")
    assert list(manifest(run)["not_run"]) == ["rd"]
    assert "resamples" in pd.read_csv(run / "findings.csv").query("caution == 'analysis not run'")["problem"].item()
    assert [path.name for path in run.glob("imputed/*")] == ["1-a.csv"]
    assert audit.reproduce(run)


def test_reproduce_computes_the_monitoring_again(home, no_pdf, tmp_path, monkeypatch, capsys):
    run = flows.run_study(write(tmp_path, blinded(), cut(EARLY)), tmp_path / "out")
    monkeypatch.setattr("rtbmi.methods.monitoring.figures._pooled_sds", lambda *arguments: np.ones(4))
    assert not audit.reproduce(run)
    assert "Not reproduced: monitoring.csv" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("day", [EARLY, MIDWAY])
def test_check_sums_up_the_monitoring(day, tmp_path):
    process = in_process("check", write(tmp_path, blinded(), cut(day)))
    assert process.returncode == 0
    assert f"{len(cut(day)['adsl'])} subjects are enrolled" in process.stderr
    assert "Drug 5 mg" not in process.stderr
