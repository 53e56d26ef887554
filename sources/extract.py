"""Everything that a study reads, read once."""

from contextlib import ExitStack
from dataclasses import dataclass, field

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError, raise_errors
from rtbmi.schemas.study import Database, Study
from rtbmi.sources.files import Origin, read_file
from rtbmi.sources.study_file import StudyFile
from rtbmi.sources.table import Table, Wanted, frame_table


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


def wanted_rows(study: Study) -> Wanted:
    codes = (code for analysis in study.analysis for code in (analysis.parameter, *analysis.ancillary.parameters))
    return Wanted(study.columns.parameter, frozenset(codes))


def read_data(
    file: StudyFile, bds: pd.DataFrame | None = None, adsl: pd.DataFrame | None = None, settle: float = 0
) -> Extract:
    """A `bds` frame replaces all of [data]; an `adsl` frame alone replaces only that."""
    data, wanted = file.study.data, {"bds": wanted_rows(file.study), "adsl": None}
    if bds is None and data is None:
        raise InputError([Finding(file.name, "key data.bds", "No data are named.", "Add it.")])
    sources = {"bds": data.bds, "adsl": data.adsl} if data and bds is None else {}
    tables, origins, findings = {}, {}, list[Finding]()
    with ExitStack() as stack:
        snapshots = {}
        for role, frame in (("bds", bds), ("adsl", adsl)):
            source = sources.get(role)
            try:
                if frame is not None:
                    tables[role] = frame_table(role, frame, wanted[role])
                elif isinstance(source, Database):
                    from rtbmi.sources import database  # SQLAlchemy is slow to import

                    url = database.url_of(source, file.name, file.folder)
                    if url not in snapshots:
                        snapshots[url] = stack.enter_context(database.snapshot(url, source.url_env))
                    tables[role], origins[role] = database.read_rows(snapshots[url], source, role, wanted[role])
                elif source:
                    tables[role], origins[role] = read_file(file.folder / source, wanted[role], settle)
            except InputError as error:
                findings += error.findings
    raise_errors(findings)
    return Extract(Tables(**tables), origins)
