"""Showing and pruning the cache."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from rtbmi.sources.machine.faults import remove_file
from rtbmi.tasks.store import home
from rtbmi.terminal import answer, say

DAY = 86_400


def _entries() -> dict[Path, tuple[int, float]]:
    """Each file's size and days since its last use."""
    found = {}
    for path in (home() / "cache").glob("*"):
        with suppress(FileNotFoundError):  # another run's unfinished file
            used = path.with_suffix(".value") if path.with_suffix(".value").exists() else path
            found[path] = (path.stat().st_size, (time.time() - used.stat().st_mtime) / DAY)
    return found


def show() -> None:
    entries = _entries()
    ages = [age for path, (_, age) in entries.items() if path.suffix == ".value"]
    answer(f"{home() / 'cache'}: {len(ages)} entries, {sum(size for size, _ in entries.values()) / 1e6:.1f} MB")
    if ages:
        answer(f"Last used between {min(ages):.1f} and {max(ages):.1f} days ago. The cache holds subject-level data.")


def prune(days: float) -> None:
    old = {path: size for path, (size, age) in _entries().items() if age >= days}
    removed = {path: size for path, size in old.items() if remove_file(path)}
    for scratch in (home() / "server").glob("run-*"):  # left only if a server was itself killed
        if time.time() - scratch.stat().st_mtime > 7 * DAY:
            shutil.rmtree(scratch, ignore_errors=True)
    answer(f"Removed {sum(path.suffix == '.value' for path in removed)} entries, {sum(removed.values()) / 1e6:.1f} MB.")
    if len(removed) < len(old):
        say(f"Files that are in use, and stay: {len(old) - len(removed)}. Prune again when no run is under way.")
