"""Everything that a study reads, read once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Database, File, Form, Study
from rtbmi.sources.adam.columns import columns_read
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.readers.to_table import frame_table
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.settings.toml_file import resolve
from rtbmi.sources.table import Origin, Table, Tables


@dataclass(frozen=True)
class Extract:
    tables: Tables
    origins: dict[str, Origin] = field(default_factory=dict)  # by "bds" and "adsl"


def _requests(study: Study) -> dict[str, ReadRequest]:
    """What all the analyses together read, by role: "bds" and "adsl"."""
    columns, covariates, visits = set[str](), set[str](), set[str]()
    parameters = set[str | None]()
    for analysis in study.analysis:
        columns.update(columns_read(study.columns, analysis))
        covariates.update(analysis.covariates, analysis.ancillary.covariates)
        visits.update(analysis.visits)
        parameters.add(analysis.parameter)
        parameters.update(analysis.ancillary.parameters)
    adsl = ReadRequest(
        name="adsl",
        form=study.data,
        subject=study.columns.subject,
        columns=frozenset(map(match_key, columns)),
        value=study.columns.value,
        baseline=study.columns.baseline,
        covariates=frozenset(map(match_key, covariates)),
        visits=frozenset(map(match_key, visits)),
    )
    bds = replace(adsl, name="bds", parameter_column=study.columns.parameter, parameters=frozenset(parameters))
    return {"bds": bds, "adsl": adsl}


def _read_file(request: ReadRequest, source: File | str, folder: Path, settle: float) -> tuple[Table, Origin]:
    file = source if isinstance(source, File) else File(path=source)
    path = resolve(folder, file.path)
    # What is set for this file alone outranks what is set for all of the study's data.
    own_settings = file.model_dump(include=set(Form.model_fields), exclude_none=True)
    form = request.form.model_copy(update=own_settings)
    return read_file(replace(request, name=path.name, form=form, sheet=file.sheet), path, settle)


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
    file: StudyFile, bds: pd.DataFrame | None = None, adsl: pd.DataFrame | None = None, settle: float = 0
) -> Extract:
    """A `bds` frame replaces both of the study's sources; an `adsl` frame alone replaces only that."""
    data, requests = file.study.data, _requests(file.study)
    if bds is None and data.bds is None:
        raise InputError([Finding(file.name, "key data.bds", "No data are named.", "Add it.")])
    frames = {"bds": bds, "adsl": adsl}
    sources = {}
    if bds is None:
        sources["bds"] = data.bds
        if adsl is None:
            sources["adsl"] = data.adsl

    tables, origins, findings = dict[str, Table](), dict[str, Origin](), list[Finding]()
    databases = {role: source for role, source in sources.items() if isinstance(source, Database)}
    if databases:
        tables, origins, findings = _read_databases(file, databases, requests)
    for role, frame in frames.items():
        source = sources.get(role)
        try:
            if frame is not None:
                tables[role] = frame_table(requests[role], frame)
            elif isinstance(source, File | str):
                tables[role], origins[role] = _read_file(requests[role], source, file.folder, settle)
        except InputError as error:
            findings += error.findings
    # A finding that names no file is about the study file.
    raise_errors(finding if finding.file else replace(finding, file=file.name) for finding in findings)
    return Extract(Tables(**tables), origins)
