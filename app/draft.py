"""A first study file, drafted from the data. Every guess in it is marked for the user to confirm."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.records import SUMMARY_DTYPES
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.schemas.study import Columns, Form
from rtbmi.sources.cells import each_distinct, names
from rtbmi.sources.columns import arm_column
from rtbmi.sources.contents import Request
from rtbmi.sources.files import read_file
from rtbmi.sources.observations import visits_in_order
from rtbmi.sources.study_file import validate_keys
from rtbmi.sources.subjects import flags
from rtbmi.sources.table import Table
from rtbmi.terminal import say

# What a column is often called in data that are not ADaM.
ALIASES = {
    "subject": r"SUBJ|PATIENT|^ID$|^PID$",
    "arm": r"^TRT|^ARM|TREAT|THERAPY|GROUP",
    "visit": r"VISIT|WEEK|TIME",
    "value": r"VALUE|RESULT|SCORE|OUTCOME|STRESN",
    "baseline": r"^BAS",
}
NOT_A_VISIT = re.compile(r"baseline|screen|run.?in|unsched|end of|endpoint|follow|last|retrieval|early", re.IGNORECASE)
CONTROL = re.compile(r"placebo|control|vehicle|sham|^pbo$", re.IGNORECASE)


def draft_study(
    bds_path: Path, adsl_path: Path | None, parameter: str | None, encoding: str | None = None, sheet: str | None = None
) -> str:
    form = validate_keys(Form, {"encoding": encoding}, "--encoding")
    bds = read_file(
        Request(bds_path.name, form, sheet, parameter_column="PARAMCD", parameters=frozenset([parameter])), bds_path
    )[0]
    adsl = read_file(Request(adsl_path.name, form), adsl_path)[0] if adsl_path else None
    columns, guessed = _columns(bds, adsl)
    codes = [code for code in bds.parameters if code]
    if parameter and match_key(parameter) not in map(match_key, codes):
        raise InputError(
            [Finding(bds.name, "", f'There is no parameter "{parameter}".', f"There are {quoted(codes, 60)}.")]
        )

    if not parameter and len(codes) > 1:
        say(f"{bds.name} has several parameters; this drafts the first. Choose with --parameter: {quoted(codes, 60)}")

    def values(column: str) -> list[str]:
        table = adsl if adsl and adsl.has(column) else bds
        return sorted(set(names(table.frame[column])) - {""}, key=natural_key) if table.has(column) else []

    population = next((flag for flag in ("ITTFL", "FASFL", "RANDFL", "SAFFL") if values(flag)), "")
    arms = values(columns["arm"])
    visits, where, no_baseline = (
        _visits(bds, columns, adsl) if all(bds.has(columns[k]) for k in ("subject", "visit", "value")) else ([], {}, 0)
    )
    templates = Environment(loader=PackageLoader("rtbmi.templates", ""), undefined=StrictUndefined, trim_blocks=True)
    # JSON's strings and lists are TOML's too, and hold no line break that could end a comment.
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return templates.get_template("study.toml.j2").render(
        study=next(iter(values("STUDYID")), bds_path.name.partition(".")[0]),
        bds=bds_path.absolute().as_posix(),
        adsl=adsl_path and adsl_path.absolute().as_posix(),
        encoding=encoding,
        sheet=sheet,
        guessed=guessed,
        all_columns=list(bds.frame.columns),
        parameter=next(iter(values("PARAMCD")), ""),
        parameters=codes[:60],
        population=population,
        where=where,
        visits=visits,
        other_visits=[v for v in values(columns["visit"]) if v not in visits][:40],
        arms=arms[:20],
        reference=next((arm for arm in arms if CONTROL.search(arm)), next(iter(arms), "")),
        no_baseline=no_baseline,
    )


def _columns(bds: Table, adsl: Table | None) -> tuple[dict[str, str], dict[str, str]]:
    """The column for each role, and those among them that are guesses."""
    standard: dict[str, Any] = {**Columns().model_dump(), "arm": arm_column(Columns(), adsl, bds)}
    columns, guessed = {}, {}
    for role, pattern in ALIASES.items():
        tables = [bds, adsl] if adsl and role == "arm" else [bds]
        columns[role] = standard[role]
        if not any(table.has(standard[role]) for table in tables) and not (role == "baseline" and bds.has("ABLFL")):
            found = (name for table in tables for name in table.frame.columns if re.search(pattern, name))
            columns[role] = guessed[role] = next(found, "")
    return columns, guessed


def _visits(bds: Table, columns: dict[str, str], adsl: Table | None) -> tuple[list[str], dict[str, str], int]:
    """The scheduled visits, the conditions that leave one row for each, and how many subjects lack a baseline."""
    frame = bds.frame
    subject, visit = names(frame[columns["subject"]]), names(frame[columns["visit"]])
    observed = np.isfinite(bds.numbers(frame[columns["value"]]))
    baseline = flags(frame["ABLFL"]) == "Y" if bds.has("ABLFL") else pd.Series(False, frame.index)
    known = observed & baseline
    if bds.has(columns["baseline"]):
        known |= np.isfinite(bds.numbers(frame[columns["baseline"]]))
    everyone = names(adsl.frame[columns["subject"]]) if adsl and adsl.has(columns["subject"]) else subject
    if bds.has("DTYPE"):
        observed &= each_distinct(names(frame["DTYPE"]), str.upper).isin(SUMMARY_DTYPES)

    order = visits_in_order(bds, frame.index[observed], columns["visit"])
    counts = subject[observed].groupby(visit[observed]).nunique()
    at_baseline = set(visit[baseline].mode())
    visits = [
        v for v in order if not NOT_A_VISIT.search(v) and v not in at_baseline and counts[v] >= 0.2 * counts.max()
    ]

    rows, where = observed & visit.isin(visits), {}
    for column in (name for name in ("ATPT", "BASETYPE", "ANL01FL") if bds.has(name)):
        cells = names(frame[column])
        if pd.concat([subject, visit], axis=1)[rows].duplicated().any() and cells[rows].nunique() > 1:
            where[column] = str(cells[rows & (cells != "")].mode().iloc[0])
            rows &= cells == where[column]
    return visits, where, len(set(everyone) - set(subject[known]) - {""})
