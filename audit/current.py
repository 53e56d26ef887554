"""These functions find a study's current run, and decide whether a refresh should replace it."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtbmi.audit.fingerprint import installed_fonts
from rtbmi.audit.inputs import describe_inputs
from rtbmi.audit.ledger import completed_runs
from rtbmi.audit.manifest import MANIFEST, data_extents, new_manifest, read_manifest
from rtbmi.audit.plan_lock import locked_plan
from rtbmi.audit.run_folder import now
from rtbmi.audit.verify import file_faults, has_recorded_manifest
from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.sources.extract import Extract
from rtbmi.sources.machine.system import name_key
from rtbmi.sources.settings.study_file import StudyFile

SETTLE = 2.0  # seconds for which a refresh must see a file stay unchanged


def describe(file: StudyFile, extract: Extract) -> dict[str, Any]:
    """Return the part of the manifest that is known before anything is computed."""
    return new_manifest(
        study_file={"name": file.name, "sha256": hashlib.sha256(file.content).hexdigest()},
        templates={name: hashlib.sha256(content).hexdigest() for name, content in file.templates.items()},
        inputs=describe_inputs(file.study, extract),
        settings=file.study.model_dump(mode="json"),
        **({"only": [analysis.id for analysis in file.study.analysis]} if file.study.is_partial else {}),
    )


def current_run(out: Path, study: str, study_file: str) -> Path | None:
    """Return the study's last completed run that is still there and whole, if there is one."""
    for entry in reversed(completed_runs(out, study, study_file)):
        folder = out.resolve() / str(entry["run"])
        with suppress(OSError):  # a file that cannot be read is damage too
            if has_recorded_manifest(folder, entry) and not file_faults(folder):
                return folder
    return None


def reasons_to_refresh(out: Path, file: StudyFile, new: Mapping[str, Any], current: Path | None) -> list[str]:
    """Return what has changed since the current run, if anything. Data that look half written raise InputError."""
    _refuse_half_written(out, file, new)
    if current is None:
        return ["there is no sound earlier run"]
    old, locked = read_manifest(current), locked_plan(out, file)

    def data(manifest: Mapping[str, Any]) -> object:
        return {role: (extent["content_sha256"], extent["rows"]) for role, extent in data_extents(manifest).items()}

    changed = {
        "the data changed": data(old) != data(new),
        "the study file changed": old["study_file"]["sha256"] != new["study_file"]["sha256"],
        "the plan was locked": len(old.get("locks", ())) != (len(locked.locks) if locked else 0),
        "the templates changed": old["templates"] != new["templates"],
        "the software changed": old["versions"] != new["versions"],
        # Fonts come and go with other software, which matters only to a report that lacked something.
        "the fonts changed": bool(pdf_findings(old)) and old["pdf"]["fonts"] != [installed_fonts()],
    }
    return [reason for reason, holds in changed.items() if holds]


def earlier_monitoring(out: Path, file: StudyFile) -> list[dict[str, Any]]:
    """Return the figures of each of the study's blinded runs, oldest first. The ledger keeps them, for their trend."""
    return [
        entry["monitoring"] for entry in completed_runs(out, file.study.study.id, file.name) if "monitoring" in entry
    ]


def pdf_findings(manifest: Mapping[str, Any]) -> list[Finding]:
    return [Finding(**finding) for finding in manifest.get("pdf", {}).get("findings", [])]


def _refuse_half_written(out: Path, file: StudyFile, manifest: Mapping[str, Any]) -> None:
    """Raise InputError if a dataset has lost too many rows since the last run, or its last line is now unfinished.

    A CSV file or a table that stops early is still well formed, so only the last run can show it.
    """
    old, new = _last_extents(out, file), data_extents(manifest)
    # A dataset that was renamed in the study file is known by its source, unless several had it, as sheets do.
    sources = Counter(name_key(extent["source"]) for extent in old.values())
    gone = {name_key(extent["source"]): extent for role, extent in old.items() if role not in new}
    findings = []
    for role, after in new.items():
        source = name_key(after["source"])
        before = old.get(role) or (gone.get(source) if sources[source] == 1 else None)
        if not before:
            continue
        name, rows = manifest["inputs"][role]["table"]["name"], after["rows"]
        same_rows = (before["rows"], before["content_sha256"]) == (rows, after["content_sha256"])
        if rows < (1 - file.study.refresh.most_rows_lost) * before["rows"]:
            problem = f"It has {rows} rows where the current run had {before['rows']}, so it may be half written."
            remedy = "If it is complete, accept it with `rtbmi run`, or raise refresh.most_rows_lost."
            findings.append(Finding(name, "", problem, remedy))
        elif before["ends_line"] and not after["ends_line"] and name_key(before["source"]) == source and not same_rows:
            problem = "Its last line is not finished, as it was for the current run, so it may be half written."
            findings.append(Finding(name, "", problem, "If it is complete, accept it with `rtbmi run`."))
    raise_errors(findings)


def _last_extents(out: Path, file: StudyFile) -> dict[str, dict[str, Any]]:
    """Return the `data_extents` of the study's last run, if any. The ledger keeps them, in case the folder goes."""
    entries = completed_runs(out, file.study.study.id, file.name)
    listed, last_listed = {entry["run"] for entry in entries}, entries[-1]["time"] if entries else ""
    later = {}  # the runs whose lines the ledger has lost, by the time that each finished
    for folder in (folder for folder in out.glob("[!.]*") if folder.name not in listed):
        with suppress(InputError, KeyError, TypeError):  # not a run, or a simulation
            manifest = read_manifest(folder)
            study = (manifest["settings"]["study"]["id"], name_key(str(manifest["study_file"]["name"])))
            finished = manifest["run"]["finished"]
            is_own = study == (file.study.study.id, name_key(file.name)) and "only" not in manifest
            if is_own and last_listed < finished <= now():
                later[finished] = data_extents(manifest)
    if later:
        return later[max(later)]
    if not entries:
        return {}
    last = entries[-1]
    if "inputs" in last:
        return dict(last["inputs"])
    if has_recorded_manifest(out / last["run"], last):  # the lines of version 0.1 have no sizes
        return data_extents(read_manifest(out / last["run"]))
    problem = f"The last run's {MANIFEST} is changed or gone, so nothing shows whether the data are half written."
    remedy = "Restore it or, if the data are complete, accept them with `rtbmi run`."
    raise InputError([Finding(str(out / last["run"]), "", problem, remedy)])
