"""What differs between two runs."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.audit.inputs import ANALYSED
from rtbmi.audit.manifest import read_manifest
from rtbmi.schemas.outputs import Change
from rtbmi.schemas.results import KEYS, SUBGROUP_COLUMNS, TESTING_COLUMNS
from rtbmi.schemas.study import Study
from rtbmi.tlf.datasets.csv_files import read_results

IDENTITY = [*KEYS, "responder", "subgroup", "level"]  # of a row of results.csv or subgroups.csv
ROUNDING = 1e-6  # what another processor or library may change, as a share of a number's size or of its SE


@dataclass(frozen=True)
class Run:
    manifest: Mapping[str, Any]
    analysed: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]  # of results, by file name


def open_run(folder: Path) -> Run:
    tables = {"results.csv": read_results(folder / "results.csv")}
    for name, columns in (("subgroups.csv", SUBGROUP_COLUMNS), ("testing.csv", TESTING_COLUMNS)):
        tables[name] = read_results(folder / name) if (folder / name).exists() else pd.DataFrame(columns=columns)
    return Run(read_manifest(folder), pd.read_parquet(folder / ANALYSED), tables)


def compare(old: Run, new: Run) -> tuple[Change, ...]:
    """The weightiest first."""
    results = paired(old.tables["results.csv"], new.tables["results.csv"])
    subgroups = paired(old.tables["subgroups.csv"], new.tables["subgroups.csv"])
    hypotheses = new.tables["testing.csv"].merge(old.tables["testing.csv"], on="name", suffixes=("", "_old"))
    decision_flipped = hypotheses["rejected"] != hypotheses["rejected_old"]
    return (
        *_hypotheses("Testing decisions flipped", hypotheses[decision_flipped]),
        *_conclusions("Conclusions flipped", results),
        *_conclusions("Subgroup conclusions flipped", subgroups),
        *_of_analyses("Primary inference changed", _primary_inferences(old), _primary_inferences(new)),
        *_of_analyses("Covariance structure changed", _covariance_structures(old), _covariance_structures(new)),
        *_subjects_and_values(old.analysed, new.analysed),
        *_inputs(old.manifest, new.manifest),
        *differences("Settings changed", _settings(old.manifest), _settings(new.manifest)),
        *differences("Software changed", old.manifest["versions"], new.manifest["versions"]),
        *_hypotheses("Adjusted p-values moved", hypotheses[~decision_flipped & _moved(hypotheses, "adjusted_p")]),
        *_estimates("Estimates moved", results),
        *_interactions(subgroups),
        *_estimates("Subgroup estimates moved", subgroups),
    )


def differences(kind: str, old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[Change]:
    for key in {**old, **new}:
        if old.get(key) != new.get(key):
            shown = (value[:12] if key == "rtbmi code" else value for value in (old.get(key, ""), new.get(key, "")))
            yield Change(kind, key, *shown)


def paired(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The rows of results that both have, with the old one's columns ending in `_old`."""

    def with_all_text(table: pd.DataFrame) -> pd.DataFrame:
        """A column that the table lacks, as an older run's does `responder`, is empty."""
        texts = table.reindex(columns=[*IDENTITY, "conclusion"]).astype(object).fillna("").astype(str)
        return pd.concat([texts, table[["estimate", "se", "p_value"]].astype(float)], axis=1)

    return with_all_text(new).merge(with_all_text(old), on=IDENTITY, suffixes=("", "_old"))


def _moved(rows: pd.DataFrame, column: str) -> pd.Series:
    """By more than rounding. To gain or lose a number is to move."""
    now, before = rows[column].astype(float), rows[f"{column}_old"].astype(float)
    size = np.fmax(before.abs(), rows["se_old"]) if column == "estimate" else before.abs()
    return ((now - before).abs() > ROUNDING * size) | (now.isna() != before.isna())


def estimand(row: Any) -> str:
    rule = f'responder "{row.responder}"' if row.responder else ""
    level = f"{row.subgroup} = {row.level}" if row.level else row.subgroup
    arms = f"{row.arm} vs {row.reference}" if row.reference else row.arm
    parts = (row.analysis, f"visit {row.visit}", row.quantity, rule, level, arms)
    return f"{', '.join(filter(None, parts))} ({row.inference})"


