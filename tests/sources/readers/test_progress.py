"""Every reader says how far it has got, and can be stopped there."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from formats import WRITERS, save
from reading import table_of
from rtbmi.methods.numerics.progress import Stopped, Work
from trials import bds_trial

BDS = bds_trial()


def source_named(name, folder):
    if name == "bds.jsonl":  # which is read twice, first for its names
        BDS.to_json(folder / name, orient="records", lines=True)
    elif name == "bds.sas7bdat":
        packed = Path(__file__).with_name("formats") / "from_r" / "trial.sas7bdat.gz"
        (folder / name).write_bytes(gzip.decompress(packed.read_bytes()))
    else:
        save(BDS, folder, name)
    return folder / name


@pytest.fixture
def reports(monkeypatch):
    """Each piece of work, with what it had done at each report."""
    seen, advance = {}, Work.advance

    def recorded(work, amount):
        advance(work, amount)
        seen.setdefault(work.name, (work, []))[1].append(work.done)

    monkeypatch.setattr(Work, "advance", recorded)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITERS, "bds.jsonl", "bds.sas7bdat"])
def test_reading_reaches_its_total_and_can_be_stopped(name, reports, tmp_path, monkeypatch):
    source = source_named(name, tmp_path)
    table_of(source, {})
    work, steps = reports[f"Reading {name}"]
    assert steps == sorted(steps)
    assert 0 < 0.99 * work.total <= work.done <= work.total

    def stop(work, amount):
        if work.name == f"Reading {name}":
            raise Stopped

    monkeypatch.setattr(Work, "advance", stop)
    with pytest.raises(Stopped):  # and not a refusal of the file
        table_of(source, {})


def test_a_database_counts_its_rows(reports, tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "trial.db")) as connection:
        BDS.to_sql("adlb", connection, index=False)
    monkeypatch.setenv("TRIAL_URL", f"sqlite:///{tmp_path / 'trial.db'}")
    table_of({"url_env": "TRIAL_URL", "table": "adlb"}, {})
    assert reports["Reading adlb"][0].done == len(BDS)
