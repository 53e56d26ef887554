"""`rtbmi reproduce` computes a stored run's results again, and says how they differ. Start at `reproduced`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.api import run_analyses
from rtbmi.audit.corrections import explaining_difference, explaining_refusal, suspected
from rtbmi.audit.diff import IDENTITY, ROUNDING
from rtbmi.audit.inputs import ANALYSED, stored_tables
from rtbmi.methods.imputation.draws import with_stored_rate
from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.methods.study_tables import result_tables
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.results import FLAG_COLUMNS, TEXT_COLUMNS
from rtbmi.schemas.study import Study
from rtbmi.sources.settings.study_file import StudyFile, validate_keys
from rtbmi.sources.table import StudyTables
from rtbmi.sources.validate import Validated, monitoring_of, validate_study
from rtbmi.tlf.datasets.csv_files import csv_bytes, read_results

Tell = Callable[[str], None]  # It shows one line of the comparison.


@dataclass(frozen=True)
class Reproduced:
    """This holds a stored run's study, data and results, as they came out again."""

    file: StudyFile
    tables: StudyTables
    validated: Validated
    results: dict[str, Result]


def _stored_study(folder: Path, manifest: Mapping[str, Any]) -> StudyFile:
    """Return the study from the manifest's resolved settings, since a default may have changed after the run."""
    # No deliverable is made, so the tables that describe them are left out.
    settings = {key: value for key, value in manifest["settings"].items() if key not in ("output", "report")}
    settings["analysis"] = [dict(analysis) for analysis in settings["analysis"]]
    for analysis in settings["analysis"]:
        # Where the data decided the inference, they must again. Before 0.2.0 they never did.
        if not (manifest["diagnostics"] | manifest.get("not_run", {}))[analysis["id"]].get("inference_listed", True):
            del analysis["inference"]
    return StudyFile(validate_keys(Study, settings, "manifest.json"), "study.toml", folder)


def _with_stored_chains(plan: Plan, models: Sequence[Mapping[str, Any]]) -> Plan:
    """Return the plan with the lengths of chain that the manifest's `models` had, where rounding would change them."""
    rates = {(model["name"], model.get("on_treatment", False)): model["em_rate"] for model in models}
    samples = {
        number: with_stored_rate(sample, rates.get((sample.name, sample.on_treatment), 0.0))
        for number, sample in plan.samples.items()
    }
    return replace(plan, given_samples=samples) if any(sample.stored_rate for sample in samples.values()) else plan


def reproduced(folder: Path, manifest: Mapping[str, Any], elsewhere: bool, tell: Tell) -> Reproduced | None:
    """Return the run's results if they come out again. If not, name any correction that explains the difference.

    `elsewhere` is true if the software or the machine is not the run's own. Differences of rounding then pass.
    """
    file, release = _stored_study(folder, manifest), manifest["versions"]["rtbmi"]
    try:
        tables = stored_tables(folder, manifest)
        validated = validate_study(file, tables)
        for name, plan in validated.plans.items():
            validated.plans[name] = _with_stored_chains(plan, manifest["diagnostics"].get(name, {}).get("models", []))
        results = run_analyses(file, validated.plans, validated.not_run)
    except InputError as error:
        corrections = dict.fromkeys(c for finding in error.findings for c in explaining_refusal(release, finding))
        if not corrections:
            raise
        for finding in error.findings:
            tell(f"Not reproduced: {finding}")
        for correction in corrections:
            tell(f"The study is now refused because of {correction}; see its changelog.")
        return None

    differing_in = {}
    for name, again in result_tables(file.study, results).items():
        if name in manifest["files"]:
            differing_in[name] = _differing(name, read_results(folder / name), again, elsewhere, tell)
        elif len(again):
            tell(f"Not reproduced: the run has no {name}, which now has rows.")
            differing_in[name] = set(again["analysis"])
    # A hypothesis's decision depends on the other hypotheses too, so a change in it is not blamed on its analysis.
    differing = set[str]().union(*(analyses for name, analyses in differing_in.items() if name != "testing.csv"))
    seen = pd.read_parquet(folder / ANALYSED)
    for analysis in (analysis for analysis in file.study.analysis if analysis.id in differing & set(results)):
        plan, findings = validated.plans[analysis.id], validated.prepared[analysis.id].findings
        explanations = list(explaining_difference(release, plan, findings, seen[seen["analysis"] == analysis.id]))
        for correction in explanations:
            tell(f'Analysis "{analysis.id}" differs because of {correction}; see its changelog.')
        if not explanations:
            tell(f'Analysis "{analysis.id}" differs, and no correction since rtbmi {release} explains it.')
    for name, data in validated.prepared.items():
        for correction in suspected(release, data.findings):
            tell(f'Analysis "{name}" may need {correction}. The stored columns cannot tell, so run the study again.')
    monitoring = monitoring_of(file, validated)
    holds = (not monitoring or _monitoring_holds(folder, monitoring, elsewhere, tell)) and not any(
        differing_in.values()
    )
    return Reproduced(file, tables, validated, results) if holds else None


