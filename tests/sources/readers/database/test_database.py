"""Real databases: SQLite and DuckDB files, and PostgreSQL and MariaDB servers."""

import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import traceback
from contextlib import closing, contextmanager
from datetime import date, timedelta
from pathlib import Path

import httpx
import pandas as pd
import pytest
import sqlalchemy as sa

import rtbmi
from cli import manifest
from mariadb_server import MariaDB, find_server
from postgres import PASSWORD, Postgres, find_programs
from rtbmi import flows
from rtbmi.commands import audit
from rtbmi.sources.extract import read_data
from rtbmi.sources.readers.database import read as database
from rtbmi.sources.settings.study_file import load_study
from trials import RUBIN, bds_trial, study, wide_trial, write_study

pytestmark = pytest.mark.slow

ADSL = wide_trial()[["USUBJID", "TRT01P"]]
DATA = {"bds": {"url_env": "TRIAL_DB", "table": "ADLB"}, "adsl": {"url_env": "TRIAL_DB", "table": "adsl"}}
POSTGRES = ["psycopg", "pg8000"]
SERVERS = [*POSTGRES, "mariadb"]


def only(*kinds):
    return pytest.mark.parametrize("engine", kinds, indirect=True)


@contextmanager
def running(kind, installed):
    if not installed and not os.environ.get("CI"):
        pytest.skip(f"{kind.__name__} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        server = kind(Path(folder))
        server.start()
        yield server
        server.stop()


@pytest.fixture(scope="module")
def postgres():
    with running(Postgres, find_programs()) as server:
        yield server


@pytest.fixture(scope="module")
def mariadb():
    with running(MariaDB, find_server()) as server:
        yield server


def use(url):
    os.environ["TRIAL_DB"] = url.render_as_string(hide_password=False)


def execute(engine, *statements):
    with engine.begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement, execution_options={"no_parameters": True})


def create(engine, name, frame, **types):
    def literal(cell):
        return "NULL" if pd.isna(cell) else f"'{cell}'"

    usual = {column: "DOUBLE PRECISION" if frame[column].dtype == float else "VARCHAR(20)" for column in frame}
    columns = ", ".join(f"{column} {kind}" for column, kind in (usual | types).items())
    rows = ", ".join(f"({', '.join(map(literal, row))})" for row in frame.itertuples(index=False))
    execute(
        engine, f"DROP TABLE IF EXISTS {name}", f"CREATE TABLE {name} ({columns})", f"INSERT INTO {name} VALUES {rows}"
    )


@pytest.fixture(params=["sqlite", "duckdb", *SERVERS])
def engine(request, tmp_path, monkeypatch):
    """Of a database that holds only adlb and adsl, and that TRIAL_DB names."""
    if request.param in POSTGRES:
        port = request.getfixturevalue("postgres").port
        url = sa.URL.create(f"postgresql+{request.param}", "trial", PASSWORD, "127.0.0.1", port, "postgres")
        setup = ["DROP SCHEMA IF EXISTS public, adam CASCADE", "CREATE SCHEMA public"]
    elif request.param == "mariadb":
        port = request.getfixturevalue("mariadb").port
        url = sa.URL.create("mysql+pymysql", "trial", PASSWORD, "127.0.0.1", port, "trial")
        setup = ["DROP SCHEMA IF EXISTS adam", "CREATE OR REPLACE SCHEMA trial"]
    else:
        url = sa.make_url(f"{request.param}:///{tmp_path}/adam.db")
        setup = ["PRAGMA journal_mode = WAL"] if request.param == "sqlite" else []  # or a writer would simply wait
    monkeypatch.setenv("TRIAL_DB", url.render_as_string(hide_password=False))
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    execute(engine, *setup)
    create(engine, "adlb", bds_trial())
    create(engine, "adsl", ADSL)
    return engine


