"""`read_database` reads a study's sources from one database, as they all stood at one moment."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np
import sqlalchemy as sa

from rtbmi.methods.numerics.progress import working
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.study import Database
from rtbmi.sources.raw_table import RawTable, ReadRequest, Row
from rtbmi.sources.readers.database.connection import begin_snapshot, connect, snapshot_covers
from rtbmi.sources.readers.database.errors import is_transient, translated_errors
from rtbmi.sources.readers.to_table import build_table
from rtbmi.sources.table import Origin, Table, content_hash

# Quotations and comments, in which a semicolon does not end a statement.
_POSTGRESQL = r"""\b[eE]'(?:[^'\\]|\\.|'')*' | '[^']*' | "[^"]*" | \$(\w*)\$.*?\$\1\$ | --[^\n]* | /\*.*?\*/"""
_MYSQL = r"""'(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*" | `[^`]*` | (?:--(?=\s)|\#)[^\n]* | /\*.*?\*/"""
NOT_CODE = {"postgresql": _POSTGRESQL, "duckdb": _POSTGRESQL, "mysql": _MYSQL, "mariadb": _MYSQL}

# SQLAlchemy's own lists mix up DuckDB's schemas and databases, and lack a PostgreSQL table that was just replaced.
TABLES = {
    "duckdb": """
        SELECT table_name FROM information_schema.tables
        WHERE table_catalog = current_database() AND table_schema = coalesce(:schema, current_schema())
    """,
    "postgresql": """
        SELECT DISTINCT relname FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace AS s ON s.oid = relnamespace
        WHERE relkind IN ('r', 'p', 'f', 'v', 'm')  -- plain, partitioned, foreign, view, materialised view
        AND coalesce(nspname = :schema, nspname = ANY (current_schemas(false)))
    """,
}


def _statement_for(connection: sa.Connection, source: Database, request: ReadRequest) -> str:
    """Return the one SQL statement that reads the source, and refuse a query that holds several."""
    if source.table:
        parts = _find_table(connection, source.table, request)
        return "SELECT * FROM " + ".".join(_identifier(connection, part) for part in parts)
    query = source.query or ""
    if connection.engine.name not in NOT_CODE:
        return query
    not_code = re.compile(NOT_CODE[connection.engine.name], re.DOTALL | re.VERBOSE)
    code = not_code.sub(lambda found: " " * len(found.group()), query)  # blanked out, so that positions hold
    first, _, rest = code.partition(";")
    # Some drivers would run every statement, and a COMMIT among them would end the read-only snapshot.
    if rest.replace(";", "").strip():
        raise request.refuse("The query holds more than one statement.", "Give a single SELECT.")
    return query[: len(first)]


def _identifier(connection: sa.Connection, name: str) -> str:
    """Return the name quoted. SQLAlchemy's own quoting doubles a "%", which suits only a statement with parameters."""
    marks = connection.dialect.identifier_preparer
    return marks.initial_quote + name.replace(marks.final_quote, marks.final_quote * 2) + marks.final_quote


def _find_table(connection: sa.Connection, name: str, request: ReadRequest) -> list[str]:
    """Return the parts of a table's full name. It is chosen among those that exist, so `name` is never read as SQL."""
    prefix, _, rest = name.partition(".")
    schemas = []
    if rest and connection.engine.name == "duckdb":
        question = "SELECT schema_name FROM information_schema.schemata WHERE catalog_name = current_database()"
        schemas = _matches(prefix, list(connection.exec_driver_sql(question).scalars()))
    elif rest:
        schemas = _matches(prefix, sa.inspect(connection).get_schema_names())
    schema, wanted = (schemas[0], rest) if len(schemas) == 1 else (None, name)
    there = _tables(connection, schema)
    found = _matches(wanted, there)
    if len(found) != 1:
        remedy = f"It has {quoted(sorted(there)) or 'none'}. Name one in another schema as schema.table."
        raise request.refuse("The database has no such table or view that this account can see.", remedy)
    parts = [schema, found[0]] if schema else [found[0]]
    if connection.engine.name == "duckdb" and schema:  # or schema adam is ambiguous in the file adam.duckdb
        return [connection.exec_driver_sql("SELECT current_database()").scalar_one(), *parts]
    if connection.dialect.requires_name_normalize:  # SQLAlchemy lists Oracle's ADSL as adsl
        return [connection.dialect.denormalize_name(part) for part in parts]
    return parts


def _matches(wanted: str, names: list[str]) -> list[str]:
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if name.casefold() == wanted.casefold()]


def _tables(connection: sa.Connection, schema: str | None) -> list[str]:
    """Return the schema's tables and views of every kind. With no schema, return those that need none to be named."""
    kind = connection.engine.name
    if kind in TABLES:
        return list(connection.scalars(sa.text(TABLES[kind]), {"schema": schema}))
    if kind in ("mysql", "mariadb") and not (schema or connection.dialect.default_schema_name):
        return []  # the URL names no database
    inspector = sa.inspect(connection)
    names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
    if kind == "oracle":
        names += inspector.get_materialized_view_names(schema)
    return names


# --- Running a statement, so that each value arrives as it is stored, whichever driver brings it.

CHUNK = 20_000
AS_WRITTEN = {"no_parameters": True}  # a ":" or "%" in the user's query is not a placeholder

# How drivers describe a column of 4-byte floats, and one of instants, whose day depends on a time zone.
MYSQL_SINGLE, DUCKDB_SINGLE = 4, "FLOAT"
INSTANT = {"postgresql": "1184", "duckdb": "TIMESTAMP WITH TIME ZONE"}


