"""`rtbmi status` shows how each study in an output folder stands. It writes nothing, and needs no Prefect."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from rtbmi.audit.current import current_run
from rtbmi.audit.history import FAILURES, Entry, History, histories, is_of_no_file, last_refresh
from rtbmi.audit.ledger import LEDGER, breaks, read_ledger
from rtbmi.audit.manifest import is_blinded, read_manifest
from rtbmi.schemas.findings import Finding, InputError, did_you_mean, quoted
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.terminal import answer


def status(out: Path, chosen: Sequence[str] = (), max_age: float | None = None) -> bool:
    """Show the chosen studies, or all, and return whether all is well. `max_age` is in hours."""
    studies = _choose(_studies_in(out), chosen)
    is_well = [_show_study(out, history, max_age) for history in studies]
    damage = list(breaks(read_ledger(out)))
    if damage:
        answer("The ledger is damaged, so it may hide a failure. Restore it, or refresh into a new folder.")
        for fault in damage:
            answer(f"  {fault}")
    return all(is_well) and not damage


def _studies_in(out: Path) -> list[History]:
    remedy = "Name the folder that `rtbmi refresh` has as --out."
    if not out.is_dir():
        raise InputError([Finding(str(out), "", "There is no such folder.", remedy)])
    if not (out / LEDGER).is_file():
        if (out.resolve().parent / LEDGER).is_file():
            remedy = f"Name the folder that holds the runs, {out.resolve().parent}."
        raise InputError([Finding(str(out), "", f"It has no {LEDGER}, so no run is recorded there.", remedy)])

    found = histories(out)
    if not (found or any(breaks(read_ledger(out)))):
        raise InputError([Finding(str(out / LEDGER), "", "It records no run or refresh of a study.", remedy)])
    return sorted(_without_slips(out, found) or found, key=lambda history: (history.study, history.study_file))


def _without_slips(out: Path, found: list[History]) -> list[History]:
    """Leave out the attempts that nobody will repeat, which would otherwise count as failures for good.

    Those are a file that was only ever tried by hand and never ran, and a mistyped name. The second does count until a
    real study has been refreshed after it, since the slip may be in the schedule itself.
    """
    kept = [each for each in found if each.refreshes or any(entry["status"] == "completed" for entry in each.entries)]
    refreshes = [last_refresh(out, history) for history in kept if not is_of_no_file(history)]
    latest = max((_time(refresh) for refresh in refreshes if refresh), default="")
    return [history for history in kept if not is_of_no_file(history) or _time(history.refreshes[-1]) >= latest]


def _choose(studies: list[History], chosen: Sequence[str]) -> list[History]:
    known = sorted({name for history in studies for name in (history.study, history.study_file) if name})
    for name in chosen:
        if name not in known:
            remedy = f"{did_you_mean(name, known)}It has {quoted(known) or 'none'}."
            raise InputError([Finding("", "--study", f'The ledger has no study "{name}".', remedy)])
    return [history for history in studies if not chosen or {history.study, history.study_file} & set(chosen)]


def _show_study(out: Path, history: History, max_age: float | None) -> bool:
    answer(f"{history.study} ({history.study_file})" if history.study else history.study_file)
    has_sound_run = _show_current_run(out, history)

    refresh = last_refresh(out, history)
    answer(f"  Last refresh: {_when_and_how(refresh) if refresh else 'none'}")
    last = history.entries[-1]
    if last["command"] == "run" and (history.is_failing or last["status"] in FAILURES):
        answer(f"  Last `rtbmi run`: {_when_and_how(last)}")
        if last["status"] == "completed":
            answer("  The failure stands until a refresh succeeds.")

    age = _age(refresh) if refresh else None
    is_overdue = max_age is not None and (age is None or age / timedelta(hours=1) > max_age)
    if is_overdue:
        answer(f"  Overdue: no refresh has ended within --max-age {max_age:g} (hours). Check its schedule.")
    return has_sound_run and not history.is_failing and not is_overdue


def _show_current_run(out: Path, history: History) -> bool:
    """Show the current run, and return whether there is one and it is the last that was completed."""
    current = current_run(out, history.study, history.study_file)
    answer(f"  Current run: {current or 'none'}")
    if current and is_blinded(read_manifest(current)):
        answer(f"  {DUMMY_ARMS}")
    completed = [str(entry.get("run")) for entry in history.entries if entry["status"] == "completed"]
    is_the_last = current is not None and completed[-1:] == [current.name]
    if completed and not is_the_last:
        answer(f"  The last completed run, {completed[-1]}, is gone or no longer verifies. Restore it, or refresh.")
    return is_the_last


def _when_and_how(entry: Entry) -> str:
    outcome = "nothing changed" if entry["status"] == "unchanged" else entry["status"]
    if entry["status"] == "failed":
        outcome += ": " + " ".join(str(entry.get("reason", "no reason is recorded")).split())
    age = _age(entry)
    return f"{_time(entry)}{'' if age is None else f' ({_in_words(age)})'}, {outcome}"


def _time(entry: Entry) -> str:
    return str(entry.get("time"))


def _age(entry: Entry) -> timedelta | None:
    try:
        return datetime.now(UTC) - datetime.fromisoformat(_time(entry))
    except (ValueError, TypeError):  # the line was edited, which is reported as damage
        return None


def _in_words(age: timedelta) -> str:
    if age < -timedelta(minutes=2):
        return "later than this machine's clock"
    for unit in ("days", "hours", "minutes"):
        if (count := age // timedelta(**{unit: 1})) >= 2:
            return f"{count} {unit} ago"
    return "just now"
