"""The command line, run as a user runs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

COMMAND = [sys.executable, "-P", "-m", "rtbmi"]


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


def run_folder(process):
    assert process.returncode == 0, process.stderr
    return Path(process.stdout.splitlines()[-1])


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def computed(folder):
    """The names of the tasks that were not taken from the cache."""
    return sorted(task["task"] for task in manifest(folder)["tasks"] if task["cache"] == "miss")
