"""SQL Server, Oracle and others, of which no server is at hand: these show what rtbmi does, not how they answer."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

import rtbmi
from rtbmi.schemas.study import Database
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.database.errors import translated_errors
from rtbmi.sources.readers.database.read import read_database


def read_under_the_name(name, levels, folder, monkeypatch, snapshot_state=0):
    """Read from SQLite, which has only these isolation `levels`. Gives the levels set and the readings, in order."""
    events = []
    with closing(sqlite3.connect(folder / "trial.db")) as connection:
        connection.executescript("CREATE TABLE adsl AS SELECT 'S1' AS usubjid")

    class StandIn(SQLiteDialect_pysqlite):
        supports_statement_cache = False

        def on_connect(self):
            def prepare(connection):
                connection.create_function("DB_NAME", 0, lambda: "trial")
                connection.create_function("noted", 0, lambda: events.append("read"))
                connection.executescript(
                    "ATTACH ':memory:' AS sys; CREATE TABLE sys.databases AS"
                    f" SELECT 'trial' AS name, {snapshot_state} AS snapshot_isolation_state"
                )

            return prepare

        def get_isolation_level_values(self, connection):
            return levels

        def set_isolation_level(self, connection, level):
            events.append(level)

    StandIn.name = name
    monkeypatch.setitem(sa.dialects.registry.impls, "standin", lambda: StandIn)
    sources = {"adsl": Database(url_env="DB", query="SELECT *, noted() FROM adsl")}
    reading = read_database(sa.make_url(f"standin:///{folder}/trial.db"), sources, {"adsl": ReadRequest("adsl")})
    assert reading.tables["adsl"].rows_read == 1
    return events


@pytest.mark.parametrize(("state", "level"), [(0, "SERIALIZABLE"), (1, "SNAPSHOT"), (3, "SERIALIZABLE")])
def test_sql_server_is_asked_for_snapshot_only_where_that_is_enabled(state, level, tmp_path, monkeypatch):
    events = read_under_the_name("mssql", ["SERIALIZABLE", "SNAPSHOT"], tmp_path, monkeypatch, state)
    assert events == [level, "read", level, "read"]


def test_a_database_without_serializable_is_read_twice(tmp_path, monkeypatch):
    assert read_under_the_name("other", ["READ COMMITTED"], tmp_path, monkeypatch) == ["read", "read"]


@pytest.mark.parametrize(
    ("backend", "arguments", "raised"),
    [
        ("mssql", ("28000", "[28000] Login failed for user 'trial'. (18456) (SQLDriverConnect)"), rtbmi.InputError),
        ("mssql", ("01000", "[01000] Can't open lib 'ODBC Driver 18' : file not found (0)"), rtbmi.InputError),
        ("mssql", ("08001", "[08001] SSL Provider: certificate verify failed"), rtbmi.InputError),
        ("mssql", ((18456, b"Login failed. DB-Lib error message 20002"),), rtbmi.InputError),
        ("mssql", ("HYT00", "[HYT00] Login timeout expired (0) (SQLDriverConnect)"), ConnectionError),
        ("mssql", ("HY000", "[HY000] Database 'trial' is not currently available. (40613)"), ConnectionError),
        ("mssql", ((20009, b"Unable to connect: TDS server is unavailable or does not exist"),), ConnectionError),
        ("oracle", ("ORA-01017: invalid username/password; logon denied",), rtbmi.InputError),
        ("oracle", ("ORA-28000: the account is locked",), rtbmi.InputError),
        ("oracle", ("DPY-6005: cannot connect to database",), ConnectionError),
        ("oracle", ("ORA-01555: snapshot too old",), ConnectionError),
        ("postgresql", ("connection to server at x failed: FATAL: no pg_hba.conf entry for host",), rtbmi.InputError),
        ("postgresql", ("connection to server at x failed: FATAL: Passwort-Authentifizierung",), rtbmi.InputError),
        ("postgresql", ("connection to server at x failed: FATAL: the database system is starting",), ConnectionError),
        ("other", ("Incorrect user name or password",), rtbmi.InputError),
        ("other", ("Connection refused",), ConnectionError),
    ],
)
def test_only_an_error_that_can_pass_is_retried(backend, arguments, raised):
    with pytest.raises(raised), translated_errors(sa.URL.create(backend), "database"):
        raise sa.exc.OperationalError("", (), Exception(*arguments))


@pytest.mark.parametrize("password", ["hunter  2", "hunter\\2", "hunter;2"])
def test_a_password_that_a_driver_repeats_is_hidden(password):
    in_odbc = sa.URL.create("mssql", query={"odbc_connect": f"UID=trial;PWD={{{password}}};"})
    for url in (sa.URL.create("mssql", "trial", password), in_odbc):
        for arguments in [(f"cannot use {password}",), ("28000", f"cannot use {password}")]:
            with pytest.raises(rtbmi.InputError, match=r"cannot use \*\*\*"), translated_errors(url, "database"):
                raise sa.exc.OperationalError("", (), Exception(*arguments))
