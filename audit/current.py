"""A study's current run, and whether a refresh should replace it."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtbmi.audit.fingerprint import installed_fonts
from rtbmi.audit.guard import refuse_half_written
from rtbmi.audit.inputs import describe_inputs
from rtbmi.audit.ledger import completed_runs
from rtbmi.audit.manifest import data_extents, new_manifest, read_manifest
from rtbmi.audit.verify import file_faults, has_recorded_manifest
from rtbmi.schemas.findings import Finding
from rtbmi.sources.extract import Extract
from rtbmi.sources.settings.study_file import StudyFile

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
    for entry in reversed(completed_runs(out, study, study_file)):
        folder = out.resolve() / str(entry["run"])
        with suppress(OSError):  # a file that cannot be read is damage too
            if has_recorded_manifest(folder, entry) and not file_faults(folder):
                return folder
    return None


def reasons_to_refresh(out: Path, file: StudyFile, new: Mapping[str, Any], current: Path | None) -> list[str]:
    """None if the current run stands. Raises InputError if the data look like a half-written export."""
    refuse_half_written(out, file, new)
    if current is None:
        return ["there is no sound earlier run"]
    old = read_manifest(current)

    def data(manifest: Mapping[str, Any]) -> object:
        return {role: (extent["content_sha256"], extent["rows"]) for role, extent in data_extents(manifest).items()}

    changed = {
        "the data changed": data(old) != data(new),
        "the study file changed": old["study_file"]["sha256"] != new["study_file"]["sha256"],
        "the templates changed": old["templates"] != new["templates"],
        "the software changed": old["versions"] != new["versions"],
        # Fonts come and go with other software, which matters only to a report that lacked something.
        "the fonts changed": bool(pdf_findings(old)) and old["pdf"]["fonts"] != [installed_fonts()],
    }
    return [reason for reason, holds in changed.items() if holds]


def pdf_findings(manifest: Mapping[str, Any]) -> list[Finding]:
    """What the run's PDF lacks."""
    return [Finding(**finding) for finding in manifest.get("pdf", {}).get("findings", [])]
