"""The commands that examine stored runs. Each returns whether its check passed."""

from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from rtbmi.audit.diff import compare, differences, open_run
from rtbmi.audit.inputs import stored_tables
from rtbmi.audit.manifest import environment, read_manifest
from rtbmi.audit.verify import file_faults, is_in_ledger, ledger_faults
from rtbmi.methods.result import result_tables
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.outputs import Change
from rtbmi.schemas.results import KEYS, TEXT_COLUMNS
from rtbmi.sources.spreadsheet import read_results
from rtbmi.terminal import answer, say

ROUNDING = 1e-6  # what another processor or library may change, as a share of a number's size or of its SE


def verify(folder: Path) -> bool:
    faults = [*file_faults(folder), *ledger_faults(folder)]
    for fault in faults:
        answer(fault)
    if not faults:
        ledger = "the ledger is unbroken" if is_in_ledger(folder) else "this is a copy, so no ledger was compared"
        answer(f"Verified: every file is as the manifest records, and {ledger}.")
    return not faults


def _is_whole(folder: Path) -> bool:
    faults = file_faults(folder)
    for fault in faults:
        say(f"error: {folder}: {fault}")
    if not faults and "inputs" not in read_manifest(folder):
        remedy = "Name the folder of an analysis. The same `rtbmi simulate` command makes a simulation again."
        raise InputError([Finding(str(folder), "", "This is a simulation.", remedy)])
    return not faults


def _line(change: Change) -> str:
    return f"  {change.what}: {change.before or '(none)'} -> {change.after or '(none)'}"


def diff(old: Path, new: Path) -> bool:
    if not all([_is_whole(old), _is_whole(new)]):
        return False
    changes = compare(open_run(old), open_run(new))
    for kind, group in groupby(changes, lambda change: change.kind):
        lines = list(map(_line, group))
        answer(f"{kind} ({len(lines)})")
        for line in lines:
            answer(line)
    if not changes:
        answer("No differences.")
    return True


def reproduce(folder: Path) -> bool:
    from rtbmi.api import run_analyses
    from rtbmi.schemas.study import Study
    from rtbmi.sources.study_file import StudyFile, validate_keys
    from rtbmi.sources.validate import validate_study

    if not _is_whole(folder):
        return False
    manifest, now = read_manifest(folder), environment()
    # The resolved settings, not the study file: a default may have changed since. No deliverable is made.
    settings = {key: value for key, value in manifest["settings"].items() if key not in ("output", "report")}
    file = StudyFile(validate_keys(Study, settings, "manifest.json"), "study.toml", folder)
    results = run_analyses(file, validate_study(file, stored_tables(folder, manifest)))
    elsewhere = [change for key in ("versions", "platform") for change in differences("", manifest[key], now[key])]
    tables = {name: table for name, table in result_tables(results).items() if name in manifest["files"]}
    passed = [_same(name, read_results(folder / name), table, bool(elsewhere)) for name, table in tables.items()]
    answer("The environment differs:" if elsewhere else "The environment is the same.")
    for change in elsewhere:
        answer(_line(change))
    return all(passed)


def _same(name: str, stored: pd.DataFrame, again: pd.DataFrame, elsewhere: bool) -> bool:
    keys = [key for key in KEYS if key in stored]
    if stored[keys].to_numpy().tolist() != again[keys].fillna("").to_numpy().tolist():
        answer(f"Not reproduced: {name} does not come out with the same rows.")
        return False
    columns = [column for column in stored.columns if column not in TEXT_COLUMNS]
    old, new = stored[columns].to_numpy(), again[columns].to_numpy()
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    if same.all():
        answer(f"Reproduced: all {len(stored)} rows of {name} are bit-identical.")
        return True
    distance = np.nan_to_num(np.abs(np.where(same, 0, old) - np.where(same, 0, new)), nan=np.inf)
    scale = np.fmax(np.abs(old), stored[["se"]].to_numpy() if "se" in stored else 0)
    close = elsewhere and bool((same | (distance <= ROUNDING * scale)).all())
    row, column = np.unravel_index(distance.argmax(), distance.shape)
    where = f"{columns[column]}, line {row + 2} of {name} ({', '.join(filter(None, stored[keys].to_numpy()[row]))})"
    verdict = "Reproduced to rounding" if close else "Not reproduced"
    answer(f"{verdict}: the largest difference is {distance.max():.3g}, in {where}.")
    return close
