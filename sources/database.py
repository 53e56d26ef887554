"""Tables and queries, read in one read-only snapshot. No message from here holds a password."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, quote_plus

import sqlalchemy as sa

from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Database
from rtbmi.sources.contents import Contents, Request
from rtbmi.sources.files import Origin
from rtbmi.sources.gather import gather
from rtbmi.sources.table import Table, content_hash

CHUNK = 20_000
SECRET = re.compile("pass|pwd|secret|token|key|odbc", re.IGNORECASE)

# SQLAlchemy leaves it to each database how to say "one view of all tables, and no writing".
BEGIN = {
    "sqlite": ["PRAGMA query_only = ON", "BEGIN"],
    "postgresql": ["SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"],
    "mysql": ["START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY"],
    "mariadb": ["START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY"],
    "oracle": ["SET TRANSACTION READ ONLY"],
    "mssql": ["SET TRANSACTION ISOLATION LEVEL SNAPSHOT"],
}


def url_of(source: Database, file: str, folder: Path) -> sa.URL:
    text, place = os.environ.get(source.url_env), f"url_env {source.url_env}"
    if not text:
        raise Request(file).refuse("That environment variable is not set.", "Set it to the database's URL.", place)
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    # After an unescaped "@", the rest of a password is taken for the host or database, which errors quote.
    if url is None or (url.password and text.count("@") > 1 + (url.username or "").count("@")):
        remedy = 'Write it as dialect://user:password@host/database, with "@" in a password as %40.'
        raise Request(file).refuse("That variable does not hold a valid database URL.", remedy, place)
    if url.drivername == "postgres":
        return url.set(drivername="postgresql")
    if url.get_backend_name() == "sqlite" and "uri" not in url.query:
        path = folder / (url.database or "")
        if not path.is_file():  # or SQLite would make an empty one
            raise Request(file).refuse(f"There is no database at {path}.", "Correct the URL.", place)
        return url.set(database=str(path))
    return url


@contextmanager
def snapshot(url: sa.URL, variable: str) -> Iterator[sa.Connection]:
    with _without_secrets(url, f"database ${variable}"):
        impatient = url.get_backend_name() == "postgresql" and "connect_timeout" not in url.query
        engine = sa.create_engine(url, poolclass=sa.NullPool, connect_args={"connect_timeout": 30} if impatient else {})
        connection = engine.connect()
    try:
        with _without_secrets(url, f"database ${variable}"):
            if engine.name not in BEGIN:
                connection.execution_options(isolation_level="SERIALIZABLE")
            for statement in BEGIN.get(engine.name, []):
                connection.exec_driver_sql(statement)
        yield connection
    finally:
        connection.invalidate()  # closes it without a commit, even if the server has gone
        connection.close()


def read_rows(connection: sa.Connection, source: Database, request: Request) -> tuple[Table, Origin]:
    name, url = source.table or f"{request.name} query", connection.engine.url
    with _without_secrets(url, name):
        # As written: a ":" or "%" in the user's query is not a placeholder.
        options = {"stream_results": True, "no_parameters": True}
        if source.query:
            result = connection.exec_driver_sql(source.query, execution_options=options)
        else:
            everything = sa.select(sa.text("*")).select_from(_find_table(connection, name))
            result = connection.execute(everything, execution_options={"stream_results": True})
        with result:
            rows = (tuple(row) for part in result.partitions(CHUNK) for row in part)
            table = gather(replace(request, name=name), Contents(list(result.keys()), rows))
    where = sa.URL.create(url.drivername, url.username, None, url.host, url.port, url.database)
    return table, Origin(f"{name} in {where}", content_hash(table.frame))


def _find_table(connection: sa.Connection, name: str) -> sa.TableClause:
    """Among the tables and views that exist, so that the name is never read as SQL."""
    inspector = sa.inspect(connection)
    prefix, _, rest = name.partition(".")
    schema = next((s for s in inspector.get_schema_names() if rest and s.casefold() == prefix.casefold()), None)
    there = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
    if connection.engine.name in ("postgresql", "oracle"):
        there += inspector.get_materialized_view_names(schema)
    wanted = rest if schema else name
    found = [t for t in there if t == wanted] or [t for t in there if t.casefold() == wanted.casefold()]
    if len(found) != 1:
        raise Request(name).refuse("The database has no such table or view.", f"It has {quoted(there) or 'none'}.")
    return sa.table(found[0], schema=schema)


@contextmanager
def _without_secrets(url: sa.URL, name: str) -> Iterator[None]:
    """Turn a database's error into a ConnectionError, which is retried, or an InputError, which is not."""
    try:
        yield
    except ImportError as error:
        remedy = "Install it; for PostgreSQL, pip install 'rtbmi[postgres]'."
        raise Request(name).refuse(f"The database driver {error.name} is not installed.", remedy) from None
    except sa.exc.SQLAlchemyError as error:
        message = " ".join(str(getattr(error, "orig", error)).split())
        # Options can hold credentials too: password=, or a whole ODBC string.
        options = (v for key, values in url.normalized_query.items() for v in values if SECRET.search(key))
        for secret in filter(None, (url.password, *options)):
            for spelling in (secret, quote(secret, safe=""), quote_plus(secret)):
                message = message.replace(spelling, "***")
        if _can_pass(error, url):
            raise ConnectionError(f"{name}: the database is not available: {message}") from None
        raise Request(name).refuse(
            f"The database refused: {message}.", "Check the URL, the rights and the query."
        ) from None


def _can_pass(error: sa.exc.SQLAlchemyError, url: sa.URL) -> bool:
    cause = str(getattr(error, "orig", "")).lower()
    if url.get_backend_name() == "sqlite":  # which calls even a syntax error operational
        return "locked" in cause or "disk i/o" in cause
    lasting = any(words in cause for words in ("authentication failed", "no password", "does not exist", "denied"))
    return isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError) and not lasting