def study_of(bds=None, adsl=None, form=None, **keys):
    own = {role: {"url_env": "TRIAL_DB", **source} for role, source in (("bds", bds), ("adsl", adsl)) if source}
    return {**study(**RUBIN, **keys), "data": {**DATA, **own, **(form or {})}}


def analyse(**bds):
    return rtbmi.analyze(study_of(bds)).table


def read(*sources, **keys):
    return read_data(load_study(study_of(*sources, **keys))).tables


def refusal(*sources):
    """The findings of an error that is not retried, and whose traceback holds no password."""
    with pytest.raises(rtbmi.InputError) as caught:
        read(*sources)
    shown = "".join(traceback.format_exception(caught.value))
    assert "hunter2" not in shown
    assert "s3cr" not in shown
    return caught.value.findings


def after_reading_bds(monkeypatch, action, times=1):
    """Someone else acts between the two tables. Gives the list of readings, which grows."""
    real, readings = database.read_rows, []

    def read_rows(connection, source, request):
        rows = real(connection, source, request)
        if request.name == "bds":
            readings.append(rows)
            if len(readings) <= times:
                action()
        return rows

    monkeypatch.setattr(database, "read_rows", read_rows)
    return readings


def test_a_table_and_a_query_give_the_frames_result(engine):
    expected = rtbmi.analyze(study(**RUBIN), bds=bds_trial(), adsl=ADSL).table
    pd.testing.assert_frame_equal(analyse(), expected, rtol=0, atol=0)
    query = "SELECT * FROM adlb WHERE avisit LIKE 'Week%' AND site <> ':x;' /* ; */ ORDER BY aval;"
    pd.testing.assert_frame_equal(analyse(query=query), expected, rtol=0, atol=0)


@only("duckdb", *SERVERS)
def test_decimals_floats_and_dates_give_the_files_result(engine, tmp_path):
    bds, adsl = bds_trial(), ADSL.copy()
    bds["AVAL"] = (bds["AVAL"] * 50.1).round(3)  # seven digits, which a 4-byte float just holds
    bds["BASE"] = (bds["BASE"] / 3).round(3)
    bds["AGE"] /= 7
    bds["ADT"] = [date(2024, 3, 1) + timedelta(weeks=int(visit[-1])) for visit in bds["AVISIT"]]
    stopped = adsl.index % 5 == 0
    adsl["DCTREAS"] = pd.Series("ADVERSE EVENT", adsl.index).where(stopped)
    adsl["TRTEDT"] = ["2024-03-10 23:30:00" if early else "2024-04-02 00:00:00" for early in stopped]
    create(engine, "adlb", bds, AVAL="FLOAT4", BASE="DECIMAL(8, 3)", ADT="DATE")
    create(engine, "adsl", adsl, TRTEDT="TIMESTAMP")
    bds.to_csv(tmp_path / "adlb.csv", index=False)
    adsl.to_csv(tmp_path / "adsl.csv", index=False)

    keys = {"covariates": ["AGE"], "events": {"reason": "DCTREAS", "date": "TRTEDT"}}
    files = {"bds": str(tmp_path / "adlb.csv"), "adsl": str(tmp_path / "adsl.csv")}
    expected = rtbmi.analyze({**study(**RUBIN, **keys), "data": files}).table
    # A decimal comma is a setting for text, and must not make 7125 of a DECIMAL's 7.125.
    for source, form in [(None, None), ({"query": "SELECT * FROM adlb; -- all"}, {"decimal": ","})]:
        found = rtbmi.analyze(study_of(source, form=form, **keys)).table
        pd.testing.assert_frame_equal(found, expected, rtol=0, atol=0)


