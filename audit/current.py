"""A study's current run, and whether a refresh should replace it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtbmi.audit.inputs import describe_inputs
from rtbmi.audit.ledger import read_ledger
from rtbmi.audit.manifest import new_manifest, read_manifest
from rtbmi.audit.verify import file_faults
from rtbmi.schemas.findings import Finding, raise_errors
from rtbmi.sources.extract import Extract
from rtbmi.sources.study_file import StudyFile

SETTLE = 2.0  # seconds for which a refresh must see a file stay unchanged


def describe(file: StudyFile, extract: Extract) -> dict[str, Any]:
    """The part of the manifest that is known before anything is computed."""
    return new_manifest(
        study_file={"name": file.name, "sha256": hashlib.sha256(file.content).hexdigest()},
        templates={name: hashlib.sha256(content).hexdigest() for name, content in file.templates.items()},
        inputs=describe_inputs(file.study, extract),
        settings=file.study.model_dump(mode="json"),
    )


def current_run(out: Path, study: str, study_file: str) -> Path | None:
    """The study's last completed run that is still there, and whole."""
    for entry in reversed(read_ledger(out)):
        if (entry.get("study"), entry.get("study_file"), entry.get("status")) == (study, study_file, "completed"):
            folder = out.resolve() / str(entry.get("run"))
            if folder.is_dir() and not file_faults(folder):
                return folder
    return None


def reasons_to_refresh(file: StudyFile, new: Mapping[str, Any], current: Path | None) -> list[str]:
    """None if the current run stands. Raises InputError if the data look like a half-written export."""
    if current is None:
        return ["there is no sound earlier run"]
    old = read_manifest(current)

    def data(manifest: Mapping[str, Any]) -> object:
        return {role: (i["content_sha256"], i["table"]["rows_read"]) for role, i in manifest["inputs"].items()}

    changed = {
        "the data changed": data(old) != data(new),
        "the study file changed": old["study_file"] != new["study_file"],
        "the templates changed": old["templates"] != new["templates"],
        "the software changed": old["versions"] != new["versions"],
    }
    for role in old["inputs"].keys() & new["inputs"].keys() if changed["the data changed"] else ():
        raise_errors(_cut_short(old["inputs"][role], new["inputs"][role], file.study.refresh.most_rows_lost))
    return [reason for reason, holds in changed.items() if holds]


def _cut_short(old: Mapping[str, Any], new: Mapping[str, Any], most_lost: float) -> list[Finding]:
    """A CSV file or a table that stops early is still well formed, so only the last run can show it."""
    before, after = old["table"]["rows_read"], new["table"]["rows_read"]
    if after < (1 - most_lost) * before:
        problem = f"It has {after} rows where the current run had {before}, so it may be half written."
        remedy = "If it is complete, accept it with `rtbmi run`, or raise refresh.most_rows_lost."
    elif old["ends_line"] and not new["ends_line"] and old["source"] == new["source"]:
        problem = "Its last line is not finished, as it was for the current run, so it may be half written."
        remedy = "If it is complete, accept it with `rtbmi run`."
    else:
        return []
    return [Finding(new["table"]["name"], "", problem, remedy)]
