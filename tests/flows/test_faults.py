"""No fault leaves a partial run, a broken ledger or a stray server, and the next run reuses finished tasks."""

import errno
import os
import resource
import subprocess
import sys

import pytest

from cli import COMMAND, computed, runs_in, servers_of, wait_for
from rtbmi import flows
from rtbmi.audit import ledger
from rtbmi.audit.ledger import LEDGER, read_ledger
from rtbmi.audit.verify import file_faults, ledger_faults
from trials import write_study

# The real command, which sends itself a signal just after one of its functions returns.
SIGNAL_AFTER = """
import importlib, os, sys, time
module, name, number = sys.argv[1:4]
del sys.argv[1:4]
module = importlib.import_module(module)
real = getattr(module, name)
def then_signal(*arguments):
    result = real(*arguments)
    os.kill(os.getpid(), int(number))
    time.sleep(1)
    return result
setattr(module, name, then_signal)
from rtbmi.__main__ import main
main()
"""


def signalled(function, number, folder, env):
    arguments = [*f"rtbmi.{function}".rsplit(".", 1), str(number), "run", "study.toml", "--out", "out"]
    command = [sys.executable, "-c", SIGNAL_AFTER, *arguments]
    return subprocess.run(command, cwd=folder, env={**os.environ, **env}, capture_output=True, text=True, timeout=200)


def assert_sound(out, runs):
    assert len(runs_in(out)) == runs == len([path for path in out.glob("[!.]*") if path.is_dir()])
    assert not list(ledger.breaks(read_ledger(out)))
    assert not [fault for run in runs_in(out) for fault in (*file_faults(run), *ledger_faults(run))]


def test_kill_9_at_each_stage(own_home, server, tmp_path):
    study, out = write_study(tmp_path, detail="brief"), tmp_path / "out"
    # The first has its own server; each later one starts from what the last one finished.
    stages = [
        "methods.impute.impute_block",
        "tlf.deliverables.make_report",
        "audit.run_folder._write",
        "audit.ledger.append",
    ]
    for stage in stages:
        assert signalled(stage, 9, tmp_path, {} if stage == stages[0] else server).returncode == -9
        wait_for(lambda: not servers_of(own_home), 20)
        assert_sound(out, 0)
    assert computed(flows.run_study(study, out)) == []
    assert_sound(out, 2)  # the last one killed was in the ledger already, so it is completed
    assert not list(out.glob(".partial*"))


def test_ctrl_c(own_home, no_pdf, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    process = signalled("methods.pool.pool_analysis", 2, tmp_path, {})
    assert process.returncode == 1
    assert "Interrupted" in process.stderr
    assert "Traceback" not in process.stderr
    assert not servers_of(own_home)
    assert [entry["status"] for entry in read_ledger(out)] == ["interrupted"]
    assert set(computed(flows.run_study(study, out))) <= {"pool", "render"}
    assert_sound(out, 1)


@pytest.mark.parametrize("where", ["rtbmi.tasks.store.os.fdopen", "rtbmi.audit.run_folder.os.fsync"])
def test_a_full_disk(where, home, no_pdf, tmp_path, monkeypatch):
    study, out = write_study(tmp_path), tmp_path / "out"
    real, calls = getattr(os, where.rpartition(".")[2]), []

    def fills_up(*arguments, **options):
        calls.append(1)
        if len(calls) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(where, fills_up)
        flows.run_study(study, out)
    assert_sound(out, 0)
    assert not [*out.glob(".partial*"), *home.glob("cache/*.partial")]
    assert "validate" not in computed(flows.run_study(study, out))
    assert_sound(out, 1)


def test_a_ledger_line_that_does_not_fit_is_taken_back(tmp_path):
    ledger.append(tmp_path, {"status": "failed"})
    before = (tmp_path / LEDGER).read_bytes()
    code = "import pathlib, rtbmi.audit.ledger as ledger; ledger.append(pathlib.Path(), {'status': 'failed'})"
    limit = (len(before) + 20,) * 2
    process = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    assert b"File too large" in process.stderr
    assert (tmp_path / LEDGER).read_bytes() == before


def test_two_runs_at_once_into_one_folder(own_home, tmp_path):
    command = [*COMMAND, "run", write_study(tmp_path, detail="brief"), "--out", tmp_path / "out"]
    both = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for _ in range(2)]
    assert [process.wait(200) for process in both] == [0, 0]
    assert_sound(tmp_path / "out", 2)
    assert not servers_of(own_home)
