"""`rtbmi cache` shows the cache, and prunes it."""

import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rtbmi.sources.machine.faults import may_be_in_use, patiently, remove_file
from rtbmi.tasks.store import home, in_use_since
from rtbmi.terminal import answer, say

DAY = 86_400


class _CacheEntry(NamedTuple):
    size: int  # in bytes
    last_used: float  # in seconds, as `time.time` gives them


def _entries() -> dict[Path, _CacheEntry]:
    """Return every file of the cache. Prefect's record of a task counts as used whenever the task's value is."""
    found = {}
    for path in (home() / "cache").glob("*"):
        with suppress(FileNotFoundError):  # another run's unfinished file
            used = path.with_suffix(".value") if path.with_suffix(".value").exists() else path
            found[path] = _CacheEntry(path.stat().st_size, used.stat().st_mtime)
    return found


def show() -> None:
    entries = _entries()
    ages = [(time.time() - entry.last_used) / DAY for path, entry in entries.items() if path.suffix == ".value"]
    answer(f"{home() / 'cache'}: {len(ages)} entries, {sum(entry.size for entry in entries.values()) / 1e6:.1f} MB")
    if ages:
        answer(f"Last used between {min(ages):.1f} and {max(ages):.1f} days ago. The cache holds subject-level data.")


def prune(days: float) -> None:
    """Remove what has been unused for so many days, except what a command that is still running has used."""
    old = {path: entry for path, entry in _entries().items() if time.time() - entry.last_used >= days * DAY}
    since = in_use_since()  # after the listing, so that it knows of every command that had used an entry by then
    removed = {}
    for path in sorted(old, key=lambda path: path.suffix != ".value"):  # a record goes only once its value has
        is_needed = old[path].last_used >= since or (not path.suffix and path.with_suffix(".value").exists())
        if not is_needed and _remove_unless_used(path, old[path].last_used):
            removed[path] = old[path].size
    for scratch in (home() / "server").glob("run-*"):  # left only if a server was itself killed
        if time.time() - scratch.stat().st_mtime > 7 * DAY:
            shutil.rmtree(scratch, ignore_errors=True)
    answer(f"Removed {sum(path.suffix == '.value' for path in removed)} entries, {sum(removed.values()) / 1e6:.1f} MB.")
    if len(removed) < len(old):
        say(f"Files that are in use, and stay: {len(old) - len(removed)}. Prune again when no run is under way.")


def _remove_unless_used(path: Path, last_used: float) -> bool:
    """Return whether the file is gone. A value is first moved aside, so that no command can still take it up."""
    if path.suffix != ".value":
        return remove_file(path)
    aside = path.with_suffix(".pruned")
    try:
        if path.stat().st_mtime != last_used:
            return False
        patiently(lambda: path.replace(aside))
        if aside.stat().st_mtime != last_used:
            aside.replace(path)
            return False
    except FileNotFoundError:  # another command is pruning too
        return True
    except OSError as error:
        if may_be_in_use(error):
            return False
        raise
    return remove_file(aside)