@only(*POSTGRES)
def test_an_accounts_settings_change_no_value_and_its_time_zone_is_told(engine):
    settings = ["extra_float_digits = -3", "DateStyle = 'SQL, DMY'", "TimeZone = 'Asia/Tokyo'"]
    execute(engine, *(f"ALTER ROLE trial SET {setting}" for setting in settings))
    query = "SELECT 'S1' AS usubjid, 1 / 3::float8 AS aval, timestamptz '2024-03-01 20:00Z' AS adt, now() AS loaded"
    try:
        bds = read({"query": query}, events={"reason": "DCTREAS", "date": "TRTEDT"}).bds
    finally:
        execute(engine, "ALTER ROLE trial RESET ALL")
    assert bds.numbers(bds.cells("AVAL")).tolist() == [1 / 3]
    assert bds.days(bds.cells("ADT")).tolist() == [(date(2024, 3, 2) - date(1960, 1, 1)).days]
    (note,) = bds.notes
    assert "ADT" in note
    assert "Asia/Tokyo" in note


@only("mariadb")
def test_a_float_that_would_lose_digits_is_refused(engine):
    query = "SELECT usubjid, CAST(1234.567 AS FLOAT) AS aval, site{} FROM adlb"
    assert "six digits" in refusal({"query": query.format(", site")})[0].problem
    assert set(read({"query": query.format("")}).bds.frame["AVAL"]) == {1234.567}


@only("mariadb")
def test_a_servers_limit_on_rows_cuts_nothing_short(engine):
    execute(engine, "SET GLOBAL sql_select_limit = 100")
    try:
        assert read().bds.rows_read == 240
    finally:
        execute(engine, "SET GLOBAL sql_select_limit = DEFAULT")


def test_both_tables_come_from_one_snapshot(engine, monkeypatch):
    readings = after_reading_bds(monkeypatch, lambda: execute(engine, "DELETE FROM adsl"))
    # DuckDB lets another write meanwhile only in this process, and only if it opened the file first.
    with engine.connect():
        assert read().adsl.rows_read == 80
    assert len(readings) == 1
    with pytest.raises(rtbmi.InputError, match="no rows"):
        read()


FOREIGN_SERVER = "CREATE EXTENSION postgres_fdw; CREATE SERVER other FOREIGN DATA WRAPPER postgres_fdw OPTIONS ({})"


def add_foreign_table(engine):
    """`subjects`, which reads adsl through a connection of its own."""
    execute(
        engine,
        FOREIGN_SERVER.format(f"host '127.0.0.1', port '{engine.url.port}', dbname 'postgres'"),
        f"CREATE USER MAPPING FOR trial SERVER other OPTIONS (user 'trial', password '{PASSWORD}')",
        "CREATE FOREIGN TABLE subjects (usubjid text, trt01p text) SERVER other OPTIONS (table_name 'adsl')",
    )


COPY = "CREATE TABLE subjects AS SELECT * FROM adsl"
MYISAM = "CREATE TABLE subjects ENGINE = MyISAM AS SELECT * FROM adsl"
SHORTEN = "DELETE FROM subjects WHERE usubjid = 'S0000'"


@pytest.mark.parametrize(
    ("engine", "before", "meanwhile"),
    [
        ("mariadb", [MYISAM], [SHORTEN]),
        ("mariadb", ["ALTER TABLE adsl ENGINE = Aria", "CREATE VIEW subjects AS SELECT * FROM adsl"], []),
        ("psycopg", None, []),
        ("psycopg", ["CREATE MATERIALIZED VIEW subjects AS TABLE adsl"], ["REFRESH MATERIALIZED VIEW subjects"]),
        ("psycopg", [COPY], ["TRUNCATE subjects", "INSERT INTO subjects TABLE adsl"]),
        ("pg8000", [COPY], ["DROP TABLE subjects", COPY]),
        (
            "pg8000",
            [COPY, "CREATE TABLE staged AS TABLE adsl OFFSET 1"],
            ["DROP TABLE subjects", "ALTER TABLE staged RENAME TO subjects"],
        ),
    ],
    ids=["MyISAM", "a view of Aria", "foreign", "refreshed", "truncated", "made again", "swapped"],
    indirect=["engine"],
)
def test_a_write_that_no_snapshot_hides_is_seen_in_both_tables(engine, before, meanwhile, monkeypatch):
    if before:
        execute(engine, *before)
    else:
        add_foreign_table(engine)
    withdraw = [f"DELETE FROM {table} WHERE usubjid = 'S0000'" for table in ("adlb", "adsl")]
    after_reading_bds(monkeypatch, lambda: execute(engine, *withdraw, *meanwhile))
    tables = read(None, {"table": "subjects"})
    assert (tables.bds.rows_read, tables.adsl.rows_read) == (237, 79)


