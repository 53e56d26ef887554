"""`make_draft` writes a first study file from the data. Every guess in it is marked for the user to check."""

import tomllib
from dataclasses import replace
from pathlib import Path
from textwrap import wrap
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from rtbmi.draft.columns import (
    guess_date,
    guess_parameter,
    guess_reference,
    guess_subject,
    holds_dates,
    home_of,
    sorted_levels,
)
from rtbmi.draft.keys import choose_where, in_first_period, keys_to_state, propose_events, propose_options
from rtbmi.draft.layout import DataLayout, guess_layout
from rtbmi.flows.findings import say, show_findings
from rtbmi.methods.diagnostics.dropout import imbalance_finding
from rtbmi.methods.plan import make_plan
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.spelling import match_key, printable
from rtbmi.schemas.study import Columns, Form, Method
from rtbmi.sources.adam.baseline import NO_BASELINE, adsl_baseline_column
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.adam.records.where import toml_value, where_line
from rtbmi.sources.adam.subjects.subject_level import flag_values
from rtbmi.sources.cells.text import names
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.settings.study_file import load_study, validate_keys
from rtbmi.sources.table import StudyTables, Table, Tables
from rtbmi.sources.validate import validate_study

FINDINGS_SHOWN = 5
POPULATIONS = ("ITTFL", "FASFL", "RANDFL", "SAFFL", "ITT", "FAS")


class Draft(NamedTuple):
    text: str
    passes_check: bool


def draft_study(bds_path: Path, adsl_path: Path | None, parameter: str | None) -> str:
    return make_draft(bds_path, adsl_path, parameter).text


def make_draft(
    bds_path: Path, adsl_path: Path | None, parameter: str | None, encoding: str | None = None, sheet: str | None = None
) -> Draft:
    """Guess a study file, validate it against the data, mend what that shows, and show the findings that remain."""
    form = validate_keys(Form, {"encoding": encoding}, "--encoding")
    adsl = read_file(ReadRequest(adsl_path.name, form), adsl_path)[0] if adsl_path else None
    bds, parameter_column = _read_bds(ReadRequest(bds_path.name, form, sheet), bds_path, adsl, parameter)
    tables = Tables(bds, adsl)

    layout = guess_layout(tables, parameter_column)
    choice = choose_where(bds, layout)
    date = guess_date(bds, layout.columns["subject"]) if layout.columns["subject"] and not layout.wide else ""
    if date and (holds_dates(bds, date) or propose_events(tables, layout)):
        layout.columns["date"] = date
    layout = in_first_period(tables, layout, choice.where)
    study_ids = sorted_levels(tables, "STUDYID")
    parameters_read = sorted_levels(Tables(bds), parameter_column)
    arms = sorted_levels(tables, layout.columns["arm"])
    reference, reference_evidence = guess_reference(home_of(tables, layout.columns["arm"]), layout.columns["arm"])
    keys: dict[str, Any] = {
        "study": study_ids[0] if len(study_ids) == 1 else bds_path.name.partition(".")[0],
        "bds": bds_path.absolute().as_posix(),
        "adsl": adsl_path and adsl_path.absolute().as_posix(),
        "encoding": encoding,
        "sheet": sheet,
        "all_columns": list(bds.frame.columns),
        "parameter": parameters_read[0] if parameters_read else "",
        "parameter_is_first": not parameter,
        "parameters": [code for code in bds.parameters if code][:60],
        "population": _population_flag(tables),
        "where": where_line({}, choice.where) if choice.where else "",
        "where_remarks": choice.remarks,
        "where_alternatives": choice.alternatives,
        "arms": arms[:20],
        "reference": reference or next(iter(arms), ""),  # any arm serves to check the rest of the draft
        "reference_evidence": reference_evidence,
        "events": propose_events(tables, layout),
        "imbalance": "",
        "stated": {},
        "options": None,
    }

    data, findings = _check_draft(tables, layout, keys)
    if data and _count_without_baseline(data) and (fuller_baseline := _baseline_in_adsl(tables, layout, data)):
        layout.columns["baseline"] = fuller_baseline
        data, findings = _check_draft(tables, layout, keys)
    if data and (stated := keys_to_state(data)):
        keys["stated"] = stated
        data, findings = _check_draft(tables, layout, keys)
    keys["reference"] = reference
    if arms and not reference:
        findings = _with_open_reference(findings, bds.name, layout.columns["arm"], arms)
    passes_check = not any(finding.severity == "error" for finding in findings)
    if not passes_check:
        say("No right draft can be made from these data alone. This one will not pass `rtbmi check`:")
    show_findings(findings[:FINDINGS_SHOWN])
    imbalance = imbalance_finding(make_plan(data.trial, Method())) if data else None
    if imbalance:
        show_findings([imbalance])
        keys["imbalance"] = f"{imbalance.problem} {imbalance.remedy}"
    keys["options"] = propose_options(tables, layout, data.trial, knows_reference=bool(reference)) if data else None
    no_baseline = _count_without_baseline(data) if data else 0
    return Draft(_render_draft(tables, layout, keys, no_baseline, findings), passes_check)


def _with_open_reference(findings: list[Finding], file: str, column: str, arms: list[str]) -> list[Finding]:
    """Add the error that the control arm is unknown, after the other errors that are shown and before the warnings."""
    problem = f"Nothing in the data says which arm is the control: {quoted(arms, 20)}."
    errors = [finding for finding in findings if finding.severity == "error"][: FINDINGS_SHOWN - 1]
    warnings = [finding for finding in findings if finding.severity != "error"]
    return [*errors, Finding(file, f"column {column}", problem, "Set reference to it."), *warnings]


