"""ars.json in real run folders."""

import os

import ars_reader
from rtbmi import flows
from trials import EXACT, bds_trial, write_study


def files_of(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_refresh_names_no_run_and_no_folder(home, tmp_path):
    study = write_study(tmp_path, detail="brief", **EXACT)
    first = flows.run_study(study, tmp_path / "out")
    ars_reader.check(files_of(first))
    write_study(tmp_path, bds_trial(seed=1), detail="brief", **EXACT)
    os.utime(tmp_path / "bds.csv", (0, 0))  # an export that finished long ago
    second = flows.refresh_study(study, tmp_path / "out")
    event = ars_reader.check(files_of(second))
    assert "Out_changes_1" in [output["id"] for output in event["outputs"]]
    text = (second / "ars.json").read_text(encoding="utf-8")
    assert first.name not in text
    assert tmp_path.name not in text
