"""The guard against half-written exports holds whatever becomes of the last run."""

import shutil
from pathlib import Path

import pytest

from cli import runs_in
from rtbmi import InputError
from rtbmi.audit.current import current_run, describe, reasons_to_refresh
from rtbmi.audit.ledger import LEDGER
from rtbmi.audit.run_folder import RunAttempt, seal
from rtbmi.commands import audit
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from trials import bds_trial, write_study

LITTER = [
    ".DS_Store",
    "inputs/Thumbs.db",
    "Desktop.ini",
    "inputs/._bds.parquet",
    "~$results.csv",
    ".~lock.results.csv#",
]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


DAMAGE = {
    "changed file": lambda run: (run / "results.csv").write_text(""),
    "absent file": lambda run: (run / "results.csv").unlink(),
    "added file": lambda run: (run / "notes.txt").write_text(""),
    "lost ledger": lambda run: (run.parent / LEDGER).unlink(),
    "changed line": lambda run: edit(run.parent / LEDGER, '"completed"', '"complete"'),
    "changed manifest": lambda run: edit(run / "manifest.json", '"rows_read": ', '"rows_read": -'),
    "empty manifest": lambda run: (run / "manifest.json").write_text(""),
    "removed folder": shutil.rmtree,
}


def reasons(folder):
    file, out = load_study(folder / "study.toml"), folder / "out"
    return reasons_to_refresh(
        out, file, describe(file, read_data(file)), current_run(out, file.study.study.id, file.name)
    )


def sealed(folder, bds):
    file = load_study(write_study(folder, bds))
    attempt = RunAttempt(folder / "out", "run", file.name)
    return seal(attempt, {"results.csv": b"a\n"}, describe(attempt.of(file), read_data(file)))


@pytest.fixture
def released(tmp_path):
    """A run whose line in the ledger does not have the data's size."""
    shutil.copytree(Path(__file__).parent / "formats" / "1", tmp_path, dirs_exist_ok=True)
    return runs_in(tmp_path / "out")[0]


def test_litter_is_no_damage(released):
    for name in LITTER:
        (released / name).write_bytes(b"\0")
    assert current_run(released.parent, "FORMAT-1", "study.toml") == released
    assert audit.verify(released)
    assert audit.diff(released, released)


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_after_damage(damage, tmp_path):
    DAMAGE[damage](sealed(tmp_path, bds_trial()))
    assert reasons(tmp_path) == ["there is no sound earlier run"]
    write_study(tmp_path, bds_trial()[:180])
    with pytest.raises(InputError, match="180 rows where the current run had 240"):
        reasons(tmp_path)


def test_an_earlier_and_smaller_run_is_not_the_measure(tmp_path):
    sealed(tmp_path, bds_trial()[:180])
    shutil.rmtree(sealed(tmp_path, bds_trial()))
    write_study(tmp_path, bds_trial()[:180])
    with pytest.raises(InputError, match="180 rows where the current run had 240"):
        reasons(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_after_damage_to_a_run_of_the_first_release(damage, released, tmp_path):
    DAMAGE[damage](released)
    lines = (tmp_path / "bds.csv").read_text().splitlines(keepends=True)
    (tmp_path / "bds.csv").write_text("".join(lines[:61]))
    size_is_lost = damage in ("changed manifest", "empty manifest", "removed folder")
    with pytest.raises(InputError, match="changed or gone" if size_is_lost else "60 rows where the current run had 80"):
        reasons(tmp_path)


def test_a_dataset_is_still_measured_when_it_is_renamed(tmp_path):
    sealed(tmp_path, bds_trial())
    write_study(tmp_path, bds_trial()[:180], top={"data": {"datasets": {"lab": "bds.csv"}}}, dataset="lab")
    with pytest.raises(InputError, match="180 rows where the current run had 240"):
        reasons(tmp_path)