def _monitoring_holds(folder: Path, monitoring: Monitoring, elsewhere: bool, tell: Tell) -> bool:
    """Say whether a blinded run's monitoring comes out again. The trend's earlier cuts belong to other runs."""
    holds = True
    for name, again in monitoring.files().items():
        old, new = (
            pd.read_csv(BytesIO(content), dtype=str, keep_default_na=False)
            for content in ((folder / name).read_bytes(), csv_bytes(again))
        )
        if "table" in old:
            old = old.drop(old.index[old["table"] == "trend"][:-1]).reset_index(drop=True)
        is_same = old.shape == new.shape and all(_is_same(old[column], new[column], elsewhere) for column in old)
        tell(f"Reproduced: all {len(old)} rows of {name}." if is_same else f"Not reproduced: {name} differs.")
        holds &= is_same
    return holds


def _is_same(old: pd.Series, new: pd.Series, elsewhere: bool) -> bool:
    """Tell whether two columns of text are equal, or `elsewhere` whether any numbers that differ do so by rounding."""
    differs = old != new
    before, now = (pd.to_numeric(column[differs], errors="coerce").to_numpy(float) for column in (old, new))
    return not differs.any() or (elsewhere and bool(np.isclose(before, now, rtol=ROUNDING, atol=0).all()))


def _differing(name: str, stored: pd.DataFrame, again: pd.DataFrame, elsewhere: bool, tell: Tell) -> set[str]:
    """Say how one table compares, and return the ids of the analyses that do not reproduce in it.

    Rows and verdicts must be the same. Numbers must be too, or `elsewhere` within ROUNDING × max(|old|, its SE).
    """
    of_a_row = ("name", *IDENTITY, "shifted", "test", "part_of", "source")
    keys = [key for key in of_a_row if key in stored]  # an older run has fewer columns
    again = again.assign(analysis=again["analysis"].astype(object).fillna(""))  # not every hypothesis has one
    verdicts = [column for column in (*FLAG_COLUMNS, "conclusion", "holds", "decision") if column in stored]

    def rows(table: pd.DataFrame, analysis: str) -> object:
        return table.loc[table["analysis"] == analysis, keys].astype(object).fillna("").to_numpy().tolist()

    analyses = {*stored["analysis"], *again["analysis"]}
    if other_rows := {analysis for analysis in analyses if rows(stored, analysis) != rows(again, analysis)}:
        tell(f"Not reproduced: {name} does not come out with the same rows.")
        return other_rows

    def line(row: int) -> str:
        return f"line {row + 2} of {name} ({', '.join(filter(None, stored[keys].to_numpy()[row]))})"

    said_before = stored[verdicts].astype(object).fillna("").astype(str).to_numpy()
    said_now = again[verdicts].astype(object).fillna("").astype(str).to_numpy()
    flipped = said_before != said_now  # (rows, verdicts)
    if flipped.any():
        row, column = np.argwhere(flipped)[0]
        change = f'{verdicts[column]} was "{said_before[row, column]}" and is now "{said_now[row, column]}"'
        tell(f"Not reproduced: {change}, in {line(row)}.")
    differing = set(stored["analysis"][flipped.any(axis=1)])

    columns = [column for column in stored.columns if column not in TEXT_COLUMNS + FLAG_COLUMNS]
    old, new = stored[columns].to_numpy(float), again[columns].to_numpy(float)
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    if same.all():
        if not differing:
            tell(f"Reproduced: all {len(stored)} rows of {name} are bit-identical.")
        return differing
    distance = np.nan_to_num(np.abs(np.where(same, 0, old) - np.where(same, 0, new)), nan=np.inf)
    # A test of an interaction or of a hypothesis has no SE. Its p-value may be tiny, and is measured against 1.
    se = stored.reindex(columns=["se"]).to_numpy(float)  # (rows, 1)
    is_p_value = np.isin(columns, ["p_value", "adjusted_p"])
    scale = np.fmax(np.abs(old), np.where(np.isnan(se), is_p_value, se))
    close = (same | (elsewhere & (distance <= ROUNDING * scale))).all(axis=1)
    row, column = np.unravel_index(distance.argmax(), distance.shape)
    verdict = "Reproduced to rounding" if close.all() and not differing else "Not reproduced"
    tell(f"{verdict}: the largest difference is {distance.max():.3g}, in {columns[column]}, {line(int(row))}.")
    return differing | set(stored["analysis"][~close])
