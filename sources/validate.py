"""A whole study's validation: every analysis, with all findings reported together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from rtbmi.methods.checks import check_plan
from rtbmi.methods.plan import make_plan
from rtbmi.methods.refusals import check_method
from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.schemas.study import Analysis
from rtbmi.sources.extract import Tables
from rtbmi.sources.prepare import prepare
from rtbmi.sources.prepared import Prepared
from rtbmi.sources.requests import check_requests
from rtbmi.sources.study_file import StudyFile


@contextmanager
def located(file: StudyFile, analysis: Analysis) -> Iterator[None]:
    """Findings that name no file are about the analysis as the study file sets it out."""
    try:
        yield
    except InputError as error:
        name = f'analysis "{analysis.id}"'
        raise InputError(
            f if f.file else replace(f, file=file.name, place=f"{name}, {f.place}".removesuffix(", "))
            for f in error.findings
        ) from None


def check_analyses(file: StudyFile, prepared_for: Callable[[Analysis], Prepared]) -> dict[str, Prepared]:
    """Each analysis's data, by its id, once every one is known to be sound."""
    findings, prepared = list[Finding](), {}
    for analysis in file.study.analysis:
        refusals = list(check_method(analysis))
        try:
            with located(file, analysis):
                try:
                    prepared[analysis.id] = data = prepared_for(analysis)
                except InputError as error:
                    refusals += error.findings
                raise_errors(refusals or check_plan(make_plan(data.trial, analysis.method)))
        except InputError as error:
            findings += error.findings
    raise_errors(findings or check_requests(file, prepared))
    return prepared


def validate_study(file: StudyFile, tables: Tables) -> dict[str, Prepared]:
    done: dict[str, Prepared] = {}

    def prepared_for(analysis: Analysis) -> Prepared:
        key = analysis.selection.model_dump_json()
        if key not in done:
            done[key] = prepare(tables, file.study.columns, analysis.selection)
        return done[key]

    return check_analyses(file, prepared_for)
