"""`rtbmi status` on stored ledgers, and on what later lines and damage make of one."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cli import in_process, runs_in
from rtbmi import InputError
from rtbmi.audit import ledger
from rtbmi.audit.history import end_failure, new_refresh, note_refresh
from rtbmi.audit.run_folder import RunAttempt, now, record_failure, seal

FORMATS = Path(__file__).parents[2] / "audit" / "formats"
STUDY = "FORMAT-5"
NO_FILE = "Cannot be read (No such file or directory)."


@pytest.fixture
def out(tmp_path):
    """An output folder whose one study was last refreshed, with success, long ago."""
    return shutil.copytree(FORMATS / "5" / "out", tmp_path / "reports")


def add(out, command, status, **facts):
    about = {"time": now(), "command": command, "study": STUDY, "study_file": "study.toml", "status": status}
    ledger.append(out, about | facts)


def add_run(out, study=STUDY, command="run"):
    return seal(RunAttempt(out, command, "study.toml", study), {}, {"format": 5, "settings": {"study": {"id": study}}})


def find_no_change(out, study=STUDY, path=Path("study.toml")):
    attempt = RunAttempt(out, "refresh", path.name, study)
    is_recovery = end_failure(attempt)
    note_refresh(attempt, path, "unchanged")
    return is_recovery


def status(out, *options):
    process = in_process("status", out, *options)
    return process.returncode, process.stdout


@pytest.mark.parametrize("stored", sorted(FORMATS.glob("*/out")), ids=lambda path: path.parent.name)
def test_a_stored_ledger(stored):
    code, shown = status(stored)
    heading, current, *blinded, refresh = (
        shown.splitlines()
    )  # the first line of each has no id, and is of the same study
    assert (code, heading) == (0, f"{ledger.read_ledger(stored)[-1]['study']} (study.toml)")
    assert current == f"  Current run: {runs_in(stored)[0].resolve()}"
    last = ledger.read_ledger(stored)[-1]
    assert refresh.startswith(f"  Last refresh: {last['time']}") and refresh.endswith(", completed")
    assert len(blinded) == ("blind" in last)


@pytest.mark.slow
def test_it_writes_nothing_and_needs_no_prefect(out):
    def listing():
        return {path: path.stat().st_mtime_ns for path in out.parent.rglob("*")}

    before = listing()
    code = "import sys, rtbmi.cli; rtbmi.cli.app(standalone_mode=False); assert 'prefect' not in sys.modules"
    process = subprocess.run([sys.executable, "-c", code, "status"], cwd=out.parent, capture_output=True, text=True)
    assert (process.returncode, STUDY in process.stdout, listing()) == (0, True, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "outcome", "facts", "code", "said"),
    [
        ("refresh", "failed", {"reason": "It is\nempty."}, 1, "(just now), failed: It is empty."),
        ("refresh", "failed", {"study": "", "reason": NO_FILE}, 1, NO_FILE),
        ("refresh", "interrupted", {}, 1, "(just now), interrupted"),
        ("serve", "failed", {"reason": "No Pango."}, 1, "No Pango."),
        ("run", "failed", {"reason": "Bad."}, 0, "Last `rtbmi run`"),
    ],
)
def test_what_counts_as_a_failure(command, outcome, facts, code, said, out):
    add(out, command, outcome, **facts)
    found, shown = status(out)
    assert (found, said in shown, shown.count("Current run")) == (code, True, 1)
    assert str(runs_in(out)[0]) in shown
    assert find_no_change(out) == bool(code)
    assert status(out)[0] == 0


@pytest.mark.parametrize("is_failing", [False, True])
def test_other_lines_change_nothing(is_failing, out):
    if is_failing:
        add(out, "refresh", "failed")
    before = status(out)
    add(out, "lock", "locked")
    add(out, "lock", "failed")
    add(out, "run", "partial", run="elsewhere", only=["a"])
    add(out, "run", "failed", only=["a"])
    add(out, "refresh", "of a later release")
    add(out, "simulate", "completed", study="D", study_file="design.toml", run="D-1")
    add(out, "simulate", "failed", study="paper", study_file="")
    add(out, "run", "failed", study="TRIED", study_file="tried-by-hand.toml")
    assert status(out) == before


def test_a_run_by_hand_becomes_current_but_ends_no_failure(out):
    add(out, "refresh", "failed")
    accepted = add_run(out)
    code, shown = status(out)
    assert (code, f"Current run: {accepted}" in shown, "stands until a refresh succeeds" in shown) == (1, True, True)


def test_an_unchanged_refresh_shows_without_a_line_and_its_absence_can_count(out):
    code, shown = status(out, "--max-age", 24)
    assert (code, "Overdue" in shown) == (1, True)
    before = ledger.read_ledger(out)
    find_no_change(out)
    code, shown = status(out, "--max-age", 24)
    assert (code, "(just now), nothing changed" in shown, ledger.read_ledger(out)) == (0, True, before)
    (note,) = out.glob(".last-refresh-*")
    note.write_text("[")
    assert status(out)[1].endswith(", completed\n")


def test_studies_whose_files_have_one_name_are_kept_apart(out):
    ours, theirs = Path("5", "study.toml"), Path("6", "study.toml")
    find_no_change(out, STUDY, ours)
    add_run(out, "OTHER", "refresh")
    record_failure(new_refresh(ours, out), ValueError("It is not TOML."))
    assert not find_no_change(out, "OTHER", theirs)
    assert [status(out, *chosen)[0] for chosen in ([], ["--study", STUDY], ["--study", "OTHER"])] == [1, 1, 0]
    with pytest.raises(InputError, match='Did you mean "OTHER"'):
        status(out, "--study", "OTHRE")


@pytest.mark.parametrize(("reason", "later"), [(NO_FILE, 0), ("It is not TOML.", 1)])
def test_a_file_that_was_never_read_goes_on_failing_unless_it_never_existed(reason, later, out):
    add(out, "refresh", "failed", study="", study_file="stduy.toml", reason=reason, time="2026-12-26T00:00:00+00:00")
    assert status(out)[0] == 1
    add(out, "refresh", "unchanged", time="2026-12-27T00:00:00+00:00")
    assert status(out)[0] == later


def test_a_run_that_no_longer_verifies(out):
    (older,), newer = runs_in(out), add_run(out, command="refresh")
    (newer / "added.txt").touch()
    code, shown = status(out)
    assert (code, f"Current run: {older}" in shown, f"{newer.name}, is gone or no longer" in shown) == (1, True, True)
    shutil.rmtree(older)
    assert "Current run: none" in status(out)[1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text + '{"time": "2027',
        lambda text: text.replace('"time": "', '"time": "x'),
        lambda text: text.partition("\n")[2],
        lambda text: "\0\0",
    ],
)
def test_a_damaged_ledger(damage, out):
    (out / ledger.LEDGER).write_text(damage((out / ledger.LEDGER).read_text()))
    code, shown = status(out)
    assert (code, "The ledger is damaged" in shown, "ledger.jsonl, line" in shown) == (1, True, True)


def test_a_folder_with_nothing_to_show_is_an_error(out, tmp_path):
    (tmp_path / "simulated").mkdir()
    add(tmp_path / "simulated", "simulate", "completed")
    for folder, said in [
        (tmp_path / "absent", "no such folder"),
        (tmp_path, "has no ledger.jsonl"),
        (runs_in(out)[0], "Name the folder that holds the runs"),
        (tmp_path / "simulated", "records no run or refresh"),
    ]:
        with pytest.raises(InputError, match=said):
            status(folder)
