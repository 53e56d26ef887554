"""A draft's keys and findings as the text of a study file."""

from textwrap import wrap
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rtbmi.draft.layout import DataLayout
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.spelling import printable
from rtbmi.schemas.study import Columns
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.records.where import toml_value
from rtbmi.sources.table import Tables

FINDINGS_SHOWN = 5


def render_draft(
    tables: Tables, layout: DataLayout, keys: dict[str, Any], no_baseline: int, findings: list[Finding]
) -> str:
    """`no_baseline` is the number of subjects who have none, and whom the draft then leaves out."""
    templates = Environment(loader=PackageLoader("rtbmi.templates", ""), undefined=StrictUndefined, trim_blocks=True)
    templates.filters["toml"] = toml_value
    templates.filters["printable"] = lambda text: " ".join(printable(text).split())
    templates.filters["comment"] = _as_comment
    return templates.get_template("study.toml.j2").render(
        **keys,
        layout=layout,
        guessed=_guessed_columns(tables, layout),
        no_baseline=no_baseline,
        refused=any(finding.severity == "error" for finding in findings),
        remarks=_remarks(layout, findings)[:FINDINGS_SHOWN],
    )


def _as_comment(text: str) -> str:
    lines = wrap(printable(text), 118)
    return "\n".join(f"# {line}" for line in lines)


def _guessed_columns(tables: Tables, layout: DataLayout) -> dict[str, str]:
    """The roles whose columns the study file must name."""
    usual = {**Columns().model_dump(), "arm": arm_column(Columns(), tables.adsl, tables.bds)}
    return {role: name for role, name in layout.columns.items() if name != usual[role]}


def _remarks(layout: DataLayout, findings: list[Finding]) -> list[str]:
    """The errors, and the warnings about the outcome. Places and other warnings name subjects, and so stay out."""
    outcome_places = [f"column {name}" for name in (layout.columns["value"], *layout.visits)]
    grave = [finding for finding in findings if finding.severity == "error" or finding.place in outcome_places]
    # Findings that share a remedy make one remark: the first one's problem, where the last one stands.
    first_problem: dict[str, str] = {}
    for finding in grave:
        first_problem[finding.remedy] = first_problem.pop(finding.remedy, finding.problem)
    return [f"{problem} {remedy}" for remedy, problem in first_problem.items()]
