"""The flow, against a real Prefect server."""

import errno
import shutil
import socket
from dataclasses import replace
from pathlib import Path

import httpx
import pandas as pd
import pytest
from prefect.settings import temporary_settings

import rtbmi as package
from cli import computed, manifest, rtbmi, run_folder
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import analyse as commands
from rtbmi.commands import audit as inspection
from rtbmi.flows.findings import each_finding_once
from rtbmi.methods import impute as steps
from rtbmi.sources import validate
from rtbmi.sources.adam.prepare import prepare
from rtbmi.tasks import data
from trials import bds_trial, write_study

EVERY_STEP = ["ancova", "fit", "fit", "impute", "impute", "pool", "render", "resample", "strategy", "validate"]


@pytest.fixture
def run(home, tmp_path):
    return lambda *arguments, **keys: flows.run_study(write_study(tmp_path, *arguments, **keys), tmp_path / "out")


def test_a_run_equals_analyze_and_a_second_recomputes_nothing(run, tmp_path):
    first, second = run(), run()
    assert computed(first) == EVERY_STEP
    assert computed(second) == []
    assert first != second
    assert (first / "report.pdf").read_bytes() == (second / "report.pdf").read_bytes()
    assert (first / "study.toml").read_bytes() == (tmp_path / "study.toml").read_bytes()
    written = pd.read_csv(first / "results.csv")
    pd.testing.assert_frame_equal(written, package.analyze(tmp_path / "study.toml").table, rtol=0, atol=0)
    assert manifest(first)["settings"]["analysis"][0]["seed"] == 211109423


def test_only_what_depends_on_a_change_is_recomputed(run, no_pdf):
    run()
    assert computed(run(title="A new title")) == ["render"]
    assert computed(run(alpha=0.1)) == ["pool", "render"]
    assert computed(run(strategy="mar")) == ["ancova", "pool", "render", "resample", "strategy"]
    bds = bds_trial()
    bds.loc[0, "AVAL"] += 1
    assert computed(run(bds)) == sorted(set(EVERY_STEP))  # the other arm's fit and imputation stand


def test_changed_method_code_is_not_served_from_the_cache(run, server, tmp_path):
    before = run()
    edited = tmp_path / "code" / "rtbmi"
    checkout = Path(package.__file__).parent.parent
    shutil.copytree(checkout / "app", edited)
    for name in ("audit", "flows", "methods", "schemas", "sources", "tasks", "templates", "tlf"):
        shutil.copytree(checkout / name, edited / name)
    source = edited / "methods" / "strategies.py"
    source.write_text(source.read_text().replace("case.baseline_mean - case.mar_mean", "1 - case.mar_mean"))
    arguments = ("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    after = run_folder(rtbmi(*arguments, env={**server, "PYTHONPATH": str(edited.parent)}))
    assert computed(after) == EVERY_STEP
    assert (after / "results.csv").read_text() != (before / "results.csv").read_text()


def test_a_passing_fault_is_retried(run, no_pdf, monkeypatch):
    faults, real = [OSError(errno.EIO, "Input/output error")] * 2, steps.analyse_block

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    monkeypatch.setattr(steps, "analyse_block", flaky)
    assert (run() / "report.pdf").exists()
    assert not faults


def test_bad_data_is_not_retried_and_stays_off_the_server(run, server, monkeypatch, tmp_path):
    calls, real = [], data.prepare
    monkeypatch.setattr(data, "prepare", lambda *arguments: calls.append(1) or real(*arguments))
    with pytest.raises(package.InputError) as caught:
        run(bds_trial().assign(BASE=lambda bds: bds["BASE"].mask(bds["USUBJID"] == "S0007")))
    assert len(calls) == 1
    assert "S0007" in str(caught.value.findings[0])
    assert not list(tmp_path.glob("out/*/results.csv"))
    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    runs = httpx.post(f"{server['PREFECT_API_URL']}/flow_runs/filter", auth=auth).text
    assert "Bad input" in runs
    assert "S0007" not in runs


def test_a_command_shows_each_finding_once(home, no_pdf, tmp_path, capsys, monkeypatch):
    from rtbmi.tlf import deliverables
    from rtbmi.tlf.render import flaws

    checked = package.Finding("bds.csv", 'subject "S0007"', "It is odd.", "", "warning")
    drawn = flaws.flaw("The logo is odd.", "")
    for module in (data, validate):
        monkeypatch.setattr(module, "prepare", lambda *arguments: replace(prepare(*arguments), findings=(checked,)))
    monkeypatch.setattr(deliverables, "render_pdf", lambda *arguments: flaws.hand_over([drawn]) or b"")
    first = {"id": "a", "visits": ["Week 3"], "reference": "Placebo", "inference": ["rubin"], "imputations": 5}
    study = write_study(tmp_path, top={"analysis": [first, {"id": "b", "based_on": "a"}]})
    with each_finding_once():
        commands.run(study, tmp_path / "out")
    printed = capsys.readouterr()
    assert (printed.err.count(str(checked)), printed.err.count(str(drawn))) == (1, 1)
    rows = pd.read_csv(Path(printed.out.strip(), "findings.csv"), keep_default_na=False)
    assert list(zip(rows["analysis"], rows["file"], strict=True)) == [
        ("a", "bds.csv"),
        ("b", "bds.csv"),
        ("", "report.pdf"),
    ]


@pytest.mark.parametrize("command", ["run", "refresh", "simulate", "serve"])
def test_a_server_that_refuses_is_in_the_ledger(command, server, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    start = {
        "run": lambda: commands.run(study, out),
        "refresh": lambda: commands.refresh(study, out),
        "simulate": lambda: commands.simulate(None, 2, out, None),
        "serve": lambda: commands.serve([study], out, "0 6 * * *", "UTC", 0),
    }
    url = server["PREFECT_API_URL"].replace("//", "//me:hunter2@")
    with (
        temporary_settings({"api.url": url, "api.auth_string": "me:hunter2"}),
        pytest.raises(ConnectionError) as caught,
    ):
        start[command]()
    (entry,) = read_ledger(out)
    assert (entry["command"], entry["status"], entry["reason"]) == (command, "failed", str(caught.value))
    assert "answered 401 Unauthorized. Check PREFECT_API_AUTH_STRING" in entry["reason"]
    assert "hunter2" not in entry["reason"]


def test_a_server_that_does_not_answer_is_in_the_ledger(server, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/api"
        with temporary_settings({"api.url": url}), pytest.raises(ConnectionError):
            commands.run(write_study(tmp_path), tmp_path / "out")
    assert ["does not answer" in entry["reason"] for entry in read_ledger(tmp_path / "out")] == [True]


def test_the_embedded_server_needs_its_password(server):
    assert httpx.post(f"{server['PREFECT_API_URL']}/flow_runs/filter").status_code == 401


def test_analyses_that_share_a_mar_fit_share_its_tasks(run, no_pdf):
    first = {"id": "rtb", "visits": ["Week 1", "Week 2", "Week 3"], "reference": "Placebo", "inference": ["rubin"]}
    others = [{"id": name, "based_on": "rtb", "strategy": name} for name in ("mar", "jr", "cir", "washout")]
    tasks = computed(run(top={"analysis": [first, *others]}))
    assert (tasks.count("fit"), tasks.count("strategy")) == (2, 5)
    tipping = {**first, "tipping": {"Active": [0, 3, 1]}, "better": "lower", "margin": 1}
    folder = run(top={"analysis": [tipping]})
    assert computed(folder) == ["pool", "render"]
    assert len(pd.read_csv(folder / "tipping.csv")) == 4
    assert inspection.reproduce(folder)
