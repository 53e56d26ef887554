"""`lock_plan` enters a study's plan in the ledger, and `locked_plan` tells how a study file stands to it later."""

import hashlib
from itertools import pairwise
from pathlib import Path
from typing import Any

from rtbmi.audit.deviations import deviations, plan_hash, settings_of
from rtbmi.audit.ledger import LEDGER, is_sound, read_ledger
from rtbmi.audit.run_folder import RunAttempt, record
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.locked_plan import Lock, LockedPlan
from rtbmi.schemas.study import Study
from rtbmi.sources.machine.system import name_key
from rtbmi.sources.settings.study_file import StudyFile, validate_keys

LOCKED = "locked"  # the status of a lock's line


def lock_plan(attempt: RunAttempt, file: StudyFile) -> None:
    record(
        attempt,
        LOCKED,
        path=_path_of(file),
        study_file_sha256=hashlib.sha256(file.content).hexdigest(),
        plan_sha256=plan_hash(file.study),
        plan=settings_of(file.study),
    )


def _path_of(file: StudyFile) -> str:
    return str((file.folder / file.name).resolve())


def locked_plan(out: Path, file: StudyFile) -> LockedPlan | None:
    """Return the study's locks in the ledger of `out`, and its deviations from them, or None if it has no lock."""
    entries, study = read_ledger(out), file.as_written
    lines = _lines_of_locks(entries, file)
    if not lines:
        return None
    if not is_sound(entries[lines[-1]]):
        problem = "This line holds the study's locked plan, and has been changed since it was written."
        remedy = "Restore the ledger, or lock the plan again. `rtbmi verify` will still show the change."
        raise InputError([Finding(str(out / LEDGER), f"line {lines[-1] + 1}", problem, remedy)])
    lines = [line for line in lines if is_sound(entries[line])]

    # A run of any file with one of the study's ids has shown its real arms.
    ids = {study.study.id, *(entries[line]["study"] for line in lines)}
    unblinded = {line: each["run"] for line, each in enumerate(entries) if _is_unblinded(each) and each["study"] in ids}
    plans = [validate_keys(Study, entries[line]["plan"], f"{LEDGER}, line {line + 1}") for line in lines]
    changes = [(), *(deviations(earlier, later) for earlier, later in pairwise(plans))]
    locks = []
    for line, changed in zip(lines, changes, strict=True):
        run = next((run for position, run in unblinded.items() if position < line), "")
        locks.append(Lock(entries[line]["time"], entries[line]["plan_sha256"], run, changed))
    while_blind = [plan for plan, lock in zip(plans, locks, strict=True) if not lock.unblinded_run]
    since_blind_lock = deviations(while_blind[-1], study) if while_blind else None
    return LockedPlan(tuple(locks), deviations(plans[-1], study), since_blind_lock)


def _lines_of_locks(entries: list[dict[str, Any]], file: StudyFile) -> list[int]:
    """Return the positions of the file's locks. To rename the file, or to change its study's id, loses none.

    A file's own locks are those of its path, or of its study's id and its name. One that has none of its own is held
    to those of any file with the same id.
    """
    locks = {line: entry for line, entry in enumerate(entries) if entry.get("status") == LOCKED or "plan" in entry}
    of_id = [line for line, entry in locks.items() if entry.get("study") == file.study.study.id]
    own = [line for line in of_id if name_key(str(locks[line].get("study_file"))) == name_key(file.name)]
    own += [line for line, entry in locks.items() if entry.get("path") == _path_of(file)]
    return sorted(set(own)) or of_id


def _is_unblinded(entry: dict[str, Any]) -> bool:
    """Tell whether the line is of an analysis that gave results by the real arms."""
    return "run" in entry and "study" in entry and not entry.get("blind") and entry.get("command") != "simulate"