def _with_p(verdict: str, p_value: float, name: str = "p") -> str:
    return verdict if np.isnan(p_value) else f"{verdict}, {name} = {p_value:.3g}"


def _hypotheses(kind: str, hypotheses: pd.DataFrame) -> Iterator[Change]:
    row: Any
    for row in hypotheses.itertuples():
        before = _with_p(row.decision_old, row.adjusted_p_old, "adjusted p")
        after = _with_p(row.decision, row.adjusted_p, "adjusted p")
        yield Change(kind, f"{row.name} ({row.analysis})", before, after)


def _conclusions(kind: str, results: pd.DataFrame) -> Iterator[Change]:
    row: Any
    for row in results[results["conclusion"] != results["conclusion_old"]].itertuples():
        before, after = _with_p(row.conclusion_old, row.p_value_old), _with_p(row.conclusion, row.p_value)
        yield Change(kind, estimand(row), before, after)


def _of_analyses(kind: str, old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[Change]:
    """Of those that are in both."""
    return differences(kind, *({name: run[name] for name in new if name in old} for run in (old, new)))


def _primary_inferences(run: Run) -> dict[str, str]:
    table = run.tables["results.csv"]
    # Before there was such a column, the first inference was always the primary one.
    rows = (table[table["primary"]] if "primary" in table else table).drop_duplicates("analysis")
    return dict(zip(rows["analysis"], rows["inference"], strict=True))


def _covariance_structures(run: Run) -> dict[str, str]:
    """The one that each MMRM came to use, which the data decide where several are listed."""
    fits = {name: diagnostics.get("mmrm") for name, diagnostics in run.manifest["diagnostics"].items()}
    return {name: fit["structure"] for name, fit in fits.items() if fit}


def _estimates(kind: str, results: pd.DataFrame) -> Iterator[Change]:
    def shown(estimate: float, se: float) -> str:
        return "not estimable" if np.isnan(estimate) else f"{estimate:z.4f} (SE {se:z.4f})"

    row: Any
    for row in results[_moved(results, "estimate") | _moved(results, "se")].itertuples():
        move = row.estimate - row.estimate_old
        after = shown(row.estimate, row.se) + ("" if np.isnan(move) else f", moved by {move:+.2g}")
        yield Change(kind, estimand(row), shown(row.estimate_old, row.se_old), after)


def _interactions(subgroups: pd.DataFrame) -> Iterator[Change]:
    row: Any
    for row in subgroups[subgroups["quantity"].str.endswith("interaction") & _moved(subgroups, "p_value")].itertuples():
        before, after = ("no test" if np.isnan(p) else f"p = {p:.4g}" for p in (row.p_value_old, row.p_value))
        yield Change("Interaction tests moved", estimand(row), before, after)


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
            _dataset_name(role): f"{described['table']['rows_read']} rows, content {described['content_sha256'][:12]}"
            for role, described in manifest["inputs"].items()
        }

    def sources(manifest: Mapping[str, Any]) -> set[tuple[str, str, str]]:
        return {(_dataset_name(role), d["table"]["name"], d["sha256"]) for role, d in manifest["inputs"].items()}

    # A run keeps only the columns that it reads, so other settings or software keep other content of the same file.
    untouched = {name for name, _, _ in sources(old) & sources(new)}
    changes = differences("Datasets changed", contents(old), contents(new))
    return (change for change in changes if change.what not in untouched)


def _dataset_name(role: str) -> str:
    return role.upper() if role in ("bds", "adsl") else f"dataset {role.removeprefix('datasets.')}"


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
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        # Kinds of event, responder rules or hypotheses: their order, and then the keys of each under its name.
        by_name = {entry["name"]: {key: item for key, item in entry.items() if key != "name"} for entry in value}
        yield from _flatten(list(by_name), path)
        yield from _flatten(by_name, path)
    elif value not in (None, [], ""):
        yield path, json.dumps(value, ensure_ascii=False)