@contextmanager
def _run_query(connection: sa.Connection, statement: str, request: ReadRequest) -> Iterator[RawTable]:
    url, kind = connection.engine.url, connection.engine.name
    singles, zone = list[int](), None
    with translated_errors(url, request.name):
        if kind in ("mysql", "mariadb"):
            statement, singles = _with_all_digits(connection, statement, request)
        if kind in INSTANT:
            zone = connection.exec_driver_sql("SELECT current_setting('TimeZone')").scalar()
        result = connection.exec_driver_sql(statement, execution_options={**AS_WRITTEN, "stream_results": True})
    if not result.returns_rows:
        raise request.refuse("The query gives no table.", "Give a single SELECT.")
    columns = list(result.keys())
    described = result.cursor.description if result.cursor else ()  # the cursor is gone if there were no rows
    types = {at: str(column[1]) for at, column in enumerate(described) if request.reads(columns[at])}
    if kind in ("mysql", "mariadb") and str(MYSQL_SINGLE) in types.values():
        result.close()
        problem = "The server would round its FLOAT columns to six digits, since it cannot be run as a subquery."
        raise request.refuse(problem, "Give a plain SELECT in which no two columns have the same name.")
    if kind == "duckdb":
        singles = [at for at in types if types[at] == DUCKDB_SINGLE]
    notes = [
        f"Column {columns[at].upper()} holds instants, whose days were taken in the time zone {zone}."
        " For another zone, convert it to a date in a query."
        for at in types
        if types[at] == INSTANT.get(kind)
    ]

    def rows() -> Iterator[Row]:
        with translated_errors(url, request.name):
            for part in result.partitions(CHUNK):
                request.work.advance(len(part))
                for cells in map(list, part):
                    for at in singles:  # 7.1 arrives as 7.0999999, which is below a threshold of 7.1
                        cells[at] = None if cells[at] is None else float(str(np.float32(cells[at])))
                    yield cells

    try:
        yield RawTable(columns, rows(), notes=notes)
    finally:
        with suppress(Exception):  # on a broken connection, which must not hide what broke it
            result.close()


def _with_all_digits(connection: sa.Connection, statement: str, request: ReadRequest) -> tuple[str, list[int]]:
    """Return the statement with its FLOAT columns cast to DOUBLE, and their positions.

    MariaDB and MySQL send only six digits of a FLOAT, so that 1234.567 would arrive as 1234.57.
    """
    inner = f"({statement}\n) AS source"
    try:
        with connection.exec_driver_sql(f"SELECT * FROM {inner} LIMIT 0", execution_options=AS_WRITTEN) as empty:
            columns = [(name, column_type) for name, column_type, *_ in empty.cursor.description]
    except sa.exc.DBAPIError as error:
        if is_transient(error, connection.engine.name):
            raise
        return statement, []  # it cannot be a subquery; if it is wrong, running it will say why
    singles, expressions = [], []
    for at, (name, column_type) in enumerate(columns):
        column = _identifier(connection, name)
        if column_type == MYSQL_SINGLE and request.reads(name):
            singles.append(at)
            column = f"{column} + 0e0 AS {column}"
        expressions.append(column)
    return f"SELECT {', '.join(expressions)} FROM {inner}" if singles else statement, singles


# --- Reading all the sources in one snapshot.

MOST_READINGS = 3
_Sources = Mapping[str, Database]  # by role


@dataclass
class DatabaseReading:
    """This holds what one reading found. Tables and origins are by role, such as "bds" or "adsl"."""

    tables: dict[str, Table] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    covered: bool = True  # by one snapshot


def read_database(url: sa.URL, sources: _Sources, requests: Mapping[str, ReadRequest]) -> DatabaseReading:
    """Read the sources. Where no snapshot vouches for a reading, the next one must agree with it."""
    name, previous = f"database ${next(iter(sources.values())).url_env}", None
    for _ in range(MOST_READINGS):
        reading = _read_once(url, name, sources, requests)
        if reading.covered:
            return reading
        # Columns that are not read need not agree, nor a problem's words, since either may hold the time.
        hashes = {
            role: content_hash(table.frame[list(filter(requests[role].reads, table.frame.columns))])
            for role, table in reading.tables.items()
        }
        summary = hashes, {replace(finding, problem="") for finding in reading.findings}
        if summary == previous:
            return reading
        previous = summary
        del reading  # so that two are never in memory
    problem = "the data changed each time they were read, and no snapshot covers them."
    raise ConnectionError(f"{name}: {problem} Run again when nothing is writing to them.")


def _read_once(url: sa.URL, name: str, sources: _Sources, requests: Mapping[str, ReadRequest]) -> DatabaseReading:
    reading, waiting = DatabaseReading(), list(sources)
    while waiting:
        with snapshot(url, name) as connection:
            while waiting:
                role = waiting.pop(0)
                try:
                    reading.tables[role], reading.origins[role] = read_rows(connection, sources[role], requests[role])
                except InputError as error:
                    reading.findings += error.findings
                    break  # the transaction may be spoilt, so the next source gets a new one to show its own faults
            with translated_errors(url, name):
                reading.covered &= snapshot_covers(connection, sources.values())
    return reading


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
        statement = _statement_for(connection, source, request)
    # It has no total, since counting the rows would run the query twice.
    with working(f"Reading {name}") as work, _run_query(connection, statement, replace(request, work=work)) as raw:
        table = build_table(request, raw)
    without_secrets = sa.URL.create(url.drivername, url.username, None, url.host, url.port, url.database)
    return table, Origin(f"{name} in {without_secrets}", content_hash(table.frame))
