"""Whether a run folder, and the ledger beside it, are as they were written."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rtbmi.audit import ledger
from rtbmi.audit.manifest import CHECKSUM, MANIFEST, checksum_line, read_manifest
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.machine.paths import last_part
from rtbmi.sources.machine.stray_files import is_litter


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def has_recorded_manifest(folder: Path, entry: Mapping[str, Any]) -> bool:
    """Whether the folder has the very manifest that this line of the ledger recorded."""
    try:
        return bool(_sha256(folder / MANIFEST) == entry.get("manifest_sha256"))
    except OSError:
        return False


def file_faults(folder: Path) -> list[str]:
    """What the folder can show by itself. The litter that comes of looking at it is no fault."""
    if not folder.is_dir():
        raise InputError([Finding(str(folder), "", "There is no such folder.", "Name a run folder.")])
    if absent := [name for name in (MANIFEST, CHECKSUM) if not (folder / name).is_file()]:
        faults = [f"{name}: absent" for name in absent]
    elif (folder / CHECKSUM).read_bytes() != checksum_line((folder / MANIFEST).read_bytes()):
        faults = [f"{MANIFEST}: changed (or {CHECKSUM} was)"]
    else:
        faults = []
    try:
        listed = dict(read_manifest(folder)["files"])
    except (InputError, KeyError, TypeError, ValueError):
        if faults:
            return faults
        raise
    there = {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_symlink() or not p.is_dir()}
    for name in sorted((there | set(listed)) - {MANIFEST, CHECKSUM}):
        if name not in listed:
            if not is_litter(name):
                faults.append(f"{name}: added")
        elif name not in there:
            faults.append(f"{name}: absent")
        elif not (folder / name).is_file() or _sha256(folder / name) != listed[name]:
            faults.append(f"{name}: changed")
    return faults


def _made_here(folder: Path, entries: list[dict[str, Any]]) -> tuple[str, bool]:
    """The run's first name, and whether this ledger should list it: a copy from elsewhere need not be."""
    try:
        run = read_manifest(folder)["run"]
        is_in_place = Path(run["folder"]).parent == folder.parent
        return last_part(run["folder"]), is_in_place or run["ledger_before"] in [e["hash"] for e in entries]
    except (InputError, KeyError, TypeError):
        return folder.name, False


def is_in_ledger(folder: Path) -> bool:
    entries = ledger.read_ledger(folder.resolve().parent)
    return _made_here(folder.resolve(), entries)[0] in [entry.get("run") for entry in entries]


def ledger_faults(folder: Path) -> Iterator[str]:
    folder = folder.resolve()
    # Listed before the ledger is read, since a run that is being sealed enters the ledger first.
    runs = sorted(path.parent for path in folder.parent.glob(f"[!.]*/{MANIFEST}"))
    entries = ledger.read_ledger(folder.parent)
    yield from ledger.breaks(entries)
    recorded = {entry.get("run"): entry.get("manifest_sha256") for entry in entries}
    for run in (run for run in runs if run == folder or (entries and run.name not in recorded)):
        name, here = _made_here(run, entries)
        if name not in recorded and here:
            yield f"{ledger.LEDGER}: {f'has lost the line of {name}' if entries else 'absent or empty'}"
        elif run == folder and name in recorded and recorded[name] != _sha256(run / MANIFEST):
            yield f"{MANIFEST}: is not the one that {ledger.LEDGER} recorded"
