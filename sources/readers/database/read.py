"""The tables and queries of one database, as they all stood at one moment."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from rtbmi.methods.numerics.progress import working
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.study import Database
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.database.errors import translated_errors
from rtbmi.sources.readers.database.query import statement_for
from rtbmi.sources.readers.database.snapshot import begin_snapshot, snapshot_covers
from rtbmi.sources.readers.database.url import connect
from rtbmi.sources.readers.database.values import run_query
from rtbmi.sources.readers.to_table import build_table
from rtbmi.sources.table import Origin, Table, content_hash

MOST_READINGS = 3


@dataclass
class DatabaseReading:
    """Tables and origins are by role, such as "bds" or "adsl"."""

    tables: dict[str, Table] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    covered: bool = True  # by one snapshot


def read_database(url: sa.URL, sources: Mapping[str, Database], requests: Mapping[str, ReadRequest]) -> DatabaseReading:
    """Where no snapshot vouches for a reading, the next one must agree with it."""
    previous = None
    for _ in range(MOST_READINGS):
        reading = _read_once(url, sources, requests)
        if reading.covered:
            return reading
        summary = _summary(reading, requests)
        if summary == previous:
            return reading
        previous = summary
        del reading  # so that two are never in memory
    raise ConnectionError(
        f"{_name(sources)}: the data changed each time they were read, and no snapshot covers them."
        " Run again when nothing is writing to them."
    )


def _name(sources: Mapping[str, Database]) -> str:
    return f"database ${next(iter(sources.values())).url_env}"


def _read_once(url: sa.URL, sources: Mapping[str, Database], requests: Mapping[str, ReadRequest]) -> DatabaseReading:
    reading, waiting = DatabaseReading(), list(sources)
    while waiting:
        with snapshot(url, _name(sources)) as connection:
            while waiting:
                role = waiting.pop(0)
                try:
                    reading.tables[role], reading.origins[role] = read_rows(connection, sources[role], requests[role])
                except InputError as error:
                    reading.findings += error.findings
                    break  # the transaction may be spoilt, so the next source gets a new one to show its own faults
            with translated_errors(url, _name(sources)):
                reading.covered &= snapshot_covers(connection, sources.values())
    return reading


def _summary(reading: DatabaseReading, requests: Mapping[str, ReadRequest]) -> tuple[dict[str, str], set[Finding]]:
    """Of the columns that the study reads: another may hold the time of reading."""
    hashes = {}
    for role, table in reading.tables.items():
        columns = list(filter(requests[role].reads, table.frame.columns))
        hashes[role] = content_hash(table.frame[columns])
    # Not the problem's words, which can hold a connection's number or the time.
    return hashes, {replace(finding, problem="") for finding in reading.findings}


@contextmanager
def snapshot(url: sa.URL, name: str) -> Iterator[sa.Connection]:
    with translated_errors(url, name, connecting=True):
        if url.get_dialect().is_async:
            remedy = f"Begin the URL with {url.get_backend_name()}://."
            raise ReadRequest(name).refuse(f"The driver {url.get_driver_name()} is for asynchronous programs.", remedy)
        connection = connect(url)
    try:
        with translated_errors(url, name):
            begin_snapshot(connection)
        yield connection
    finally:
        connection.invalidate()  # closes it without a commit, even if the server has gone
        connection.close()


def read_rows(connection: sa.Connection, source: Database, request: ReadRequest) -> tuple[Table, Origin]:
    name, url = source.table or f"{request.name} query", connection.engine.url
    request = replace(request, name=name + request.qualifier)
    with translated_errors(url, request.name):
        statement = statement_for(connection, source, request)
    # It has no total, since counting the rows would run the query twice.
    with working(f"Reading {name}") as work, run_query(connection, statement, replace(request, work=work)) as raw:
        table = build_table(request, raw)
    without_secrets = sa.URL.create(url.drivername, url.username, None, url.host, url.port, url.database)
    return table, Origin(f"{name} in {without_secrets}", content_hash(table.frame))
