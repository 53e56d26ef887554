"""An output folder's ledger has a line of JSON for each run and each lock, with the hash of the line before it."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rtbmi.sources.machine.faults import patiently
from rtbmi.sources.machine.system import name_key

LEDGER = "ledger.jsonl"
FORMAT = 1


def _hash(entry: Mapping[str, Any]) -> str:
    body = {key: value for key, value in entry.items() if key != "hash"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def is_sound(entry: Mapping[str, Any]) -> bool:
    """Tell whether the line is as it was written."""
    return bool(entry["hash"] == _hash(entry))


def read_ledger(out: Path) -> list[dict[str, Any]]:
    """Return each line's entry. A damaged line still gets a hash, so that later runs can be recorded after it."""
    try:
        lines = patiently((out / LEDGER).read_bytes).splitlines()
    except FileNotFoundError:
        return []
    entries = []
    for line in lines:
        try:
            entry = json.loads(line)
        except ValueError:
            entry = None
        has_hash = isinstance(entry, dict) and isinstance(entry.get("hash"), str)
        entries.append(entry if has_hash else {"hash": hashlib.sha256(line).hexdigest()})
    return entries


def completed_runs(out: Path, study: str, study_file: str) -> list[dict[str, Any]]:
    """Return the entries of a study's completed runs, oldest first. A line that was changed does not count."""
    return [
        entry
        for entry in read_ledger(out)
        if (entry.get("study"), entry.get("status")) == (study, "completed")
        and name_key(str(entry.get("study_file"))) == name_key(study_file)
        and is_sound(entry)
    ]


def head(out: Path) -> str:
    entries = read_ledger(out)
    return str(entries[-1]["hash"]) if entries else ""


def append(out: Path, facts: Mapping[str, Any]) -> None:
    """Add a line to the ledger. The caller holds the folder's lock, and has made the file."""
    entry = {"format": FORMAT, **facts, "previous": head(out)}
    line = json.dumps({**entry, "hash": _hash(entry)}).encode() + b"\n"
    with patiently(lambda: (out / LEDGER).open("ab+", buffering=0)) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        unwritten = line if file.read(1) in (b"", b"\n") else b"\n" + line
        try:
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            os.fsync(file.fileno())
        except BaseException:
            file.truncate(size)  # a full disk must not leave half a line
            raise


def breaks(entries: list[dict[str, Any]]) -> Iterator[str]:
    """Yield a sentence for each line that was changed, or that does not follow from the line before it."""
    previous = ""
    for number, entry in enumerate(entries, 1):
        if not is_sound(entry):
            yield f"{LEDGER}, line {number}: changed"
        elif entry.get("previous") != previous:
            yield f"{LEDGER}, line {number}: the chain breaks, so a line before it was removed, added or rewritten"
        previous = entry["hash"]