@only("mariadb")
def test_without_a_snapshot_the_columns_that_are_used_must_keep_still(engine, monkeypatch):
    execute(engine, MYISAM)
    subjects = {"query": "SELECT *, uuid() AS unused FROM subjects"}
    assert read(None, subjects).adsl.rows_read == 80
    after_reading_bds(monkeypatch, lambda: execute(engine, "DELETE FROM subjects LIMIT 1"), times=3)
    with pytest.raises(ConnectionError, match="changed each time"):
        read(None, subjects)


@only(*POSTGRES)
def test_every_kind_of_postgresql_table_is_found(engine):
    add_foreign_table(engine)
    execute(
        engine,
        "CREATE SCHEMA adam",
        "CREATE FOREIGN TABLE adam.far (usubjid text) SERVER other OPTIONS (schema_name 'public', table_name 'adsl')",
        "CREATE MATERIALIZED VIEW adam.kept AS TABLE adsl",
        "CREATE TABLE parted (LIKE adsl) PARTITION BY LIST (trt01p)",
        "CREATE TABLE part PARTITION OF parted DEFAULT",
        "INSERT INTO parted TABLE adsl",
    )
    for name in ("SUBJECTS", "adam.far", "adam.kept", "parted"):
        assert read(None, {"table": name}).adsl.rows_read == 80


@only("duckdb", *SERVERS)
def test_views_schemas_and_odd_names(engine):
    mark = engine.dialect.identifier_preparer.initial_quote
    schema = "adam.adam" if engine.name == "duckdb" else "adam"  # the file is called adam too
    view = f"CREATE VIEW {schema}.{mark}Top 10%{mark} AS SELECT * FROM adsl LIMIT 8"
    execute(engine, "CREATE SCHEMA adam", view)
    assert read(None, {"table": "ADAM.top 10%"}).adsl.rows_read == 8
    (finding,) = refusal(None, {"table": "Top 10%"})
    assert '"adlb", "adsl".' in finding.remedy


def test_nothing_is_ever_written(engine):
    for source in [
        {"query": "DELETE FROM adlb RETURNING *"},
        {"query": "SELECT 1; COMMIT; DELETE FROM adlb; COMMIT"},
        {"query": "DROP TABLE adlb"},
        {"query": "COMMIT"},
        {"table": 'adlb"; DELETE FROM adlb; --'},
    ]:
        assert len(refusal(source)) == 1
        assert read().bds.rows_read == 240


def test_each_bad_source_has_its_own_error_and_no_other(engine):
    for query in ("SELECT locked FROM adlb", "SELEC 1", "SELECT * FROM adlb WHERE 1 = 0"):
        assert [finding.file for finding in refusal({"query": query})] == ["bds query"]
    first, second = refusal({"query": "SELECT nonsense"}, {"query": "SELECT rubbish"})
    assert "nonsense" in first.problem
    assert "rubbish" in second.problem


@only(*SERVERS)
def test_a_refused_login_is_not_retried(engine):
    url = engine.url
    for wrong in [
        url.set(password="hunter2"),
        url.set(password="hunter2€"),
        url.set(username="nobody"),
        url.set(database="absent"),
        url._replace(password=None),
    ]:
        use(wrong)
        (finding,) = refusal()
        assert finding.file == "database $TRIAL_DB"
        assert "user, password and database" in finding.remedy
        assert "€" not in str(finding)


