"""These functions open a read-only connection, which sees all of a database's tables as they stood at one moment."""

import logging
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from rtbmi.schemas.study import Database
from rtbmi.sources.machine.system import absolute_path_in_a_url
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.database.errors import drivers_error, is_transient, postgresql_state

CONNECT_SECONDS = 30

# SQLAlchemy logs a traceback when it cannot close a connection that was lost, which is reported anyway.
logging.getLogger("sqlalchemy.pool.impl.NullPool.rtbmi").disabled = True


def url_of(source: Database, file: str, folder: Path) -> sa.URL:
    """Return the URL in the source's environment variable. A database file's path is taken from `folder`."""
    text, place = os.environ.get(source.url_env, "").strip(), f"url_env {source.url_env}"
    if not text:
        raise ReadRequest(file).refuse("That environment variable is not set.", "Set it to the database's URL.", place)
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is None or _password_astray(url, text):
        remedy = 'Write it as dialect://user:password@host/database, with "@" in a password or an option as %40.'
        raise ReadRequest(file).refuse("That variable does not hold a valid database URL.", remedy, place)
    if url.get_backend_name() == "postgres":
        return url.set(drivername=url.drivername.replace("postgres", "postgresql", 1))
    # Left to themselves, SQLite and DuckDB make an empty database where there is none.
    if url.get_backend_name() == "sqlite" and "uri" in url.query and (url.database or "").startswith("file:"):
        return url if "mode" in url.query else url.update_query_dict({"mode": "rw"})
    if url.get_backend_name() == "sqlite" or _is_duckdb_file(url):
        path = folder / (url.database or "")
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises if a folder may not be entered)
            remedy = f"Correct the URL: a relative path follows three slashes, and {absolute_path_in_a_url()}."
            raise ReadRequest(file).refuse(f"There is no database at {path}.", remedy, place)
        return url.set(database=str(path))
    return url


def _password_astray(url: sa.URL, text: str) -> bool:
    """Return whether part of a password may have been taken for the host or the database, which messages quote."""
    if url.password:
        holds_options = re.match(r"\d+/.*\?\w+=", url.password)  # host:5432/trial?password=a@b
        return bool(holds_options) or text.count("@") > 1 + (url.username or "").count("@")
    return bool(url.host) and not url.username and "@" in (url.database or "")  # Oracle's user/password@host


def _is_duckdb_file(url: sa.URL) -> bool:
    elsewhere = re.match(r"$|:memory:|\w\w+:", url.database or "")  # in memory, or at a service such as md:
    return url.get_backend_name() == "duckdb" and not elsewhere


def connect(url: sa.URL) -> sa.Connection:
    engine = partial(sa.create_engine, url, poolclass=sa.NullPool, pool_logging_name="rtbmi")
    if _is_duckdb_file(url):
        try:  # opened for writing, it would be locked against every other reader
            return engine(connect_args={"read_only": True}).connect()
        except sa.exc.DBAPIError as error:
            # DuckDB allows a program only one mode, and this one may have the file open for writing already.
            if "different configuration" not in str(error.orig):
                raise
    driver, arguments = url.get_driver_name(), dict[str, float]()
    if driver in ("psycopg", "psycopg2") and "connect_timeout" not in url.query:
        arguments["connect_timeout"] = CONNECT_SECONDS
    if driver == "pg8000" and "timeout" in url.query:
        arguments["timeout"] = float(url.normalized_query["timeout"][-1])  # SQLAlchemy would pass text
    return engine(connect_args=arguments).connect()


# SQLAlchemy has no one way to ask for a consistent, read-only snapshot, so each database has its own.
_MYSQL = [
    # At any other level, WITH CONSISTENT SNAPSHOT is ignored.
    "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
    "SET SESSION sql_select_limit = 18446744073709551615",  # a server's own limit would cut results short in silence
    "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY",
]
BEGIN = {
    "sqlite": ["PRAGMA query_only = ON", "BEGIN"],
    "duckdb": ["ROLLBACK", "BEGIN TRANSACTION READ ONLY"],  # the driver has begun one that can write
    "postgresql": [
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        # Values travel as text, and a server can be set to round numbers or to put the day first.
        "SET LOCAL extra_float_digits = 1",
        "SET LOCAL DateStyle = ISO",
    ],
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "oracle": ["SET TRANSACTION READ ONLY"],
}

# A transaction holds a lock on every table that it has read, through views too. Its snapshot does not cover
# a foreign table, nor one that was made, renamed, truncated or refreshed since: then the table's row in the
# catalogue is absent from the snapshot, or has an xmax, which marks it as replaced.
POSTGRESQL_UNCOVERED = """
    SELECT count(*) FROM pg_catalog.pg_locks AS held
    LEFT JOIN pg_catalog.pg_class AS t ON t.oid = held.relation
    LEFT JOIN pg_catalog.pg_namespace AS s ON s.oid = t.relnamespace
    WHERE held.pid = pg_backend_pid() AND held.locktype = 'relation'
    AND (t.oid IS NULL OR t.relkind = 'f' OR t.xmax::text <> '0' OR s.xmax::text <> '0')
"""
POSTGRESQL_ALREADY_FAILED = "25P02"
# Only InnoDB keeps snapshots. A view has no engine, and may read any table.
MYSQL_UNCOVERED = """
    SELECT table_name FROM information_schema.tables WHERE coalesce(engine, '') <> 'InnoDB'
    AND table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys')
"""


def begin_snapshot(connection: sa.Connection) -> None:
    name = connection.engine.name
    if name in BEGIN:
        for statement in BEGIN[name]:
            connection.exec_driver_sql(statement)
    elif name == "mssql":
        question = "SELECT snapshot_isolation_state FROM sys.databases WHERE name = DB_NAME()"
        has_snapshots = connection.exec_driver_sql(question).scalar() == 1
        connection.rollback()  # a transaction cannot change to SNAPSHOT once it has read something
        # SERIALIZABLE is as consistent, but makes writers wait.
        connection.execution_options(isolation_level="SNAPSHOT" if has_snapshots else "SERIALIZABLE")
    else:
        # It may have no such level, and `snapshot_covers` allows for that.
        with suppress(sa.exc.ArgumentError, NotImplementedError):
            connection.execution_options(isolation_level="SERIALIZABLE")


def snapshot_covers(connection: sa.Connection, sources: Iterable[Database]) -> bool:
    """Return whether the snapshot is known to have held for all that was read in it."""
    try:
        match connection.engine.name:
            case "sqlite":
                return not {"immutable", "nolock"} & set(connection.engine.url.query)
            case "duckdb":
                return True
            case "postgresql":
                return connection.exec_driver_sql(POSTGRESQL_UNCOVERED).scalar() == 0
            case "mysql" | "mariadb":
                text = " ".join(source.table or source.query or "" for source in sources)
                names = connection.exec_driver_sql(MYSQL_UNCOVERED).scalars().all()
                return not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.IGNORECASE) for name in names)
    except sa.exc.DBAPIError as error:
        if is_transient(error, connection.engine.name):
            raise
        # After a source's own error, nothing that was read will be used. Otherwise the account may not ask.
        return postgresql_state(drivers_error(error)) == POSTGRESQL_ALREADY_FAILED
    # A NOLOCK hint in a view undoes SQL Server's snapshot, and Oracle gives the user SYS none.
    return False
