"""`file_faults` and `ledger_faults` find whether a run folder, and the ledger beside it, are as they were written."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from rtbmi.audit.ledger import LEDGER, breaks, read_ledger
from rtbmi.audit.manifest import CHECKSUM, MANIFEST, checksum_line, read_manifest
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.machine.system import is_for_litter, is_litter, last_part, name_key


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_faults(folder: Path) -> list[str]:
    """Return a fault for each file that is changed, absent or added. What a file manager leaves is no fault."""
    if not folder.is_dir():
        raise InputError([Finding(str(folder), "", "There is no such folder.", "Name a run folder.")])
    faults = [f"{name}: absent" for name in (MANIFEST, CHECKSUM) if not (folder / name).is_file()]
    if not faults and (folder / CHECKSUM).read_bytes() != checksum_line((folder / MANIFEST).read_bytes()):
        faults.append(f"{MANIFEST}: changed (or {CHECKSUM} was)")
    try:
        listed = dict(read_manifest(folder)["files"])
    except (InputError, KeyError, TypeError, ValueError):
        if faults:
            return faults
        raise
    there = _files_in(folder) - set(litter_in(folder))
    for name in sorted((there | set(listed)) - {MANIFEST, CHECKSUM}):
        if name not in listed:
            faults.append(f"{name}: added")
        elif name not in there:
            faults.append(f"{name}: absent")
        elif not (folder / name).is_file() or _sha256(folder / name) != listed[name]:
            faults.append(f"{name}: changed")
    return faults


def _files_in(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()}


def litter_in(folder: Path) -> list[str]:
    """Return the unlisted plain files that have litter's names, in the run's own folders or those made for litter."""
    listed, litter = dict(read_manifest(folder)["files"]), []
    own_folders = {parent.parts for name in (MANIFEST, *listed) for parent in PurePosixPath(name).parents}
    for name in sorted(_files_in(folder) - set(listed)):
        *folders, file = PurePosixPath(name).parts
        is_in_own_folder = tuple(part for part in folders if not is_for_litter(part)) in own_folders
        if is_litter(file) and is_in_own_folder and not (folder / name).is_symlink():
            litter.append(name)
    return litter


def has_recorded_manifest(folder: Path, entry: Mapping[str, Any]) -> bool:
    try:
        return bool(_sha256(folder / MANIFEST) == entry.get("manifest_sha256"))
    except OSError:
        return False


def _as_sealed(folder: Path) -> dict[str, str]:
    """Return the `folder` in which the manifest says that the run was made, and the ledger's last hash at the time."""
    try:
        run = read_manifest(folder)["run"]
        return {key: str(run[key]) for key in ("folder", "ledger_before")}
    except (InputError, KeyError, TypeError):
        return {}


def first_name(folder: Path) -> str:
    """Return the name that the run was given. If its manifest does not tell, it is the folder's."""
    return last_part(_as_sealed(folder).get("folder", "")) or folder.name


def _lines_of(name: str, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [entry for entry in entries if name_key(str(entry.get("run"))) == name_key(name)]


def is_in_ledger(folder: Path) -> bool:
    return bool(_lines_of(first_name(folder), read_ledger(folder.resolve().parent)))


def other_run_faults(folder: Path) -> list[str]:
    """Return a fault if the folder, or a link to it, has the name of a run in the ledger but is not that run."""
    faults = []
    for path in (folder.absolute(), folder.resolve()):
        lines = _lines_of(path.name, read_ledger(path.parent))
        if (path / MANIFEST).is_file() and not all(has_recorded_manifest(path, line) for line in lines):
            name = first_name(path)
            whose = "" if name == path.name else f" for {path.name}, but that of the run {name}"
            faults.append(f"{MANIFEST}: is not the one that {LEDGER} recorded{whose}")
    return list(dict.fromkeys(faults))


def ledger_faults(folder: Path) -> Iterator[str]:
    """Yield each break in the ledger beside the folder, and each way in which the two are not of one run."""
    own = folder.resolve()
    # Listed before the ledger is read, since a run that is being sealed enters the ledger first.
    runs = sorted({own, *(path.parent for path in own.parent.glob(f"[!.]*/{MANIFEST}"))})
    entries = read_ledger(own.parent)
    yield from breaks(entries)
    yield from other_run_faults(folder)
    if not _lines_of(own.name, entries) and _lines_of(first_name(own), entries):
        problem = f"is not the name that {LEDGER} recorded for this run, {first_name(own)}"
        yield f"{own.name}: {problem}. Give it that name again, or move it away from the ledger"

    # A run that was made here must have a line just after the one that its manifest names. A copy needs none.
    for run in runs if entries else [own]:
        sealed = _as_sealed(run)
        if not sealed:
            continue
        name = last_part(sealed["folder"]) or run.name
        lines = _lines_of(name, entries)
        is_in_place = Path(sealed["folder"]).parent == run.parent
        if not lines and (is_in_place or sealed["ledger_before"] in [entry["hash"] for entry in entries]):
            yield f"{LEDGER}: {f'has lost the line of {name}' if entries else 'absent or empty'}"
        for line in lines:
            if has_recorded_manifest(run, line) and line.get("previous") != sealed["ledger_before"]:
                yield f"{LEDGER}: the lines before that of {name} are not those that were there when it was made"


def runs_not_there(folder: Path) -> Iterator[str]:
    """Yield a sentence for each other completed run whose folder is gone, or is not as the ledger recorded it."""
    own = folder.resolve()
    for entry in read_ledger(own.parent):
        name = str(entry.get("run") or own.name)
        run = own.parent / last_part(name)
        if run == own or has_recorded_manifest(run, entry):
            continue
        if run.exists():
            yield f"The folder of the run {name} does not have the manifest that {LEDGER} recorded. Verify it."
        else:
            yield f"The run {name}, completed at {entry.get('time')}, is not here. It was archived, renamed or deleted."
