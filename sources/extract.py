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
from rtbmi.sources.readers.files import Origin, read_file
from rtbmi.sources.readers.to_table import frame_table
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.settings.toml_file import resolve
from rtbmi.sources.table import Table


@dataclass(frozen=True)
class Tables:
    bds: Table
    adsl: Table | None = None

    @property
    def names(self) -> list[str]:
        return [table.name for table in (self.bds, self.adsl) if table]


@dataclass(frozen=True)
class Extract:
    tables: Tables
    origins: dict[str, Origin] = field(default_factory=dict)  # by "bds" and "adsl"


def _requests(study: Study) -> dict[str, ReadRequest]:
    names = frozenset(match_key(name) for analysis in study.analysis for name in columns_read(study.columns, analysis))
    codes = frozenset(
        code for analysis in study.analysis for code in (analysis.parameter, *analysis.ancillary.parameters)
    )
    covariates = (name for each in study.analysis for name in (*each.covariates, *each.ancillary.covariates))
    adsl = replace(
        ReadRequest("adsl", study.data, None, study.columns.subject, names),
        value=study.columns.value,
        baseline=study.columns.baseline,
        covariates=frozenset(map(match_key, covariates)),
        visits=frozenset(match_key(visit) for analysis in study.analysis for visit in analysis.visits),
    )
    return {"bds": replace(adsl, name="bds", parameter_column=study.columns.parameter, parameters=codes), "adsl": adsl}


def _read_file(request: ReadRequest, source: File | str, folder: Path, settle: float) -> tuple[Table, Origin]:
    file = source if isinstance(source, File) else File(path=source)
    path, own = resolve(folder, file.path), file.model_dump(include=set(Form.model_fields), exclude_none=True)
    return read_file(
        replace(request, name=path.name, form=request.form.model_copy(update=own), sheet=file.sheet), path, settle
    )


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
        try:
            reading = read_database(url, {role: sources[role] for role in urls if urls[role] == url}, requests)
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
    sources = {"bds": data.bds, "adsl": data.adsl} if bds is None else {}
    frames = {"bds": bds, "adsl": adsl}
    databases = {role: s for role, s in sources.items() if isinstance(s, Database) and frames[role] is None}
    tables, origins, findings = _read_databases(file, databases, requests) if databases else ({}, {}, [])
    for role, frame in frames.items():
        source = sources.get(role)
        try:
            if frame is not None:
                tables[role] = frame_table(requests[role], frame)
            elif isinstance(source, File | str):
                tables[role], origins[role] = _read_file(requests[role], source, file.folder, settle)
        except InputError as error:
            findings += error.findings
    raise_errors(finding if finding.file else replace(finding, file=file.name) for finding in findings)
    return Extract(Tables(**tables), origins)
