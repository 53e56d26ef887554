"""A whole study's validation: every analysis, with all findings reported together."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from rtbmi.methods.checks import check_method, check_plan
from rtbmi.methods.plan import make_plan
from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.schemas.study import Analysis, Selection
from rtbmi.sources.extract import Tables
from rtbmi.sources.prepare import prepare
from rtbmi.sources.prepared import Prepared
from rtbmi.sources.study_file import StudyFile


def located(findings: Iterable[Finding], file: StudyFile, analysis: Analysis) -> list[Finding]:
    """Findings that name no file are about the analysis as the study file sets it out."""
    name = f'analysis "{analysis.id}"'
    return [f if f.file else replace(f, file=file.name, place=", ".join(filter(None, (name, f.place)))) for f in findings]


def check_methods(file: StudyFile) -> list[Finding]:
    return [f for analysis in file.study.analysis for f in located(check_method(analysis), file, analysis)]


def check_analyses(file: StudyFile, prepared_for: Callable[[Selection], Prepared]) -> dict[str, Prepared]:
    """Each analysis's data, by its id, once every one is known to be sound."""
    findings, prepared = check_methods(file), {}
    sound = not findings
    for analysis in file.study.analysis:
        try:
            prepared[analysis.id] = data = prepared_for(analysis.selection)
            if sound:
                raise_errors(check_plan(make_plan(data.trial, analysis.method)))
        except InputError as error:
            findings += located(error.findings, file, analysis)
    raise_errors(findings)
    return prepared


def validate_study(file: StudyFile, tables: Tables) -> dict[str, Prepared]:
    done: dict[str, Prepared] = {}

    def prepared_for(selection: Selection) -> Prepared:
        key = selection.model_dump_json()
        if key not in done:
            done[key] = prepare(tables, file.study.columns, selection)
        return done[key]

    return check_analyses(file, prepared_for)
