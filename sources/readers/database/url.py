"""From an environment variable to an open connection."""

import logging
import os
import re
from pathlib import Path

import sqlalchemy as sa

from rtbmi.schemas.study import Database
from rtbmi.sources.machine.paths import absolute_path_in_a_url
from rtbmi.sources.read_request import ReadRequest

CONNECT_SECONDS = 30

# SQLAlchemy logs a traceback when it cannot close a connection that was lost, which is reported anyway.
logging.getLogger("sqlalchemy.pool.impl.NullPool.rtbmi").disabled = True


def url_of(source: Database, file: str, folder: Path) -> sa.URL:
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
    if _is_sqlite_uri(url):
        return url if "mode" in url.query else url.update_query_dict({"mode": "rw"})
    if url.get_backend_name() == "sqlite" or _is_duckdb_file(url):
        path = folder / (url.database or "")
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises if a folder may not be entered)
            remedy = f"Correct the URL: a relative path follows three slashes, and {absolute_path_in_a_url()}."
            raise ReadRequest(file).refuse(f"There is no database at {path}.", remedy, place)
        return url.set(database=str(path))
    return url


def _password_astray(url: sa.URL, text: str) -> bool:
    """Whether part of a password may have been taken for the host or the database, which messages quote."""
    if url.password:
        holds_options = re.match(r"\d+/.*\?\w+=", url.password)  # host:5432/trial?password=a@b
        return bool(holds_options) or text.count("@") > 1 + (url.username or "").count("@")
    return bool(url.host) and not url.username and "@" in (url.database or "")  # Oracle's user/password@host


def _is_sqlite_uri(url: sa.URL) -> bool:
    return url.get_backend_name() == "sqlite" and "uri" in url.query and (url.database or "").startswith("file:")


def _is_duckdb_file(url: sa.URL) -> bool:
    elsewhere = re.match(r"$|:memory:|\w\w+:", url.database or "")  # in memory, or at a service such as md:
    return url.get_backend_name() == "duckdb" and not elsewhere


def connect(url: sa.URL) -> sa.Connection:
    if _is_duckdb_file(url):
        return _connect_to_duckdb(url)
    driver = url.get_driver_name()
    if driver in ("psycopg", "psycopg2") and "connect_timeout" not in url.query:
        return _connect(url, connect_timeout=CONNECT_SECONDS)
    if driver == "pg8000" and "timeout" in url.query:
        return _connect(url, timeout=float(url.normalized_query["timeout"][-1]))  # SQLAlchemy would pass text
    return _connect(url)


def _connect_to_duckdb(url: sa.URL) -> sa.Connection:
    """Opened for writing, the file would be locked against every other reader."""
    try:
        return _connect(url, read_only=True)
    except sa.exc.DBAPIError as error:
        if "different configuration" not in str(error.orig):
            raise
    return _connect(url)  # this program has it open for writing already, and DuckDB allows it only one mode


def _connect(url: sa.URL, **arguments: object) -> sa.Connection:
    return sa.create_engine(url, poolclass=sa.NullPool, pool_logging_name="rtbmi", connect_args=arguments).connect()
