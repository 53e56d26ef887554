"""The command line, run as a user runs it."""

import json
import os
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

import psutil
from typer.testing import CliRunner

from rtbmi.cli import app

COMMAND = [sys.executable, "-P", "-m", "rtbmi"]
EVERY_STEP = ["ancova", "fit", "fit", "impute", "impute", "pool", "render", "resample", "strategy", "validate"]


def rtbmi(*arguments, env=None, cwd=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=300,
        **options,
    )


def in_process(*arguments, env=None, cwd="."):
    """Like `rtbmi`, without the wait for imports. For tests of what a command does; its errors are raised."""
    with chdir(cwd):
        result = CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)
    return subprocess.CompletedProcess(arguments, result.exit_code, result.stdout, result.stderr)


def run_folder(process):
    assert process.returncode == 0, process.stderr
    return Path(process.stdout.splitlines()[-1])


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def computed(folder):
    """The names of the tasks that were not taken from the cache."""
    return sorted(task["task"] for task in manifest(folder)["tasks"] if task["cache"] == "miss")


def servers_of(home):
    return [p for p in psutil.process_iter(["cmdline"]) if str(home / "server") in (p.info["cmdline"] or [])]


def runs_in(out):
    return sorted((path.parent for path in out.glob("[!.]*/manifest.json")), key=lambda run: run.stat().st_mtime)


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return value
