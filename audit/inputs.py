"""A run folder keeps enough of its inputs to compute its results again, and to compare it with another run."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.contract import reasons_named
from rtbmi.methods.strategies.kinds_of_event import WORST, earliest
from rtbmi.methods.trial import Flags, Floats, SubjectEvents
from rtbmi.schemas.adam_names import DEATH_COLUMNS, DISCONTINUATION_COLUMNS
from rtbmi.schemas.imputed_data import IDENTIFYING_COLUMNS
from rtbmi.schemas.outputs import file_name
from rtbmi.schemas.spelling import cell_text, match_key
from rtbmi.schemas.study import Method, Study
from rtbmi.sources.adam.columns import columns_read
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.blinding import columns_while_blind
from rtbmi.sources.cells.text import each_distinct, texts
from rtbmi.sources.extract import Extract, analyses_reading
from rtbmi.sources.table import StudyTables, Table, content_hash

ANALYSED = "inputs/analysed.parquet"


def used_tables(study: Study, tables: StudyTables) -> dict[str, Table]:
    """Return the analysed parameters' rows, in the columns that are read. No other personal data are kept."""
    used = {}
    for role, table in tables.by_role.items():
        analyses = analyses_reading(study, role)
        read = {match_key(name) for analysis in analyses for name in columns_read(study.columns, analysis)}
        # No result depends on these. The report or the imputed data do, so a refresh must see them change.
        read |= set(map(match_key, (*DEATH_COLUMNS, *DISCONTINUATION_COLUMNS, *IDENTIFYING_COLUMNS)))
        if study.study.blind:
            read = set(map(match_key, columns_while_blind(study, analyses)))
        columns = {name: column for name, column in table.frame.items() if match_key(name) in read}
        for name, column in columns.items():
            if column.dtype not in ("float64", "str"):  # text stays as it was written, since "1.000" may be a thousand
                as_text = each_distinct(column, lambda cell: cell if isinstance(cell, str) else cell_text(cell))
                columns[name] = as_text.astype(str)
        labels = {name: label for name, label in table.labels.items() if name in columns}
        used[role] = replace(table, frame=pd.DataFrame(columns).rename_axis("row"), labels=labels, unread=())
    return used


def _paths(roles: Iterable[str]) -> dict[str, str]:
    """Return each role's path in the run folder. A number keeps apart datasets whose names give one file name."""
    paths = {role: f"inputs/{role}.parquet" for role in roles}
    for number, role in enumerate([role for role in paths if role not in ("bds", "adsl")], 1):
        paths[role] = f"inputs/dataset-{number}-{file_name(role.removeprefix('datasets.'))}.parquet"
    return paths


def describe_inputs(study: Study, extract: Extract) -> dict[str, dict[str, Any]]:
    """Return the manifest's account of each dataset: its origin, a hash of its content, and how it was read."""
    used = used_tables(study, extract.tables)
    paths = _paths(used)
    return {
        role: {
            **asdict(extract.origins[role]),
            "stored_as": paths[role],
            "content_sha256": content_hash(table.frame),
            "table": {field.name: getattr(table, field.name) for field in fields(table) if field.name != "frame"},
        }
        for role, table in used.items()
    }


def input_files(study: Study, tables: StudyTables, analysed: pd.DataFrame) -> dict[str, bytes]:
    used = used_tables(study, tables)
    files = {path: used[role].frame.to_parquet(index=True) for role, path in _paths(used).items()}
    return {**files, ANALYSED: analysed.to_parquet(index=False)}


def stored_tables(folder: Path, manifest: Mapping[str, Any]) -> StudyTables:
    tables = {}
    for role, described in manifest["inputs"].items():
        path = described.get("stored_as", f"inputs/{role}.parquet")  # format 1 does not say
        tables[role] = Table(frame=pd.read_parquet(folder / path).rename_axis(None), **described["table"])
    return StudyTables(tables)


def analysed_values(study: Study, prepared: Mapping[str, Prepared]) -> pd.DataFrame:
    """Return what each analysis saw, as text, with a row for each subject's arm, baseline, covariate and value."""
    parts = [] if prepared else [pd.DataFrame(columns=["analysis", "subject", "item", "value"])]
    for analysis in study.with_only(prepared).analysis:
        trial = prepared[analysis.id].trial
        items: dict[str, Any] = {"arm": np.array(trial.arms)[trial.arm], "baseline": trial.baseline}
        items |= {t.name.upper(): t.as_recorded for t in (*trial.subgroups, *trial.terms)}
        items |= {f"visit {visit}": values for visit, values in zip(trial.visits, trial.outcome.T, strict=True)}
        if trial.events:
            items |= _event_items(analysis, trial.events)
        if trial.stratum is not None:
            items["stratum"] = trial.stratum + 1.0
        items["ongoing"] = np.where(trial.is_ongoing, "yes", "")
        for code, values in trial.ancillary.items():
            items |= {f"{code} at visit {visit}": at for visit, at in zip(trial.visits, values.T, strict=True)}
        for item, values in items.items():
            cells = texts(pd.Series(values))
            part = pd.DataFrame({"analysis": analysis.id, "subject": trial.subjects, "item": item, "value": cells})
            parts.append(part[part["value"] != ""])
    return pd.concat(parts, ignore_index=True).astype(str)


def _event_items(method: Method, events: SubjectEvents) -> dict[str, Any]:
    """Return the items that describe each subject's intercurrent events.

    A single kind of event has only the items that runs of older formats have, unless the analysis depends on more.
    """
    has_several = len(events.kinds) > 1
    has_failures = bool(reasons_named(method))
    items: dict[str, Any] = {}
    for kind in events.kinds:
        of_kind = f" ({kind.name})" if has_several else ""
        items[f"event reason{of_kind}"] = kind.reason
        items[f"post-event values{of_kind}"] = _counts(kind.post_event)
        if has_several:
            items[f"event{of_kind}"] = np.where(kind.occurred, "yes", "")
        if kind.due_after is not None and (has_several or WORST in method.strategies):
            items[f"visits due after the event{of_kind}"] = _counts(kind.due_after)
        if kind.after_endpoint is not None and (has_several or has_failures or WORST in method.strategies):
            items[f"event after the endpoint{of_kind}"] = np.where(kind.after_endpoint, "yes", "")
    if has_several:
        names = np.array([*(kind.name for kind in events.kinds), ""])  # the last is for no event, which is -1
        items["earliest event"] = names[earliest(events.kinds)]
    return items


def _counts(flags: Flags) -> Floats:
    """Return each subject's number of flagged visits, with NaN for none so that no row is stored."""
    return np.where(flags.any(axis=1), flags.sum(axis=1), np.nan)
