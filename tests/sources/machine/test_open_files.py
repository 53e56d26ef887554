"""Where an open file cannot be renamed or removed, as on Windows."""

import errno
import threading

import pytest

from as_on_windows import keep_open_files_in_place, windows_error
from cli import in_process, runs_in
from rtbmi.audit import ledger, run_folder
from rtbmi.audit.run_folder import RunAttempt, seal
from rtbmi.audit.verify import file_faults, ledger_faults
from rtbmi.sources.machine import faults, system
from rtbmi.tasks.step import can_pass
from rtbmi.tasks.store import Stored, private_folder


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    keep_open_files_in_place(monkeypatch)


def sealed(out):
    return seal(RunAttempt(out, "run", "study.toml", "TEST"), {"results.csv": b"1"}, {"format": 1})


def scan_the_next_run(monkeypatch, then):
    """A virus scanner opens its results just before its folder is renamed."""
    append = ledger.append

    def append_and_open(out, facts):
        append(out, facts)
        monkeypatch.setattr(ledger, "append", append)
        then(next(out.glob(".partial-*/results.csv")).open("rb"))

    monkeypatch.setattr(ledger, "append", append_and_open)


def test_a_run_waits_for_a_scanner(monkeypatch, tmp_path):
    scan_the_next_run(monkeypatch, lambda file: threading.Timer(0.3, file.close).start())
    assert not file_faults(sealed(tmp_path))
    assert not list(tmp_path.glob(".partial-*"))


def test_a_run_that_stays_open_is_not_lost_and_stops_no_other(monkeypatch, tmp_path):
    monkeypatch.setattr(run_folder, "SCAN_SECONDS", 0.1)
    held = []
    scan_the_next_run(monkeypatch, held.append)
    with pytest.raises(OSError, match="The run is complete, but another program has a file open"):
        sealed(tmp_path)
    assert [sealed(tmp_path)] == runs_in(tmp_path)
    held[0].close()
    sealed(tmp_path)
    assert [[*file_faults(run), *ledger_faults(run)] for run in runs_in(tmp_path)] == [[], [], []]


def test_two_runs_store_the_same_result_while_one_reads_it(tmp_path):
    entry = Stored(str(tmp_path), "key")
    entry.save([1, 2])
    with entry.path.open("rb"):
        entry.save([1, 2])
    assert (entry.load(), list(tmp_path.iterdir())) == ([1, 2], [entry.path])


def test_a_damaged_entry_that_is_open_does_not_pass_for_stored(monkeypatch, tmp_path):
    monkeypatch.setattr(faults, "PATIENCE", 0.1)
    entry = Stored(str(tmp_path), "key")
    entry.path.write_bytes(b"damaged")
    with entry.path.open("rb"), pytest.raises(PermissionError) as caught:
        entry.save([1, 2])
    assert can_pass(caught.value)
    entry.save([1, 2])
    assert (entry.load(), list(tmp_path.iterdir())) == ([1, 2], [entry.path])


def test_pruning_leaves_what_is_open_and_says_so(monkeypatch):
    monkeypatch.setattr(faults, "PATIENCE", 0.1)
    entries = [Stored(str(private_folder("cache")), key) for key in "ab"]
    for entry in entries:
        entry.save(None)
    with entries[0].path.open("rb"):
        process = in_process("cache", "--prune", "--days", "0")
    assert "Removed 1 entries" in process.stdout
    assert "in use, and stay: 1" in process.stderr
    assert [entry.use() for entry in entries] == [True, False]


@pytest.mark.parametrize(
    ("error", "is_retried", "remedy"),
    [
        (windows_error(32, errno.EACCES), True, "Close it"),
        (PermissionError(errno.EACCES, "as `open` reports the same"), True, "Close it"),
        (windows_error(64, errno.EINVAL), True, ""),  # the network has dropped
        (windows_error(19, errno.EACCES), False, ""),  # the drive is write-protected
        (windows_error(112, errno.ENOSPC), False, "Free some space"),
        (windows_error(1295, errno.EINVAL), False, "Free some space"),
        (windows_error(123, errno.EINVAL, "adlb?.csv"), False, ""),
        (windows_error(3, errno.ENOENT, "folder/" * 40), False, "Windows limits a path"),
    ],
)
def test_which_faults_are_retried(error, is_retried, remedy):
    assert can_pass(error) == is_retried
    assert " ".join(faults.remedy_for(error).split()[: len(remedy.split()) or None]) == remedy


def test_elsewhere_a_refusal_is_final(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", False)
    tries = []

    def refused():
        tries.append(1)
        raise PermissionError(errno.EACCES, "Permission denied")

    with pytest.raises(PermissionError) as caught:
        faults.patiently(refused)
    assert (len(tries), can_pass(caught.value)) == (1, False)
