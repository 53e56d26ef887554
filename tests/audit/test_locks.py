"""On a drive that has no file locks."""

import errno
import fcntl
import os

import pytest
from filelock import Timeout

from rtbmi.audit import locks
from rtbmi.audit.ledger import read_ledger
from rtbmi.audit.run_folder import RunAttempt, seal


@pytest.fixture(params=["ENOSYS", "ENOLCK", "EOPNOTSUPP"], autouse=True)
def no_locks(request, monkeypatch):
    def flock(*arguments):
        number = getattr(errno, request.param)
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE", 0.6)


def test_runs_are_sealed(tmp_path):
    runs = [seal(RunAttempt(tmp_path, "run", "study.toml", "TEST"), {}, {}).name for _ in range(2)]
    assert [entry["run"] for entry in read_ledger(tmp_path)] == runs


def test_a_live_holder_keeps_others_out_and_a_dead_one_does_not(tmp_path):
    lock, marker = tmp_path / "lock", tmp_path / "lock.lease"
    with locks.locked(lock):
        left_behind = marker.read_bytes()
        with pytest.raises(Timeout), locks.locked(lock, patience=0):
            pass
    marker.write_bytes(left_behind)  # never renewed, as when its holder's machine has crashed
    with locks.locked(lock, patience=0):
        assert marker.read_bytes() != left_behind
