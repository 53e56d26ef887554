"""What `verify` makes of an output folder that someone has rearranged. The runs are sealed without any analysis."""

import json
import shutil
from hashlib import sha256

import pytest

from cli import in_process
from rtbmi.audit import ledger
from rtbmi.audit.manifest import checksum_line
from rtbmi.audit.run_folder import RunAttempt, record_failure, seal


@pytest.fixture
def runs(tmp_path):
    """Three completed runs, with a failed one after the first."""

    def run(number):
        files = {"results.csv": b"%d" % number, "inputs/bds.parquet": b""}
        return seal(RunAttempt(tmp_path / "out", "run", "study.toml", f"S{number}"), files, {"format": 5, "inputs": {}})

    first = run(1)
    record_failure(RunAttempt(tmp_path / "out", "run", "study.toml"), ValueError("No"))
    return first, run(2), run(3)


def verified(folder):
    process = in_process("verify", folder)
    assert ("Verified" in process.stdout) == (process.returncode == 0)
    return process.returncode == 0, process.stdout


def overwrite(run, other):
    shutil.copytree(other, run, dirs_exist_ok=True)


def swap(run, other):
    aside = run.rename(run.with_name("aside"))
    other.rename(run)
    aside.rename(other)


def move_over(run, other):
    shutil.rmtree(run)
    other.rename(run)


def link(run, other):
    shutil.rmtree(run)
    try:
        run.symlink_to(other, target_is_directory=True)
    except OSError:
        pytest.skip("this user may not make links")


@pytest.mark.slow
@pytest.mark.parametrize("has_moved", [False, True])
@pytest.mark.parametrize("tamper", [overwrite, swap, move_over, link])
def test_a_folder_that_holds_another_run(runs, tamper, has_moved, tmp_path):
    if has_moved:  # with its ledger
        out = (tmp_path / "out").rename(tmp_path / "moved")
        runs = [out / run.name for run in runs]
    first, second, last = runs
    tamper(first, second)
    passes, said = verified(first)
    assert not passes
    assert f"recorded for {first.name}, but that of the run {second.name}" in said
    assert first.name in verified(last)[1]
    for command in (["reproduce", first], ["diff", first, last]):
        process = in_process(*command)
        assert (process.returncode, "but that of the run" in process.stderr) == (1, True)


def test_a_run_of_another_ledger_under_a_recorded_name(runs, tmp_path):
    foreign = seal(RunAttempt(tmp_path / "other", "run", "study.toml", "S1"), {"results.csv": b"9"}, {"format": 5})
    move_over(runs[0], foreign)
    assert not verified(runs[0])[0]


@pytest.mark.parametrize("name", ["final", ".hidden"])
def test_only_a_copy_away_from_its_ledger_may_have_any_name(runs, name, tmp_path):
    passes, said = verified(shutil.copytree(runs[1], tmp_path / "archive" / name))
    assert (passes, f"a copy of the run {runs[1].name}" in said) == (True, True)
    passes, said = verified(shutil.copytree(runs[1], runs[1].with_name(name)))
    assert (passes, f"recorded for this run, {runs[1].name}" in said) == (False, True)
    assert verified(runs[1])[0]


def test_a_deleted_run_is_named_and_fails_nothing(runs):
    first, second, last = runs
    assert verified(last) == (True, "Verified: every file is as the manifest records, and the ledger is unbroken.\n")
    shutil.rmtree(first)
    (second / "manifest.json").unlink()
    passes, said = verified(last)
    assert passes
    assert f"The run {first.name}, completed at" in said
    assert f"The folder of the run {second.name} does not have the manifest" in said


def test_a_ledger_that_was_chained_anew_without_its_failure(runs):
    out = runs[0].parent
    entries = [entry for entry in ledger.read_ledger(out) if entry["status"] == "completed"]
    (out / ledger.LEDGER).write_text("")
    for entry in entries:
        ledger.append(out, {key: value for key, value in entry.items() if key != "hash"})
    assert not list(ledger.breaks(ledger.read_ledger(out)))
    passes, said = verified(runs[0])
    assert (passes, f"the lines before that of {runs[1].name} are not" in said) == (False, True)


def test_a_later_line_cannot_vouch_for_a_rewritten_run(runs):
    run = runs[2]
    text = json.dumps({**json.loads((run / "manifest.json").read_text()), "user": "another"}).encode()
    (run / "manifest.json").write_bytes(text)
    (run / "manifest.sha256").write_bytes(checksum_line(text))
    ledger.append(run.parent, {"status": "completed", "run": run.name, "manifest_sha256": sha256(text).hexdigest()})
    assert "manifest.json: is not the one that ledger.jsonl recorded" in verified(run)[1]


def add(run, name):
    (run / name).parent.mkdir(parents=True, exist_ok=True)
    (run / name).write_text("1")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("._a/results.csv", "._a/._b", "inputs/~$x/y/bds.parquet", ".DS_Store/results.csv", "Thumbs.db/desktop.ini"),
        *("__MACOSX/results.csv", "@eaDir/results.csv", ".AppleDouble/report.pdf"),
    ],
)
def test_a_folder_named_as_litter_hides_nothing(runs, name):
    add(runs[0], name)
    assert verified(runs[0]) == (False, f"{name}: added\n")


@pytest.mark.parametrize("name", ["._results.csv", "__MACOSX/inputs/._bds.parquet", "@eaDir/results.csv@SynoEAStream"])
def test_litter_passes_and_is_named(runs, name):
    add(runs[0], name)
    passes, said = verified(runs[0])
    assert (passes, name in said) == (True, True)
