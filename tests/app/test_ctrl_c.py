"""Wherever Ctrl-C finds a command, it ends with one line, is in the ledger once, and leaves nothing behind.

Where work is stuck, it is stuck for good, so a command that waited for it would never end.
"""

import os
import signal
import subprocess
import sys

import httpx
import pytest

from cli import computed, runs_in, servers_of
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from trials import write_study

pytestmark = pytest.mark.slow

# The real command. Ctrl-C comes just after a function returns, and `then` is what that thread does next.
PRESS_AFTER = """
import functools, hashlib, importlib, os, signal, sys, threading, time
from rtbmi import ctrl_c
from rtbmi.__main__ import main

where, then, whom, ctrl_c.GRACE = *sys.argv[1:4], float(sys.argv[4])
del sys.argv[1:5]

def press():
    os.kill(0 if whom == "group" else os.getpid(), signal.SIGINT)

def go_on():
    press()

def compute():
    press()
    while True:
        sum(range(1000))

def stay_in_compiled_code():
    threading.Timer(0.2, press).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

def swallow_it():
    while True:
        try:
            press()
            time.sleep(0.1)
        except KeyboardInterrupt:
            pass

def call_it_an_error():
    try:
        compute()
    except KeyboardInterrupt:
        raise RuntimeError("Query interrupted") from None

class Importing:
    def find_spec(self, name, *others):
        if name == where:
            globals()[then]()

if "." in where:
    module, name = f"rtbmi.{where}".rsplit(".", 1)
    real = getattr(importlib.import_module(module), name)
    pressing = lambda *arguments: (real(*arguments), globals()[then]())[0]
    setattr(sys.modules[module], name, functools.wraps(real)(pressing))
else:
    sys.meta_path.insert(0, Importing())
main()
"""


def interrupt(folder, where, then, *arguments, whom="group", grace=1, env=None):
    process = subprocess.run(
        [sys.executable, "-P", "-c", PRESS_AFTER, where, then, whom, str(grace), *map(str, arguments)],
        cwd=folder,
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=200,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # tests in the background inherit "ignore"
    )
    said = [line for line in process.stderr.splitlines() if not line.startswith(("[", "note:", "warning:"))]
    assert (process.returncode, said) == (1, ["Interrupted. Finished tasks are cached for the next run."])


def statuses(out):
    return [entry["status"] for entry in read_ledger(out)]


def left_behind(home, out):
    return [*servers_of(home), *home.glob("server/run-*"), *home.glob("cache/*.partial"), *out.glob(".partial*")]


@pytest.mark.parametrize("module", ["typer", "pandas"])
def test_before_the_command_has_loaded(module, tmp_path):
    interrupt(tmp_path, module, "compute", "demo")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "then", "whom"),
    [
        ("run", "stay_in_compiled_code", "process"),
        ("refresh", "swallow_it", "group"),
        ("run", "call_it_an_error", "group"),
    ],
)
def test_while_the_data_are_read(command, then, whom, tmp_path):
    write_study(tmp_path)
    os.utime(tmp_path / "bds.csv", (0, 0))  # an export that finished long ago
    interrupt(tmp_path, "commands.analyse._validate", then, command, "study.toml", whom=whom)
    assert statuses(tmp_path / "reports") == ["interrupted"]


def test_while_the_server_starts(own_home, tmp_path):
    interrupt(tmp_path, "weasyprint", "compute", "run", write_study(tmp_path))
    assert statuses(tmp_path / "reports") == ["interrupted"]
    assert not left_behind(own_home, tmp_path / "reports")


def test_a_task_is_not_waited_for_and_the_users_server_is_told(home, no_pdf, server, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "reports"
    # With so long a grace, only the flow's own unwinding can end the command.
    interrupt(tmp_path, "methods.pool.pool_analysis", "compute", "run", study, whom="process", grace=1000, env=server)
    assert statuses(out) == ["interrupted"]
    assert not left_behind(home, out)
    auth, url = tuple(server["PREFECT_API_AUTH_STRING"].split(":")), server["PREFECT_API_URL"]
    flow_runs = httpx.post(f"{url}/flow_runs/filter", json={"sort": "START_TIME_DESC"}, auth=auth).json()
    assert [run["state_type"] for run in flow_runs if run["parameters"].get("study") == str(study)] == ["CRASHED"]
    assert computed(flows.run_study(study, out)) == ["pool", "render"]


@pytest.mark.parametrize(
    ("where", "status"), [("audit.run_folder._write", "interrupted"), ("audit.ledger.append", "completed")]
)
def test_while_the_run_is_sealed(where, status, run, home, no_pdf, tmp_path):
    run()
    out = tmp_path / "reports"
    interrupt(tmp_path, where, "go_on", "run", "study.toml")
    assert statuses(out) == [status]
    assert [audit.verify(folder) for folder in runs_in(out)] == [True] * (status == "completed")
    assert not left_behind(home, out)


def test_while_a_run_is_reproduced(one_run, tmp_path):
    interrupt(tmp_path, "methods.graph.resample_chunk", "compute", "reproduce", one_run)
