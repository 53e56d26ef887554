"""A first study file, drafted from the data. Every guess in it is marked for the user to confirm."""

import json
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rtbmi.commands.terminal import say
from rtbmi.draft import columns as guess
from rtbmi.draft.visits import baseline_visit, scheduled_visits, visit_before_treatment, wide_columns
from rtbmi.draft.where import Choice, choose_where
from rtbmi.flows.findings import show_findings
from rtbmi.methods.diagnostics.imbalance import imbalance_finding
from rtbmi.methods.plan import make_plan
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.records import IMPUTED_DTYPES
from rtbmi.schemas.spelling import match_key, natural_key, printable
from rtbmi.schemas.study import Columns, Form, Method, Selection
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.events.reasons import says_completed
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.adam.records.baseline import NO_BASELINE, adsl_baseline_column
from rtbmi.sources.adam.records.visit_values import dtypes, where_line
from rtbmi.sources.adam.subjects.subject_level import flags
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.adam.wide import lengthened
from rtbmi.sources.cells.text import names
from rtbmi.sources.extract import Tables
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.settings.study_file import load_study, validate_keys
from rtbmi.sources.table import Table
from rtbmi.sources.validate import validate_study

POPULATIONS = ("ITTFL", "FASFL", "RANDFL", "SAFFL", "ITT", "FAS")
FINDINGS_SHOWN = 5


@dataclass
class Layout:
    """Where the data hold what. A role whose column was not found has an empty name."""

    columns: dict[str, str]  # by role
    visits: list[str] = field(default_factory=list)
    other_visits: list[str] = field(default_factory=list)
    other_values: tuple[str, ...] = ()
    wide: bool = False


def draft_study(
    bds_path: Path, adsl_path: Path | None, parameter: str | None, encoding: str | None = None, sheet: str | None = None
) -> str:
    form = validate_keys(Form, {"encoding": encoding}, "--encoding")
    adsl = read_file(ReadRequest(adsl_path.name, form), adsl_path)[0] if adsl_path else None
    bds, parameter_column = _read_bds(ReadRequest(bds_path.name, form, sheet), bds_path, adsl, parameter)
    tables = Tables(bds, adsl)
    layout = _layout(tables, parameter_column)
    arms = _values(tables, layout.columns["arm"])
    controls = sorted(filter(guess.CONTROL.search, arms), key=len)  # Placebo, before Drug + placebo
    choice = _choice(tables, layout)
    keys: dict[str, Any] = {
        "study": next(iter(_values(tables, "STUDYID")), bds_path.name.partition(".")[0]),
        "bds": bds_path.absolute().as_posix(),
        "adsl": adsl_path and adsl_path.absolute().as_posix(),
        "encoding": encoding,
        "sheet": sheet,
        "layout": layout,
        "all_columns": list(bds.frame.columns),
        "parameter": next(iter(_values(Tables(bds), parameter_column)), ""),
        "parameters": [code for code in bds.parameters if code][:60],
        "population": _population(tables),
        "where": where_line({}, choice.where) if choice.where else "",
        "where_remarks": choice.remarks,
        "arms": arms[:20],
        "reference": next(iter(controls or arms), ""),
        "reference_is_known": bool(controls),
        "events": _events(tables, layout),
        "imbalance": "",
    }
    data, findings = _try(tables, keys)
    no_baseline = _without_baseline(data)
    if no_baseline and (column := _baseline_in_adsl(tables, layout, data)):
        layout.columns["baseline"] = column
        data, findings = _try(tables, keys)
        no_baseline = _without_baseline(data)

    if data is None:
        say("No right draft can be made from these data alone. This one will not pass `rtbmi check`:")
    show_findings(findings[:FINDINGS_SHOWN])
    if data and (imbalance := imbalance_finding(make_plan(data.trial, Method()))):
        show_findings([imbalance])
        keys["imbalance"] = f"{imbalance.problem} {imbalance.remedy}"
    return _render(tables, keys, no_baseline, findings)


