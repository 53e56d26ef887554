"""What differs between two runs."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.audit.inputs import ANALYSED
from rtbmi.audit.manifest import read_manifest
from rtbmi.schemas.outputs import Change
from rtbmi.schemas.results import KEYS
from rtbmi.schemas.study import Study
from rtbmi.tlf.datasets.csv_files import read_results


@dataclass(frozen=True)
class Run:
    manifest: Mapping[str, Any]
    analysed: pd.DataFrame
    results: pd.DataFrame


def open_run(folder: Path) -> Run:
    return Run(read_manifest(folder), pd.read_parquet(folder / ANALYSED), read_results(folder / "results.csv"))


def compare(old: Run, new: Run) -> tuple[Change, ...]:
    """The weightiest first."""
    results = paired(old.results, new.results)
    return (
        *_conclusions(results),
        *_primary_inferences(old.results, new.results),
        *_subjects_and_values(old.analysed, new.analysed),
        *_inputs(old.manifest, new.manifest),
        *differences("Settings changed", _settings(old.manifest), _settings(new.manifest)),
        *differences("Software changed", old.manifest["versions"], new.manifest["versions"]),
        *_estimates(results),
    )


def differences(kind: str, old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[Change]:
    for key in {**old, **new}:
        if old.get(key) != new.get(key):
            shown = (value[:12] if key == "rtbmi code" else value for value in (old.get(key, ""), new.get(key, "")))
            yield Change(kind, key, *shown)


def paired(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of results that both have, with the old one's columns ending in `_old`."""
    old, new = (table.fillna({"reference": "", "conclusion": ""}) for table in (old, new))
    return new.merge(old, on=KEYS, suffixes=("", "_old"))


def estimand(row: Any) -> str:
    versus = f" vs {row.reference}" if row.reference else ""
    return f"{row.analysis}, visit {row.visit}, {row.quantity}, {row.arm}{versus} ({row.inference})"


def _conclusions(results: pd.DataFrame) -> Iterator[Change]:
    row: Any
    for row in results[results["conclusion"] != results["conclusion_old"]].itertuples():
        before, after = f"{row.conclusion_old}, p = {row.p_value_old:.3g}", f"{row.conclusion}, p = {row.p_value:.3g}"
        yield Change("Conclusions flipped", estimand(row), before, after)


def _primary_inferences(old: pd.DataFrame, new: pd.DataFrame) -> Iterator[Change]:
    def by_analysis(table: pd.DataFrame) -> dict[str, str]:
        # Before there was such a column, the first inference was always the primary one.
        rows = (table[table["primary"]] if "primary" in table else table).drop_duplicates("analysis")
        return dict(zip(rows["analysis"], rows["inference"], strict=True))

    before, now = by_analysis(old), by_analysis(new)
    shared = ({name: run[name] for name in now if name in before} for run in (before, now))
    return differences("Primary inference changed", *shared)


def _estimates(results: pd.DataFrame) -> Iterator[Change]:
    row: Any
    for row in results.itertuples():
        moves = (row.estimate - row.estimate_old, row.se - row.se_old)
        if any(abs(move) > 0 for move in moves):
            after = f"{row.estimate:z.4f} (SE {row.se:z.4f}), moved by {moves[0]:+.2g}"
            yield Change("Estimates moved", estimand(row), f"{row.estimate_old:z.4f} (SE {row.se_old:z.4f})", after)


def _subjects_and_values(old: pd.DataFrame, new: pd.DataFrame) -> list[Change]:
    """In the analyses that both runs have. A change that several share is listed once."""
    shared = [name for name in new["analysis"].unique() if name in set(old["analysis"].unique())]
    both = old.merge(new, "outer", ["analysis", "subject", "item"], suffixes=("_old", "")).fillna("")
    both = both[both["analysis"].isin(shared) & (both["value_old"] != both["value"])]
    # Every analysed subject has an arm, so a lost or new arm is a lost or new subject.
    whole = (both["item"] == "arm") & ((both["value_old"] == "") | (both["value"] == ""))
    of_whole = whole.groupby([both["analysis"], both["subject"]]).transform("any")
    found: dict[Change, list[str]] = {}
    row: Any
    for row in both[whole | ~of_whole].assign(whole=whole).itertuples():
        verb = "added" if not row.value_old else "removed" if not row.value else "changed"
        kind, what = ("Subjects", row.subject) if row.whole else ("Values", f"{row.subject}, {row.item}")
        found.setdefault(Change(f"{kind} {verb}", what, row.value_old, row.value), []).append(row.analysis)
    changes = [
        change
        if len(names) == len(shared)
        else Change(change.kind, f"{change.what} (in {', '.join(names)})", change.before, change.after)
        for change, names in found.items()
    ]
    return sorted(changes, key=lambda change: change.kind)


def _inputs(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Change]:
    def contents(manifest: Mapping[str, Any]) -> dict[str, str]:
        return {
            role.upper(): f"{described['table']['rows_read']} rows, content {described['content_sha256'][:12]}"
            for role, described in manifest["inputs"].items()
        }

    return differences("Datasets changed", contents(old), contents(new))


def _settings(manifest: Mapping[str, Any]) -> dict[str, str]:
    """Each key by its path. Keys that are newer than the run take their defaults, so they do not show as changes."""
    settings = Study.model_validate(manifest["settings"]).model_dump(mode="json")
    settings["analysis"] = {analysis.pop("id"): analysis for analysis in settings["analysis"]}
    flat = dict(_flatten(settings, ""))
    return {
        "analyses": ", ".join(settings["analysis"]),
        **flat,
        **{f"template {n}": h[:12] for n, h in manifest["templates"].items()},
    }


def _flatten(value: object, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{path}.{key}".lstrip("."))
    elif value not in (None, [], ""):
        yield path, json.dumps(value, ensure_ascii=False)
