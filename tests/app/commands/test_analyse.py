"""What the commands that start a flow print and record."""

import socket
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import rtbmi as package
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import analyse
from rtbmi.flows.findings import each_finding_once
from rtbmi.sources import validate
from rtbmi.sources.adam.prepare import prepare
from trials import write_study


def test_a_command_shows_each_finding_once(home, no_pdf, tmp_path, capsys, monkeypatch):
    from rtbmi.tlf import deliverables
    from rtbmi.tlf.render import flaws

    checked = package.Finding("bds.csv", 'subject "S0007"', "It is odd.", "", "warning")
    drawn = flaws.flaw("The logo is odd.", "")
    monkeypatch.setattr(validate, "prepare", lambda *arguments: replace(prepare(*arguments), findings=(checked,)))
    monkeypatch.setattr(deliverables, "render_pdf", lambda *arguments: flaws.hand_over([drawn]) or b"")
    first = {"id": "a", "visits": ["Week 3"], "reference": "Placebo", "inference": ["rubin"], "imputations": 5}
    study = write_study(tmp_path, top={"analysis": [first, {"id": "b", "based_on": "a"}]})
    with each_finding_once():
        analyse.run(study, tmp_path / "out")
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
    from prefect.settings import temporary_settings

    study, out = write_study(tmp_path), tmp_path / "out"
    start = {
        "run": lambda: analyse.run(study, out),
        "refresh": lambda: analyse.refresh(study, out),
        "simulate": lambda: analyse.simulate(None, 2, out, None),
        "serve": lambda: analyse.serve([study], out, "0 6 * * *", "UTC", 0),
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
    from prefect.settings import temporary_settings

    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/api"
        with temporary_settings({"api.url": url}), pytest.raises(ConnectionError):
            analyse.run(write_study(tmp_path), tmp_path / "out")
    assert ["does not answer" in entry["reason"] for entry in read_ledger(tmp_path / "out")] == [True]
