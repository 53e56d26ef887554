"""Computing a stored run's results again, and saying how they differ."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.api import run_analyses
from rtbmi.audit.corrections import explaining_difference, explaining_refusal
from rtbmi.audit.inputs import ANALYSED, stored_tables
from rtbmi.methods.study_tables import result_tables
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.results import FLAG_COLUMNS, KEYS, TEXT_COLUMNS
from rtbmi.schemas.study import Study
from rtbmi.sources.settings.study_file import StudyFile, validate_keys
from rtbmi.sources.validate import validate_study
from rtbmi.terminal import answer
from rtbmi.tlf.datasets.csv_files import read_results

ROUNDING = 1e-6  # what another processor or library may change, as a share of a number's size or of its SE


def _stored_study(folder: Path, manifest: Mapping[str, Any]) -> StudyFile:
    """The resolved settings, not the study file: a default may have changed since. No deliverable is made."""
    settings = {key: value for key, value in manifest["settings"].items() if key not in ("output", "report")}
    settings["analysis"] = [dict(analysis) for analysis in settings["analysis"]]
    for analysis in settings["analysis"]:
        # Where the data decided the inference, they must again. Before 0.2.0 they never did.
        if not manifest["diagnostics"][analysis["id"]].get("inference_listed", True):
            del analysis["inference"]
    return StudyFile(validate_keys(Study, settings, "manifest.json"), "study.toml", folder)


def results_hold(folder: Path, manifest: Mapping[str, Any], elsewhere: bool) -> bool:
    """`elsewhere` is true if the software or the machine is not the run's own, which allows for rounding."""
    file, release = _stored_study(folder, manifest), manifest["versions"]["rtbmi"]
    try:
        plans = validate_study(file, stored_tables(folder, manifest)).plans
        results = run_analyses(file, plans)
    except InputError as error:
        corrections = dict.fromkeys(c for finding in error.findings for c in explaining_refusal(release, finding))
        if not corrections:
            raise
        for finding in error.findings:
            answer(f"Not reproduced: {finding}")
        for correction in corrections:
            answer(f"The study is now refused because of {correction}; see its changelog.")
        return False

    tables = {name: table for name, table in result_tables(file.study, results).items() if name in manifest["files"]}
    differing = set[str]().union(
        *(_differing(name, read_results(folder / name), table, elsewhere) for name, table in tables.items())
    )
    seen = pd.read_parquet(folder / ANALYSED)
    for analysis in (analysis for analysis in file.study.analysis if analysis.id in differing):
        plan = plans[analysis.id]
        corrections = dict.fromkeys(explaining_difference(release, plan, seen[seen["analysis"] == analysis.id]))
        for correction in corrections:
            answer(f'Analysis "{analysis.id}" differs because of {correction}; see its changelog.')
        if not corrections:
            answer(f'Analysis "{analysis.id}" differs, and no correction since rtbmi {release} explains it.')
    return not differing


def _differing(name: str, stored: pd.DataFrame, again: pd.DataFrame, elsewhere: bool) -> set[str]:
    """Says how one table compares, and returns the analyses that do not reproduce in it."""
    keys = [key for key in KEYS if key in stored]
    labels = keys + [flag for flag in FLAG_COLUMNS if flag in stored]

    def rows(table: pd.DataFrame, analysis: str) -> object:
        return table.loc[table["analysis"] == analysis, labels].fillna("").to_numpy().tolist()

    analyses = {*stored["analysis"], *again["analysis"]}
    if other_rows := {analysis for analysis in analyses if rows(stored, analysis) != rows(again, analysis)}:
        answer(f"Not reproduced: {name} does not come out with the same rows.")
        return other_rows
    columns = [column for column in stored.columns if column not in TEXT_COLUMNS + FLAG_COLUMNS]
    old, new = stored[columns].to_numpy(), again[columns].to_numpy()
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    if same.all():
        answer(f"Reproduced: all {len(stored)} rows of {name} are bit-identical.")
        return set()
    distance = np.nan_to_num(np.abs(np.where(same, 0, old) - np.where(same, 0, new)), nan=np.inf)
    scale = np.fmax(np.abs(old), stored[["se"]].to_numpy() if "se" in stored else 0)
    close = (same | (elsewhere & (distance <= ROUNDING * scale))).all(axis=1)
    row, column = np.unravel_index(distance.argmax(), distance.shape)
    where = f"{columns[column]}, line {row + 2} of {name} ({', '.join(filter(None, stored[keys].to_numpy()[row]))})"
    verdict = "Reproduced to rounding" if close.all() else "Not reproduced"
    answer(f"{verdict}: the largest difference is {distance.max():.3g}, in {where}.")
    return set(stored["analysis"][~close])
