"""A real schedule, on the server that `serve` starts."""

import re
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest

from cli import COMMAND, rtbmi, runs_in, servers_of, wait_for
from receiver import SECRET, receiving
from rtbmi.audit.ledger import read_ledger
from rtbmi.audit.locks import locked
from rtbmi.commands import audit
from trials import bds_trial, write_study


@contextmanager
def serving(folder, log):
    arguments = ["serve", "study.toml", "--cron", "* * * * * */10", "--timezone", "Asia/Tokyo", "--port", "0"]
    arguments += ["--notify", "custom-webhook/env:HOOK", "--notify", "slack-webhook/never-saved"]
    with log.open("w") as stderr:
        process = psutil.Popen([*COMMAND, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=stderr)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                member.kill()


def flow_logs(url, auth):
    time.sleep(1)  # asking more often would keep the server busy
    return httpx.post(f"{url}/api/logs/filter", auth=auth, json={"sort": "TIMESTAMP_ASC"}, timeout=60).text


def refreshes_of(process):
    """The processes of the refreshes that are under way."""
    found = set()
    for child in process.children():
        with suppress(psutil.Error):
            if "PREFECT__FLOW_RUN_ID" in child.environ():
                found.add(child)
    return found


def test_a_schedule_fires_and_carries_on_after_a_restart(own_home, tmp_path, capsys):
    bds, out, log = bds_trial(), tmp_path / "reports", tmp_path / "serve.log"
    write_study(tmp_path, bds, detail="brief")
    (tmp_path / ".env").write_text("EDITOR=notepad", encoding="utf-16")  # which each refresh's own process must survive
    with serving(tmp_path, log) as process:
        wait_for(lambda: runs_in(out))
        started = process.children(recursive=True)
        process.kill()
        wait_for(lambda: not servers_of(own_home), 20)
        for refresh in started:  # Prefect's own processes outlive it
            with suppress(psutil.NoSuchProcess):
                refresh.kill()

    bds.loc[0, "AVAL"] = 33.3
    write_study(tmp_path, bds, detail="brief")
    with receiving() as receiver, serving(tmp_path, log) as process:
        with locked(out / ".lock"):  # so the refresh cannot finish, and the next falls due during it
            said = wait_for(lambda: re.search(r"UI is at (\S+), and its password is in (\S+)", log.read_text()))
            url, auth = said[1], tuple((own_home / said[2]).read_text().split(":"))
            wait_for(lambda: re.search("because the data changed.*Skipped", flow_logs(url, auth)))
        wait_for(lambda: len(runs_in(out)) == 2)
        wait_for(lambda: f"study.toml: completed: {runs_in(out)[1]}, because the data changed" in log.read_text())
        assert "study.toml: skipped: it fell due" in log.read_text()
        (tmp_path / "bds.csv").write_text("")
        wait_for(lambda: re.search(r"study.toml: failed: \S+bds.csv: The file is empty", log.read_text()))
        assert "The file is empty" not in flow_logs(url, auth)
        wait_for(lambda: receiver.saying("The data were refused"))
        assert len(receiver.saying(f"The current run is now {runs_in(out)[1]}")) == 1
        assert "not sent through slack-webhook/never-saved. The Prefect server has no such block" in log.read_text()

        earlier = refreshes_of(process)
        wait_for(lambda: refreshes_of(process) - earlier).pop().kill()
        wait_for(lambda: receiver.saying("crashed or was killed"))
        crashes = [entry for entry in read_ledger(out) if "The refresh crashed" in entry.get("reason", "")]
        assert [(entry["study"], entry["status"]) for entry in crashes] == [("TEST", "failed")]
        assert len(receiver.saying("crashed or was killed")) == 1
        assert SECRET not in log.read_text() + flow_logs(url, auth)
        assert "<html" in httpx.get(url, follow_redirects=True).text
        assert httpx.get(f"{url}/api/admin/settings", auth=auth).json()["server"]["analytics_enabled"] is False
        (deployment,) = httpx.post(f"{url}/api/deployments/filter", auth=auth).json()
        assert [entry["schedule"]["timezone"] for entry in deployment["schedules"]] == ["Asia/Tokyo"]
        assert SECRET not in str(deployment)
        process.send_signal(signal.SIGINT)
        process.wait(60)
    assert not servers_of(own_home)
    assert audit.diff(*runs_in(out))
    assert "-> 33.3" in capsys.readouterr().out


@pytest.mark.slow
def test_a_bad_schedule_is_refused(tmp_path):
    process = rtbmi("serve", write_study(tmp_path), "--cron", "daily", "--timezone", "Mars/Olympus")
    assert process.returncode == 2
    assert '--cron: "daily" is not valid' in process.stderr
    assert '--timezone: "Mars/Olympus" is not valid' in process.stderr