def _read_bds(request: ReadRequest, path: Path, adsl: Table | None, parameter: str | None) -> tuple[Table, str]:
    """The rows of one parameter, and the column that lists the parameters."""

    def read(column: str) -> Table:
        return read_file(replace(request, parameter_column=column, parameters=frozenset([parameter])), path)[0]

    bds, column = read("PARAMCD"), "PARAMCD"
    if not bds.has(column) and (other := guess.parameter_column(bds, guess.subject_column(bds, adsl), parameter)):
        bds, column = read(other), other
    codes = [code for code in bds.parameters if code]
    if parameter and match_key(parameter) not in map(match_key, codes):
        remedy = f"There are {quoted(codes, 60)}." if codes else "No column lists parameters, so leave out --parameter."
        raise InputError([Finding(bds.name, "", f'There is no parameter "{parameter}".', remedy)])
    if not parameter and len(codes) > 1:
        say(f"{bds.name} has several parameters; this drafts the first. Choose with --parameter: {quoted(codes, 60)}")
    return bds, column


def _home(tables: Tables, column: str) -> Table | None:
    return next((table for table in (tables.adsl, tables.bds) if table and table.has(column)), None)


def _values(tables: Tables, column: str) -> list[str]:
    table = _home(tables, column)
    return sorted(guess.levels(table, column), key=natural_key) if table else []


def _population(tables: Tables) -> str:
    usable = (
        flag for flag in POPULATIONS if set(flags(pd.Series(_values(tables, flag), dtype=object))) - {"N"} == {"Y"}
    )
    return next(usable, "")


def _layout(tables: Tables, parameter_column: str) -> Layout:
    bds, adsl = tables.bds, tables.adsl
    subject, arm = guess.subject_column(bds, adsl), arm_column(Columns(), adsl, bds)
    arm = arm if _home(tables, arm) else guess.arm_column(bds, adsl, subject)
    columns = {"subject": subject, "arm": arm, "parameter": parameter_column, "visit": "", "value": "", "baseline": ""}
    if not subject:
        return Layout(columns)

    def wide(visits: list[str], baseline: str) -> Layout:
        return Layout({**columns, "visit": "AVISIT", "value": "AVAL", "baseline": baseline}, visits, wide=True)

    could_be_wide = not (bds.has("AVISIT") or bds.has("AVAL")) and bds.cells(subject).duplicated().mean() < 0.3
    if could_be_wide and (family := wide_columns(bds, adsl, [subject, arm])):
        return wide(family.visits, family.baseline)
    layout = _long_layout(tables, columns)
    if could_be_wide and layout.columns["value"] and not layout.columns["visit"]:  # one column for after baseline
        return wide([layout.columns["value"]], layout.columns["baseline"])
    return layout


def _long_layout(tables: Tables, columns: dict[str, str]) -> Layout:
    """For data with a row for each subject and visit, given the `columns` of the subject, arm and parameter."""
    bds, subject = tables.bds, columns["subject"]
    visit = "AVISIT" if bds.has("AVISIT") else guess.visit_column(bds, subject)
    labels = names(bds.cells(visit)) if visit else pd.Series("", bds.frame.index)
    if bds.has("ABLFL"):
        start, at_baseline = "BASE", flags(bds.cells("ABLFL")) == "Y"
    else:
        start = baseline_visit(bds, visit) if visit else ""
        at_baseline = (labels == start) & (labels != "")
    taken = [*columns.values(), f"{columns['arm']}N", visit]
    outcome = guess.outcome_columns(bds, tables.adsl, subject, taken, start, at_baseline)
    columns = {**columns, "visit": visit, "value": outcome.value, "baseline": outcome.baseline}
    if not (visit and outcome.value):
        return Layout(columns)

    value = bds.numbers(bds.cells(outcome.value))
    if not outcome.baseline and (start := visit_before_treatment(bds, visit)):
        columns["baseline"], at_baseline = start, labels == start
    elif bds.has(outcome.baseline) and not at_baseline.any():  # a visit of any name whose values are the baselines
        same = (value == bds.numbers(bds.cells(outcome.baseline)))[value.notna()].groupby(labels).mean()
        at_baseline = labels.isin(same.index[same > 0.95])
    observed = np.isfinite(value) & ~dtypes(bds, bds.frame.index).isin(IMPUTED_DTYPES)
    visits = scheduled_visits(bds, subject, visit, observed, at_baseline)
    others = [label for label in _values(Tables(bds), visit) if label not in visits]
    return Layout(columns, visits, others[:40], outcome.others[:20])