@only(*SERVERS)
def test_a_missing_right_is_not_retried(engine):
    if engine.name == "mysql":
        account = "reader@'127.0.0.1'"
        execute(engine, f"CREATE OR REPLACE USER {account} IDENTIFIED BY 'hunter2'")
    else:
        account = "reader"
        execute(engine, "DROP ROLE IF EXISTS reader", "CREATE USER reader PASSWORD 'hunter2'")
        execute(engine, "GRANT USAGE ON SCHEMA public TO reader")
    execute(engine, f"GRANT SELECT ON adsl TO {account}")
    use(engine.url.set(username="reader", password="hunter2"))
    (finding,) = refusal({"query": "SELECT * FROM adlb"})
    assert "denied" in finding.problem
    execute(engine, f"GRANT SELECT ON adlb TO {account}")
    assert read().bds.rows_read == 240


@only("duckdb", *SERVERS)
def test_an_unknown_option_is_named(engine):
    use(engine.url.update_query_dict({"colour": "hunter2"}))
    (finding,) = refusal()
    assert 'does not accept the URL\'s option "colour"' in finding.problem


@pytest.fixture
def closed_port():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield unheard.getsockname()[1]


@only("psycopg")
def test_what_postgresql_will_refuse_again_is_not_retried(engine, closed_port):
    use(engine.url.update_query_dict({"sslmode": "require"}))
    assert "does not support SSL" in refusal()[0].problem
    addresses = {"host": [f"127.0.0.1:{port}" for port in (closed_port, engine.url.port)]}
    use(sa.URL.create("postgresql", "trial", "hunter2", database="postgres", query=addresses))
    assert "authentication failed" in refusal()[0].problem


@only("pg8000")
def test_pg8000_takes_a_timeout(engine):
    use(engine.url.update_query_dict({"timeout": "60"}))
    assert read().bds.rows_read == 240


@only(*SERVERS)
def test_an_absent_server_and_a_lost_connection_are_retried(engine, closed_port, monkeypatch):
    use(engine.url.set(port=closed_port))
    with pytest.raises(ConnectionError, match="not available"):
        read()
    use(engine.url)
    end = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE state = 'idle in transaction'"
    if engine.name == "mysql":
        others = "SELECT max(id) FROM information_schema.processlist WHERE id <> connection_id()"
        end = f"BEGIN NOT ATOMIC DECLARE reader INT DEFAULT ({others}); KILL reader; END"
    after_reading_bds(monkeypatch, lambda: execute(engine, end))
    with pytest.raises(ConnectionError, match="not available"):
        read()


@only(*SERVERS)
def test_too_many_connections_are_retried(engine):
    if engine.name == "mysql":
        execute(engine, "GRANT SELECT ON trial.* TO busy@'127.0.0.1' IDENTIFIED BY 'x' WITH MAX_USER_CONNECTIONS 1")
    else:
        execute(engine, "DROP ROLE IF EXISTS busy", "CREATE USER busy PASSWORD 'x' CONNECTION LIMIT 1")
    url = engine.url.set(username="busy", password="x")
    use(url)
    with sa.create_engine(url, poolclass=sa.NullPool).connect(), pytest.raises(ConnectionError, match="connections"):
        read()


@only("sqlite")
def test_a_locked_sqlite_file_is_retried(engine):
    use(engine.url.update_query_dict({"timeout": "0"}))
    with closing(sqlite3.connect(engine.url.database)) as writer:
        writer.executescript("PRAGMA journal_mode = DELETE; BEGIN EXCLUSIVE")
        with pytest.raises(ConnectionError, match="locked"):
            read()


