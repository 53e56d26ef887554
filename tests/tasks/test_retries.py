"""Only a fault that can pass is retried."""

import errno

import httpx
import pytest

import rtbmi as package
from calls import count_calls
from rtbmi.methods import analyse
from rtbmi.sources.adam.prepare import prepare
from rtbmi.tasks.study import STEPS
from trials import bds_trial


def test_a_passing_fault_is_retried(run, no_pdf, monkeypatch):
    faults = [OSError(errno.EIO, "Input/output error")] * 2
    # The steps must be imported before the function is replaced, or they would hold the replacement.
    real = next(step.function for step in STEPS if step.name == "ancova")

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    monkeypatch.setattr(analyse, "analyse_block", flaky)
    assert (run() / "report.pdf").exists()
    assert not faults


def test_bad_data_is_not_retried_and_stays_off_the_server(run, server, monkeypatch, tmp_path):
    calls = count_calls(monkeypatch, prepare)
    with pytest.raises(package.InputError) as caught:
        run(bds_trial().assign(BASE=lambda bds: bds["BASE"].mask(bds["USUBJID"] == "S0007")))
    assert len(calls) == 1
    assert "S0007" in str(caught.value.findings[0])
    assert not list(tmp_path.glob("out/*/results.csv"))
    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    runs = httpx.post(f"{server['PREFECT_API_URL']}/flow_runs/filter", json={"sort": "START_TIME_DESC"}, auth=auth)
    # The server is shared, and another test's own error names this subject.
    (ours,) = [str(each) for each in runs.json() if each["parameters"].get("out") == str(tmp_path / "out")]
    assert "Bad input" in ours
    assert "S0007" not in ours