def _choice(tables: Tables, layout: Layout) -> Choice:
    if not layout.visits:
        return Choice()
    columns = Columns(**{role: name for role, name in layout.columns.items() if name})
    selection = Selection.model_construct(visits=tuple(layout.visits), reference="")
    return choose_where(Review(lengthened(tables.bds, columns, selection.visits), None, columns, selection))


def _events(tables: Tables, layout: Layout) -> dict[str, Any]:
    """What `events` would say, if the data have a last-dose date and a reason."""

    def find(patterns: tuple[str, ...]) -> str:
        found = [c for table in (tables.adsl, tables.bds) if table for c in guess.named(table, patterns)]
        return min((c for c in found if _values(tables, c)), key=lambda c: guess.rank(c, patterns), default="")

    date, reason = find(guess.LAST_DOSE), find(guess.REASON)
    if not (date and reason and layout.columns["subject"]):
        return {}
    visit_date = "" if layout.wide else guess.date_column(tables.bds, layout.columns["subject"])
    if visit_date:
        layout.columns["date"] = visit_date
    reasons = _values(tables, reason)
    completed = list(filter(says_completed, reasons))
    return {
        "date": date,
        "visits_are_dated": bool(visit_date),
        "reason": reason,
        "no_event": completed,
        "reasons": [value for value in reasons if value not in completed][:20],
    }


def _guessed(tables: Tables, layout: Layout) -> dict[str, str]:
    """The roles whose columns the study file must name."""
    usual = {**Columns().model_dump(), "arm": arm_column(Columns(), tables.adsl, tables.bds)}
    return {role: name for role, name in layout.columns.items() if name != usual[role]}


def _try(tables: Tables, keys: dict[str, Any]) -> tuple[Prepared | None, list[Finding]]:
    """What `check` would say of the draft: its errors, or else the data and the warnings."""
    layout: Layout = keys["layout"]
    absent = [role for role, name in layout.columns.items() if not name]
    findings = [
        Finding(tables.bds.name, "", f"No column is evidently the {role}.", f"Set columns.{role}, or add the column.")
        for role in absent
    ]
    if not (absent or layout.visits):
        findings = [Finding(tables.bds.name, "", "No visit is evidently after baseline.", "List them as `visits`.")]
    if findings:
        return None, findings
    try:
        file = load_study(tomllib.loads(_render(tables, keys, no_baseline=1, findings=[])))
        data = validate_study(file, tables).prepared["primary"]
    except InputError as error:
        return None, [finding for finding in error.findings if finding.severity == "error"]
    return data, [finding for finding in data.findings if finding.severity == "warning"]


def _without_baseline(data: Prepared | None) -> int:
    return sum(item.count for item in data.set_aside if item.reason == NO_BASELINE) if data else 0


def _baseline_in_adsl(tables: Tables, layout: Layout, data: Prepared | None) -> str:
    """A column such as WEIGHTBL, if it has baselines that the BDS lacks."""
    if not (tables.adsl and data):
        return ""
    subject = names(tables.adsl.cells(layout.columns["subject"]))
    baseline = pd.Series(data.trial.baseline, data.trial.subjects).reindex(subject.unique())
    column = adsl_baseline_column(tables.adsl, subject, baseline)
    return "" if tables.bds.has(column) else column


def _render(tables: Tables, keys: dict[str, Any], no_baseline: int, findings: list[Finding]) -> str:
    templates = Environment(loader=PackageLoader("rtbmi.templates", ""), undefined=StrictUndefined, trim_blocks=True)
    # JSON's strings and lists are TOML's too, and hold no line break that could end a comment.
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    templates.filters["comment"] = lambda text: "\n".join(f"# {line}" for line in wrap(printable(text), 118))
    # Places and most warnings name subjects, and so stay out of the study file.
    of_outcome = [f"column {name}" for name in (keys["layout"].columns["value"], *keys["layout"].visits)]
    grave = [finding for finding in findings if finding.severity == "error" or finding.place in of_outcome]
    remarks = {finding.remedy: f"{finding.problem} {finding.remedy}" for finding in reversed(grave)}
    return templates.get_template("study.toml.j2").render(
        **keys,
        guessed=_guessed(tables, keys["layout"]),
        no_baseline=no_baseline,
        refused=any(finding.severity == "error" for finding in findings),
        remarks=list(reversed(remarks.values()))[:FINDINGS_SHOWN],
    )
