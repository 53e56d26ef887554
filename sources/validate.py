"""A whole study's validation: every analysis, with all findings reported together."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rtbmi.methods.feasibility.data import check_plan
from rtbmi.methods.feasibility.settings import check_method
from rtbmi.methods.plan import make_plan
from rtbmi.methods.result import Result
from rtbmi.schemas.findings import Finding, InputError, in_analysis, raise_errors
from rtbmi.schemas.study import Analysis
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.extract import Tables
from rtbmi.sources.output_checks import check_outputs
from rtbmi.sources.settings.study_file import StudyFile


@contextmanager
def located(file: StudyFile, analysis: Analysis) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(in_analysis(finding, file.name, analysis.id) for finding in error.findings) from None


def findings_of(
    file: StudyFile, prepared: Mapping[str, Prepared], results: Mapping[str, Result]
) -> dict[str, tuple[Finding, ...]]:
    """By analysis id, the warnings and notes about its data, and then those about the analysis itself."""
    return {
        name: (*data.findings, *(in_analysis(finding, file.name, name) for finding in results[name].findings))
        for name, data in prepared.items()
    }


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
    raise_errors(findings or check_outputs(file, prepared))
    return prepared


def validate_study(file: StudyFile, tables: Tables) -> dict[str, Prepared]:
    done: dict[str, Prepared] = {}

    def prepared_for(analysis: Analysis) -> Prepared:
        key = analysis.selection.model_dump_json()
        if key not in done:
            done[key] = prepare(tables, file.study.columns, analysis.selection)
        return done[key]

    return check_analyses(file, prepared_for)
