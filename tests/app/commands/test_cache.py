"""`rtbmi cache`."""

import os
import threading
import time
from pathlib import Path

import pytest

from cli import computed, in_process
from rtbmi import flows
from rtbmi.commands import cache
from rtbmi.tasks.store import Stored, private_folder
from trials import write_study


def test_showing_and_pruning_the_cache(home, no_pdf, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    flows.run_study(study, out)
    for path in (home / "cache").iterdir():
        os.utime(path, (0, time.time() - 40 * 86_400))
    # It uses all but the old pooling, its plan, the report and the mark that the old settings have run.
    flows.run_study(write_study(tmp_path, alpha=0.1), out)
    assert "Removed 4 entries" in in_process("cache", "--prune").stdout
    assert computed(flows.run_study(study, out)) == []
    assert ": 0 entries, 0.0 MB" in in_process("cache", "--prune", "--days", "0").stdout


def prune_all():
    return in_process("cache", "--prune", "--days", "0")


def test_pruning_at_every_step_of_a_refresh_takes_nothing_that_it_needs(home, no_pdf, tmp_path, monkeypatch):
    unused = Stored(str(private_folder("cache")), "unused")
    unused.save(None)
    study = write_study(tmp_path)
    expected = (flows.run_study(study, tmp_path / "out") / "results.csv").read_bytes()
    for path in (home / "cache").iterdir():
        os.utime(path, (0, time.time() - 3600))

    load, one_at_a_time = Stored.load, threading.Lock()

    def pruned_first(self):
        with one_at_a_time:
            cache.prune(0)
        return load(self)

    monkeypatch.setattr(Stored, "load", pruned_first)
    folder = flows.refresh_study(write_study(tmp_path, title="Another"), tmp_path / "out")
    assert (folder / "results.csv").read_bytes() == expected
    assert not unused.path.exists()
    assert ": 0 entries" in prune_all().stdout


def test_an_entry_that_is_taken_up_while_the_cache_is_pruned_stays(tmp_path, monkeypatch):
    monkeypatch.setenv("RTBMI_HOME", str(tmp_path))
    entry = Stored(str(private_folder("cache")), "key")
    entry.save(1)
    entry.record.touch()
    os.utime(entry.path, (0, 0))
    replace = Path.replace

    def used_at_the_last_moment(self, target):
        entry.use()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", used_at_the_last_moment)
    assert "in use, and stay: 2" in prune_all().stderr
    assert (entry.load(), entry.record.exists()) == (1, True)


def test_a_killed_command_keeps_nothing_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RTBMI_HOME", str(tmp_path))
    marker = private_folder("running") / f"{int(time.time()) - 3600}-0.lock"
    marker.touch()
    entry = Stored(str(private_folder("cache")), "key")
    entry.save(1)
    assert "Removed 1 entries" in prune_all().stdout
    assert not marker.exists()
    with pytest.raises(OSError, match=r"was removed\. Run again"):
        entry.load()