@only("duckdb")
def test_duckdb_is_shared_with_a_reader_and_waits_for_a_writer(engine):
    @contextmanager
    def another_process(read_only):
        program = (
            f"import duckdb, sys; c = duckdb.connect(sys.argv[1], {read_only}); print(flush=True); sys.stdin.read()"
        )
        command = [sys.executable, "-c", program, engine.url.database]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline()
            yield

    with another_process(read_only=True):
        assert read().bds.rows_read == 240
    with another_process(read_only=False), pytest.raises(ConnectionError, match=r"lock|Cannot open"):
        read()


@only("sqlite", "duckdb")
def test_a_file_that_is_damaged_or_absent_is_not_retried(engine):
    path = Path(engine.url.database)
    whole = path.read_bytes()
    for damaged in (b"USUBJID,AVAL\n" * 2000, whole[: len(whole) // 2]):
        path.write_bytes(damaged)
        assert "restore the file" in refusal()[0].remedy
    path.unlink()
    assert "no database at" in refusal()[0].problem
    assert not path.exists()


@only("sqlite", "duckdb")
def test_a_relative_path_starts_at_the_study_file(engine, tmp_path):
    use(engine.url.set(database="adam.db"))
    assert read_data(load_study(write_study(tmp_path, top={"data": DATA}))).tables.bds.rows_read == 240


def test_errors_never_quote_the_password(postgres, monkeypatch, tmp_path):
    address = f"127.0.0.1:{postgres.port}/postgres"
    for url, why in [
        (f"postgresql://trial:hunter2@{address}", "authentication failed"),
        (f"postgresql://trial@{address}?password=hunter2", "authentication failed"),
        (f"postgresql://trial:a@hunter2@{address}", "%40"),
        ("postgresql://trial:hunter2", "valid database URL"),
        (f"postgresql://trial@{address}?password=a@hunter2", "%40"),
        ("oracle+oracledb://trial/hunter2@127.0.0.1", "valid database URL"),
        (f"postgresql+asyncpg://trial:hunter2@{address}", "Begin the URL with postgresql://"),
        (f"mysql+cymysql://trial:hunter2@{address}", r"rtbmi\[mariadb\].*mysql\+pymysql://"),
        (f"sqlite:///file:{tmp_path}/absent.db?uri=true", "unable to open"),
        (f"nosuch://trial:hunter2@{address}", "nosuch"),
        (f"sqlite:///{tmp_path}/absent.db", "no database at"),
        ("", "not set"),
    ]:
        monkeypatch.setenv("TRIAL_DB", url)
        with pytest.raises(rtbmi.InputError, match=why) as caught:
            analyse()
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


@only("psycopg")
def test_a_server_that_goes_down_and_comes_back(postgres, engine, home, no_pdf, server, tmp_path, monkeypatch):
    tries, real = [], database.read_rows
    real_snapshot = database.snapshot

    def goes_down_while_reading(*arguments):
        if len(tries) == 1:
            postgres.stop()
        return real(*arguments)

    def comes_back_for_the_third_try(*arguments):
        tries.append(1)
        if len(tries) == 3:
            postgres.start()
        return real_snapshot(*arguments)

    monkeypatch.setattr(database, "read_rows", goes_down_while_reading)
    monkeypatch.setattr(database, "snapshot", comes_back_for_the_third_try)
    path = write_study(tmp_path, top={"data": DATA})
    folder = flows.refresh_study(path, tmp_path / "out")
    assert len(tries) == 3
    assert flows.refresh_study(path, tmp_path / "out") == folder
    assert audit.reproduce(folder)
    source = manifest(folder)["inputs"]["bds"]["source"]
    assert source == f"ADLB in postgresql+psycopg://trial@127.0.0.1:{postgres.port}/postgres"

    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    sent = [
        httpx.post(f"{server['PREFECT_API_URL']}/{kind}/filter", auth=auth).content for kind in ("flow_runs", "logs")
    ]
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(b"s3cr" in content for content in sent + written)
