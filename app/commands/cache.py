"""`rtbmi cache` shows the cache, and prunes it."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from rtbmi.sources.machine.faults import may_be_in_use, patiently, remove_file
from rtbmi.tasks.store import home, in_use_since
from rtbmi.terminal import answer, say

DAY = 86_400


def _entries() -> tuple[dict[Path, int], dict[Path, float]]:
    """Return each file's size and when it was last used. Prefect's record of a task is used whenever its value is."""
    size, last_used = {}, {}
    for path in (home() / "cache").glob("*"):
        with suppress(FileNotFoundError):  # another run's unfinished file
            used = path.with_suffix(".value") if path.with_suffix(".value").exists() else path
            size[path], last_used[path] = path.stat().st_size, used.stat().st_mtime
    return size, last_used


def show() -> None:
    size, last_used = _entries()
    ages = [(time.time() - used) / DAY for path, used in last_used.items() if path.suffix == ".value"]
    answer(f"{home() / 'cache'}: {len(ages)} entries, {sum(size.values()) / 1e6:.1f} MB")
    if ages:
        answer(f"Last used between {min(ages):.1f} and {max(ages):.1f} days ago. The cache holds subject-level data.")


def prune(days: float) -> None:
    """Remove what has been unused for so many days, except what a command that is still running has used."""
    size, last_used = _entries()
    old = [path for path, used in last_used.items() if time.time() - used >= days * DAY]
    since = in_use_since()  # after the listing, so that it knows of every command that had used an entry by then
    removed = {}
    for path in sorted(old, key=lambda path: path.suffix != ".value"):  # a record goes only once its value has
        is_needed = last_used[path] >= since or (not path.suffix and path.with_suffix(".value").exists())
        if not is_needed and _remove_unless_used(path, last_used[path]):
            removed[path] = size[path]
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
