"""`histories` sorts a ledger's lines by study, and `note_refresh` records that a refresh went well.

A refresh that finds nothing changed adds a line only if it ends a failure, so that the ledger does not grow by the
hour. Its time goes into a small note beside the ledger. The notes are no part of the audit trail, and may be deleted.
"""

import errno
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.ledger import read_ledger
from rtbmi.audit.run_folder import RunAttempt, holding_the_ledger, now
from rtbmi.sources.machine.faults import patiently
from rtbmi.sources.machine.system import name_key

SUCCESSES = ("completed", "unchanged")
FAILURES = ("failed", "interrupted")
REFRESHING = ("refresh", "serve")  # a `serve` that cannot start leaves its studies without their refreshes
NOTE = ".last-refresh-"

Entry = dict[str, Any]


@dataclass
class History:
    study: str  # which is empty if the study file has never been read
    study_file: str
    entries: list[Entry] = field(default_factory=list)  # its refreshes and whole runs, oldest first

    @property
    def refreshes(self) -> list[Entry]:
        return [entry for entry in self.entries if entry["command"] in REFRESHING]

    @property
    def is_failing(self) -> bool:
        """Return whether the last refresh went wrong. Only a refresh ends that, since a run by hand tests no cron."""
        return bool(self.refreshes) and self.refreshes[-1]["status"] in FAILURES

    @property
    def was_blind(self) -> bool:
        """Return whether the study was blinded when its file could last be read."""
        read = [entry for entry in self.entries if entry.get("study")]
        return bool(read and read[-1].get("blind"))


def histories(out: Path) -> list[History]:
    """Return each study's history, with the study that was attempted most recently at the end.

    A study is known by its id and its file's name, as its current run is. A line has no id if the file could not be
    read. Such a line goes to the last study that had a file of that name, or else to the next.
    """
    found: list[History] = []
    for entry in filter(_is_of_a_whole_study, read_ledger(out)):
        study, study_file = str(entry.get("study") or ""), str(entry.get("study_file"))
        history = _pick(found, study, study_file)
        history.study = study or history.study
        history.entries.append(entry)
        found = [*(other for other in found if other is not history), history]
    return found


def _is_of_a_whole_study(entry: Entry) -> bool:
    """Return False for a simulation, a lock, a run of only some analyses, a damaged line, and any kind not known."""
    is_known = entry.get("command") in ("run", *REFRESHING) and entry.get("status") in (*SUCCESSES, *FAILURES)
    return is_known and "only" not in entry


def _namesakes(found: list[History], study_file: str) -> list[History]:
    return [history for history in found if name_key(history.study_file) == name_key(study_file)]


def _pick(found: list[History], study: str, study_file: str) -> History:
    fitting = [history for history in _namesakes(found, study_file) if not study or history.study in (study, "")]
    return fitting[-1] if fitting else History(study, study_file)


def history_of(attempt: RunAttempt) -> History:
    return _pick(histories(attempt.out), attempt.study, attempt.study_file)


def is_of_no_file(history: History) -> bool:
    """Return whether there never was such a study file, as when its name was mistyped."""
    return not history.study and all(os.strerror(errno.ENOENT) in str(each.get("reason")) for each in history.entries)


def new_refresh(study: Path, out: Path, command: str = "refresh") -> RunAttempt:
    """Return an attempt to refresh the study at this path.

    Where the files of several studies have one name, a failure to read one of them could be taken for another's. The
    attempt then starts with the id that this file had at its last good refresh.
    """
    attempt = RunAttempt(out, command, study.name)
    with suppress(OSError):  # the refresh itself reports a folder that cannot be read
        if len(_namesakes(histories(out), study.name)) > 1:
            attempt.study = _read_note(out / _note_name(study)).get("study", "")
    return attempt


def end_failure(attempt: RunAttempt) -> bool:
    """Enter a refresh that found nothing changed in the ledger if the one before it failed, and return whether so."""
    if not history_of(attempt).is_failing:
        return False
    with holding_the_ledger(attempt):
        if history_of(attempt).is_failing:  # another refresh may have ended the failure while this one waited
            attempt.record("unchanged")
    return attempt.is_recorded


def note_refresh(attempt: RunAttempt, study: Path, status: str) -> None:
    """Replace the note of this study file's last good refresh. A reader never finds it half written."""
    note = {"time": now(), "study": attempt.study, "study_file": attempt.study_file, "status": status}
    draft = attempt.shared_file(f".draft{_note_name(study)}-{os.getpid()}")
    try:
        draft.write_text(json.dumps(note), encoding="utf-8")
        patiently(lambda: draft.replace(attempt.out / _note_name(study)))
    finally:
        draft.unlink(missing_ok=True)


def last_refresh(out: Path, history: History) -> Entry | None:
    """Return the ledger's line for the study's last refresh, or the note of a later one that needed no line."""
    if history.is_failing:
        return history.refreshes[-1]
    notes = [
        note
        for note in map(_read_note, out.glob(f"{NOTE}*"))
        if (note.get("study"), note.get("status")) == (history.study, "unchanged")
        and name_key(note["study_file"]) == name_key(history.study_file)
    ]
    return max([*notes, *history.refreshes[-1:]], key=lambda each: str(each.get("time")), default=None)


def _note_name(study: Path) -> str:
    return NOTE + fingerprint(name_key(os.path.realpath(study)))[:12]


def _read_note(path: Path) -> dict[str, str]:
    try:
        note = json.loads(patiently(path.read_bytes))
        return {key: str(note[key]) for key in ("time", "study", "study_file", "status")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
