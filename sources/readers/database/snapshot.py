"""One view of all tables, and no writing. SQLAlchemy leaves it to each database how to ask for that."""

import re
from collections.abc import Iterable
from contextlib import suppress

import sqlalchemy as sa

from rtbmi.schemas.study import Database
from rtbmi.sources.readers.database.retry import drivers_error, is_transient, postgresql_state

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
        connection.execution_options(isolation_level=_sql_server_level(connection))
    else:
        # It may have no such level, and `snapshot_covers` allows for that.
        with suppress(sa.exc.ArgumentError, NotImplementedError):
            connection.execution_options(isolation_level="SERIALIZABLE")


def _sql_server_level(connection: sa.Connection) -> str:
    """SNAPSHOT is off unless it was enabled. SERIALIZABLE is as consistent, but makes writers wait."""
    question = "SELECT snapshot_isolation_state FROM sys.databases WHERE name = DB_NAME()"
    enabled = connection.exec_driver_sql(question).scalar() == 1
    connection.rollback()  # a transaction cannot change to SNAPSHOT once it has read something
    return "SNAPSHOT" if enabled else "SERIALIZABLE"


def snapshot_covers(connection: sa.Connection, sources: Iterable[Database]) -> bool:
    """Whether the snapshot is known to have held for all that was read in it."""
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
