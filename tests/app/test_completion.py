"""Completion, installed and used as a user does: by typing into a real shell, whose home is a temporary folder."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from cli import COMMAND

pytestmark = pytest.mark.slow

# What is typed, and the line that the shell makes of it.
COMPLETED = {
    "sch\t": "schema",
    "demo --tr\t": "demo --trial",
    "demo --trial w\t": "demo --trial weight",
    "run stu\t": "run study.toml",
    "serve study.toml ./stu\t": "serve study.toml ./study.toml",
    "init my\tad\t": "init my data/adlb.csv",
    "init x --adsl my\tad\t": "init x --adsl my data/adlb.csv",
    "--debug che\t": "--debug check",
    "run --debug stu\t": "run --debug study.toml",
    "run study.toml --deb\t": "run study.toml --debug",
    "--version che\t": "--version check",
}
TO_START_OF_LINE = "\x01"


@contextmanager
def terminal(shell, home):
    pexpect = pytest.importorskip("pexpect", reason="it comes with ipykernel, except on Windows")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {"HOME": str(home), "PATH": path, "TERM": "xterm", "RTBMI_HOME": str(home / "rtbmi")}
    session = pexpect.spawn(shell, cwd=home, env=env, timeout=60, encoding="utf-8", dimensions=(24, 200))
    try:
        session.send("echo rea''dy\r")
        session.expect("ready")
        yield session
    finally:
        session.close(force=True)


def completed(session, typed):
    """The line is then given to echo, and not run."""
    session.send(f"rtbmi {typed} E''ND{TO_START_OF_LINE}echo BEG''IN \r")
    session.expect("BEGIN rtbmi (.*) END")
    return session.match[1]


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_commands_options_choices_and_paths(shell, tmp_path):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    (tmp_path / "my data").mkdir()
    for name in ("study.toml", "my data/adlb.csv", ".zshrc"):
        (tmp_path / name).touch()
    with terminal(shell, tmp_path) as session:
        session.send("rtbmi --install-completion\r")
        session.expect(f"{shell} completion installed")
    with terminal(shell, tmp_path) as session:
        completed(session, "x\t")  # in zsh the first Tab only loads the script
        assert {typed: completed(session, typed) for typed in COMPLETED} == COMPLETED


def test_a_tab_waits_for_no_large_library():
    asked = {"_RTBMI_COMPLETE": "complete_bash", "COMP_WORDS": "rtbmi re", "COMP_CWORD": "1"}
    env = {**os.environ, **asked, "PYTHONPROFILEIMPORTTIME": "1"}
    process = subprocess.run(COMMAND, env=env, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert process.stdout.split() == ["refresh", "reproduce"]
    assert "typer" in imported
    assert not {"numpy", "pandas", "prefect"} & imported


def test_in_powershell_nothing_is_installed(tmp_path):
    code = "import shellingham; shellingham.detect_shell = lambda: ('pwsh', ''); import rtbmi.__main__ as m; m.main()"
    env = {**os.environ, "HOME": str(tmp_path)}
    command = [sys.executable, "-P", "-c", code, "--install-completion"]
    process = subprocess.run(command, env=env, capture_output=True, text=True)
    assert process.returncode == 2
    assert "execution policy" in process.stderr
    assert "--show-completion" in process.stderr
    assert not list(tmp_path.iterdir())
