"""Each refresh sends at most one message, which agrees with `rtbmi status` and holds no data."""

import json
import os
import signal
import subprocess
import sys

import httpx
import pytest

from cli import in_process, run_folder, runs_in
from receiver import SECRET, receiving
from rtbmi import InputError, flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import analyse, audit
from rtbmi.flows.alerts import Alerts
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.sources.settings.study_file import load_study
from trials import RUBIN, bds_trial, write_study

HOOK = "custom-webhook/env:HOOK"
BLIND = {"study": {"id": "TEST", "blind": True, "arms": {"Placebo": 1, "Active": 1}}}


@pytest.fixture
def receiver():
    with receiving() as receiver:
        yield receiver


def export(folder, bds=None, top=None):
    study = write_study(folder, bds, top, **RUBIN)
    os.utime(folder / "bds.csv", (0, 0))  # an export that finished long ago
    return study


def with_a_repeated_row():
    """These data are refused with a finding that names the subject."""
    bds = bds_trial()
    bds.loc[1, ["AVISIT", "AVAL"]] = "Week 1", 77.125
    return bds


def statuses(out):
    return [entry["status"] for entry in read_ledger(out)]


@pytest.mark.parametrize("through", ["command", "flow"])
def test_a_new_run_a_failure_and_both_kinds_of_recovery(through, receiver, home, no_pdf, tmp_path):
    study, out = export(tmp_path), tmp_path / "reports"

    def refresh():
        if through == "flow":
            return flows.refresh_study(study, out, notify=[HOOK])
        return run_folder(in_process("refresh", study, "--out", out, "--notify", HOOK))

    def heard():
        return [message["subject"].removeprefix("rtbmi, TEST: ") for message in receiver.take()]

    first = refresh()
    assert receiver.saying(f"The current run is now {first}")
    assert heard() == ["there is a new run"]
    assert (refresh(), heard(), statuses(out)) == (first, [], ["completed"])

    export(tmp_path, with_a_repeated_row())
    with pytest.raises(InputError):
        refresh()
    assert "S0000" in read_ledger(out)[-1]["reason"]
    (message,) = receiver.saying("The data were refused")
    assert f"still {first}" in message["body"]
    assert "S0000" not in str(message) and "77.125" not in str(message)
    assert (heard(), in_process("status", out).returncode) == (["the refresh failed"], 1)

    export(tmp_path)
    assert (refresh(), heard(), in_process("status", out).returncode) == (first, ["the refresh has recovered"], 0)
    assert (refresh(), heard(), statuses(out)) == (first, [], ["completed", "failed", "unchanged"])
    assert audit.verify(first)

    study.write_text("not TOML")
    with pytest.raises(InputError):
        refresh()
    assert receiver.saying("The study file could not be read")
    assert heard() == ["the refresh failed"]
    export(tmp_path, bds_trial(seed=1))
    assert refresh() != first
    assert (heard(), in_process("status", out).returncode) == (["the refresh has recovered, and made a new run"], 0)


@pytest.mark.parametrize("where", ["commands.analyse.require_pango", "flows.study.make_run"])
def test_a_commands_failure_before_or_within_its_flow_is_told_once(where, receiver, home, tmp_path, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("S0007 weighs 77.125")

    monkeypatch.setattr(f"rtbmi.{where}", fail)
    with pytest.raises(RuntimeError):
        analyse.refresh(export(tmp_path), tmp_path / "out", Alerts([HOOK]))
    (message,) = receiver.messages
    assert "(RuntimeError)" in message["body"] and "S0007" not in str(message)
    assert statuses(tmp_path / "out") == ["failed"]


def test_ctrl_c_sends_nothing(receiver, tmp_path, monkeypatch):
    monkeypatch.setattr(analyse, "_validate", lambda *arguments: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        analyse.refresh(export(tmp_path), tmp_path / "out", Alerts([HOOK]))
    assert (receiver.messages, statuses(tmp_path / "out")) == ([], ["interrupted"])


def test_only_chosen_occasions_are_told_and_a_refusal_fails_nothing(receiver, home, no_pdf, tmp_path, monkeypatch):
    monkeypatch.setenv("HOOK", f"{receiver.url}/refuse")
    study = export(tmp_path, with_a_repeated_row())
    command = ["refresh", study, "--out", tmp_path / "out", "--notify", HOOK, "--notify-on", "new-run"]
    with pytest.raises(InputError):
        in_process(*command)
    assert receiver.messages == []
    export(tmp_path)
    process = in_process(*command)
    assert [run_folder(process)] == runs_in(tmp_path / "out")
    assert "was not sent" in process.stderr and SECRET not in process.stderr
    assert (len(receiver.messages), statuses(tmp_path / "out")) == (1, ["failed", "completed"])

    # With nothing to send, Prefect is not even imported. A target that cannot work is warned of all the same.
    code = "import sys, rtbmi.cli; rtbmi.cli.app(standalone_mode=False); assert 'prefect' not in sys.modules"
    arguments = [*map(str, command), "--notify", "slack-webhook/team"]
    process = subprocess.run([sys.executable, "-c", code, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert [run_folder(process)] == runs_in(tmp_path / "out")
    assert "slack-webhook/team. A saved block needs a Prefect server" in process.stderr


def test_a_bad_option_is_refused_before_any_work(tmp_path):
    command = ["refresh", export(tmp_path), "--out", tmp_path / "out"]
    assert "needs --notify" in in_process(*command, "--notify-on", "failure").stderr
    assert in_process(*command, "--notify", HOOK, "--notify-on", "fialure").returncode == 2
    with pytest.raises(InputError, match="--notify"):
        in_process(*command, "--notify", "team")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_serve_that_cannot_start_tells_of_the_study_at_fault(receiver, tmp_path):
    good, bad = export(tmp_path / "a"), tmp_path / "bad.toml"
    bad.write_text("not TOML")
    with pytest.raises(InputError):
        analyse.serve([good, bad], tmp_path / "out", "0 6 * * *", "UTC", 0, Alerts([HOOK]))
    assert [each["subject"] for each in receiver.messages] == ["rtbmi, bad.toml: serve has failed"]
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:Artifact creation outside")
def test_a_blinded_study_says_so_everywhere(receiver, home, no_pdf, server, tmp_path):
    from rtbmi.flows.primary_table import post_primary_table

    study, out = export(tmp_path, top=BLIND), tmp_path / "out"
    file, run = load_study(study), flows.refresh_study(study, out, notify=[HOOK])
    assert DUMMY_ARMS in in_process("status", out).stdout
    study.write_text("not TOML")
    with pytest.raises(InputError):
        flows.refresh_study(study, out, notify=[HOOK])
    assert ["(dummy arms)" in message["subject"] for message in receiver.saying(DUMMY_ARMS)] == [True, True]

    results = run / "results.csv"
    results.write_text(results.read_text().splitlines()[0] + "\n")
    post_primary_table(file, run)
    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    artifacts = httpx.post(f"{server['PREFECT_API_URL']}/artifacts/filter", auth=auth).json()
    posted = [artifact for artifact in artifacts if run.name in (artifact["description"] or "")]
    assert [artifact["description"].startswith(DUMMY_ARMS) for artifact in posted] == [True] * 2
    assert sorted(bool(json.loads(artifact["data"])) for artifact in posted) == [False, True]