def _read_bds(request: ReadRequest, path: Path, adsl: Table | None, parameter: str | None) -> tuple[Table, str]:
    """Return the rows of one parameter, and the column that lists the parameters."""

    def read(column: str) -> Table:
        return read_file(replace(request, parameter_column=column, parameters=frozenset([parameter])), path)[0]

    column = "PARAMCD"
    bds = read(column)
    if not bds.has(column) and (guessed := guess_parameter(bds, guess_subject(bds, adsl), parameter)):
        bds, column = read(guessed), guessed
    codes = [code for code in bds.parameters if code]
    if parameter and match_key(parameter) not in map(match_key, codes):
        remedy = f"There are {quoted(codes, 60)}." if codes else "No column lists parameters, so leave out --parameter."
        raise InputError([Finding(bds.name, "", f'There is no parameter "{parameter}".', remedy)])
    if not parameter and len(codes) > 1:
        say(f"{bds.name} has several parameters; this drafts the first. Choose with --parameter: {quoted(codes, 60)}")
    return bds, column


def _population_flag(tables: Tables) -> str:
    """Return the first of the usual population columns that is a flag and marks some subject."""
    for column in POPULATIONS:
        written = pd.Series(sorted_levels(tables, column), dtype=object)
        if set(flag_values(written)) in ({"Y"}, {"Y", "N"}):
            return column
    return ""


def _check_draft(tables: Tables, layout: DataLayout, keys: dict[str, Any]) -> tuple[Prepared | None, list[Finding]]:
    """Return what `check` would say of the draft: None and its errors, or else the data and the warnings."""
    if errors := _unfilled_roles(tables.bds, layout):
        return None, errors
    # This text leaves out any subjects who have no baseline, so that they can be counted.
    text = _render_draft(tables, layout, keys, no_baseline=1, findings=[])
    by_role = {role: table for role, table in (("bds", tables.bds), ("adsl", tables.adsl)) if table}
    draft = tomllib.loads(text)
    if not keys["stated"]:
        draft["version"] = 2  # which does not refuse for want of a key that the data have yet to call for
    try:
        data = validate_study(load_study(draft), StudyTables(by_role)).prepared["primary"]
    except InputError as error:
        return None, [finding for finding in error.findings if finding.severity == "error"]
    return data, [finding for finding in data.findings if finding.severity == "warning"]


def _unfilled_roles(bds: Table, layout: DataLayout) -> list[Finding]:
    errors = []
    for role, name in layout.columns.items():
        if not name:
            problem = f"No column is evidently the {role}."
            errors.append(Finding(bds.name, "", problem, f"Set columns.{role}, or add the column."))
    if not errors and not layout.visits:
        errors.append(Finding(bds.name, "", "No visit is evidently after baseline.", "List them as `visits`."))
    return errors


def _count_without_baseline(data: Prepared) -> int:
    return sum(item.count for item in data.set_aside if item.reason == NO_BASELINE)


def _baseline_in_adsl(tables: Tables, layout: DataLayout, data: Prepared) -> str:
    """Return an ADSL column such as WEIGHTBL, if it has baselines that the BDS lacks."""
    if not tables.adsl:
        return ""
    adsl_ids = names(tables.adsl.cells(layout.columns["subject"]))
    baseline = pd.Series(data.trial.baseline, data.trial.subjects).reindex(adsl_ids.unique())
    column = adsl_baseline_column(tables.adsl, adsl_ids, baseline)
    return "" if tables.bds.has(column) else column


# --- The text of the study file


def _render_draft(
    tables: Tables, layout: DataLayout, keys: dict[str, Any], no_baseline: int, findings: list[Finding]
) -> str:
    """Return the draft's text. `no_baseline` counts the subjects who have no baseline, whom the draft leaves out."""
    templates = Environment(loader=PackageLoader("rtbmi.templates", ""), undefined=StrictUndefined, trim_blocks=True)
    templates.filters["toml"] = toml_value
    templates.filters["printable"] = lambda text: " ".join(printable(text).split())
    templates.filters["comment"] = lambda text: "\n".join(f"# {line}" for line in wrap(printable(text), 118))
    usual = {**Columns().model_dump(), "arm": arm_column(Columns(), tables.adsl, tables.bds)}
    return templates.get_template("study.toml.j2").render(
        **keys,
        layout=layout,
        guessed={role: name for role, name in layout.columns.items() if name != usual[role]},
        no_baseline=no_baseline,
        refused=any(finding.severity == "error" for finding in findings),
        remarks=_remarks(layout, findings)[:FINDINGS_SHOWN],
    )


def _remarks(layout: DataLayout, findings: list[Finding]) -> list[str]:
    """Return the errors, and the warnings about the outcome. The rest may name subjects, and so stays out."""
    outcome_places = [f"column {name}" for name in (layout.columns["value"], *layout.visits)]
    grave = [finding for finding in findings if finding.severity == "error" or finding.place in outcome_places]
    # Findings that share a remedy make one remark: the first one's problem, where the last one stands.
    first_problem: dict[str, str] = {}
    for finding in grave:
        first_problem[finding.remedy] = first_problem.pop(finding.remedy, finding.problem)
    return [f"{problem} {remedy}" for remedy, problem in first_problem.items()]
