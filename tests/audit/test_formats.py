"""What users stored with a release still opens. `formats` has a folder for each format version."""

import shutil
from pathlib import Path

import pytest

import rtbmi
from cli import runs_in
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from rtbmi.tlf.datasets.csv_files import read_results

FORMATS = sorted(path for path in (Path(__file__).parent / "formats").iterdir() if path.is_dir())


@pytest.mark.parametrize("stored", FORMATS, ids=lambda path: path.name)
def test_a_stored_study_run_and_ledger(stored, home, no_pdf, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "stored")
    (old,) = runs_in(folder / "out")
    assert audit.verify(old)
    assert audit.reproduce(old)
    table = rtbmi.analyze(folder / "study.toml").table
    assert list(table["estimate"]) == pytest.approx(list(read_results(old / "results.csv")["estimate"]), abs=1e-7)

    with (folder / "study.toml").open("a") as study:
        study.write("# edited\n")
    new = flows.refresh_study(folder / "study.toml", folder / "out")
    assert audit.verify(new)
    assert audit.diff(old, new)
    assert [entry["status"] for entry in read_ledger(folder / "out")] == ["failed", "completed", "completed"]


def test_a_stored_lock_and_trend(home, no_pdf, tmp_path):
    """This ledger has a lock, a blinded run from before any analysis could be made, and a partial run."""
    folder = shutil.copytree(FORMATS[0].parent / "6", tmp_path / "stored")
    assert [entry["status"] for entry in read_ledger(folder / "locked")] == ["locked", "completed", "partial"]
    assert all(audit.verify(run) and audit.reproduce(run) for run in runs_in(folder / "locked"))
    with (folder / "study.toml").open("a") as study:
        study.write("seed = 1\n")
    new = flows.refresh_study(folder / "study.toml", folder / "locked")
    assert (new / "deviations.csv").read_text().splitlines()[1:] == ["retrieved,seed,211109423,1"]
    assert (new / "monitoring.csv").read_text().count("\ntrend,") == 2
