"""Everything that a study reads, read once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Database, File, Form, Study
from rtbmi.sources.adam.columns import columns_read
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.readers.to_table import frame_table
from rtbmi.sources.settings.chosen_sources import Chosen, choose_sources
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.settings.toml_file import resolve
from rtbmi.sources.table import Origin, StudyTables, Table


@dataclass(frozen=True)
class Extract:
    tables: StudyTables
    origins: dict[str, Origin] = field(default_factory=dict)  # by role; a frame has none


def analyses_reading(study: Study, role: str) -> Sequence[Analysis]:
    return study.analysis if role == "adsl" else study.analyses_by_role[role]


def _request(study: Study, role: str, chosen: Chosen) -> ReadRequest:
    """What the analyses of one dataset together read of it."""
    columns, covariates, visits = set[str](), set[str](), set[str]()
    parameters = set[str | None]()
    for analysis in analyses_reading(study, role):
        columns.update(columns_read(study.columns, analysis))
        covariates.update(analysis.covariates, analysis.ancillary.covariates)
        visits.update(analysis.visits)
        parameters.add(analysis.parameter)
        parameters.update(analysis.ancillary.parameters)
    request = ReadRequest(
        name=chosen.name,
        qualifier=chosen.qualifier,
        form=study.data,
        subject=study.columns.subject,
        columns=frozenset(map(match_key, columns)),
        value=study.columns.value,
        baseline=study.columns.baseline,
        covariates=frozenset(map(match_key, covariates)),
        visits=frozenset(map(match_key, visits)),
    )
    if role == "adsl":
        return request
    return replace(request, parameter_column=study.columns.parameter, parameters=frozenset(parameters))


def _read_file(request: ReadRequest, file: File, folder: Path, settle: float) -> tuple[Table, Origin]:
    path = resolve(folder, file.path)
    # What is set for this file alone outranks what is set for all of the study's data.
    own_settings = file.model_dump(include=set(Form.model_fields), exclude_none=True)
    form = request.form.model_copy(update=own_settings)
    return read_file(replace(request, name=path.name + request.qualifier, form=form, sheet=file.sheet), path, settle)


def _read_databases(
    file: StudyFile, sources: Mapping[str, Database], requests: Mapping[str, ReadRequest]
) -> tuple[dict[str, Table], dict[str, Origin], list[Finding]]:
    """Sources with the same URL are read together."""
    from rtbmi.sources.readers.database.read import read_database  # SQLAlchemy is slow to import
    from rtbmi.sources.readers.database.url import url_of

    tables, origins, findings = dict[str, Table](), dict[str, Origin](), list[Finding]()
    urls = {}
    for role, source in sources.items():
        try:
            urls[role] = url_of(source, file.name, file.folder)
        except InputError as error:
            findings += error.findings
    for url in dict.fromkeys(urls.values()):
        sources_at_url = {role: sources[role] for role in urls if urls[role] == url}
        try:
            reading = read_database(url, sources_at_url, requests)
        except InputError as error:
            findings += error.findings
        else:
            tables |= reading.tables
            origins |= reading.origins
            findings += reading.findings
    return tables, origins, findings


def read_data(
    file: StudyFile,
    bds: pd.DataFrame | None = None,
    adsl: pd.DataFrame | None = None,
    datasets: Mapping[str, pd.DataFrame] | None = None,
    settle: float = 0,
) -> Extract:
    """A frame replaces the source of its name. The analyses of a `bds` frame do not use the study's own ADSL."""
    chosen, unused = choose_sources(file, bds, adsl, {} if datasets is None else datasets)
    requests = {role: _request(file.study, role, each) for role, each in chosen.items()}

    tables, origins, findings = dict[str, Table](), dict[str, Origin](), list[Finding]()
    databases = {role: each.source for role, each in chosen.items() if isinstance(each.source, Database)}
    if databases:
        tables, origins, findings = _read_databases(file, databases, requests)
    for role, each in chosen.items():
        try:
            if isinstance(each.source, File):
                tables[role], origins[role] = _read_file(requests[role], each.source, file.folder, settle)
            elif not isinstance(each.source, Database):
                tables[role] = frame_table(requests[role], each.source)
        except InputError as error:
            findings += error.findings
    # A finding that names no file is about the study file.
    raise_errors(finding if finding.file else replace(finding, file=file.name) for finding in findings)
    in_order = {role: tables[role] for role in chosen}
    return Extract(StudyTables(in_order, tuple(unused), bds_stands_alone=bds is not None and adsl is None), origins)
