import os
import tempfile
import traceback
from pathlib import Path

import httpx
import pandas as pd
import pytest
import sqlalchemy as sa

import rtbmi
from cli import manifest
from postgres import PASSWORD, Postgres, find_programs
from rtbmi import flows, inspection
from rtbmi.sources import database
from trials import RUBIN, bds_trial, study, wide_trial, write_study

ADSL = wide_trial()[["USUBJID", "TRT01P"]]
DATA = {"bds": {"url_env": "TRIAL_DB", "table": "ADLB"}, "adsl": {"url_env": "TRIAL_DB", "table": "adsl"}}


@pytest.fixture(scope="module")
def postgres():
    if not find_programs() and not os.environ.get("CI"):
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        yield server
        server.stop()


def fill(url, monkeypatch):
    monkeypatch.setenv("TRIAL_DB", url.render_as_string(hide_password=False))
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    for name, frame in (("adlb", bds_trial()), ("adsl", ADSL)):
        frame.rename(columns=str.lower).to_sql(name, engine, if_exists="replace", index=False)
    return engine


@pytest.fixture
def postgres_engine(postgres, monkeypatch):
    return fill(sa.URL.create("postgresql", "trial", PASSWORD, "127.0.0.1", postgres.port, "postgres"), monkeypatch)


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request, tmp_path, monkeypatch):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_engine")
    engine = fill(sa.make_url(f"sqlite:///{tmp_path}/trial.db"), monkeypatch)
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")  # or a writer would simply wait for the reader
    return engine


def analyse(**bds):
    return rtbmi.analyze(
        {**study(**RUBIN), "data": {**DATA, **({"bds": {"url_env": "TRIAL_DB", **bds}} if bds else {})}}
    ).table


def test_a_table_and_a_query_give_the_frames_result(engine):
    expected = rtbmi.analyze(study(**RUBIN), bds=bds_trial(), adsl=ADSL).table
    pd.testing.assert_frame_equal(analyse(), expected, rtol=0, atol=0)
    query = "SELECT * FROM adlb WHERE avisit LIKE 'Week%' AND site <> ':x' ORDER BY aval"
    pd.testing.assert_frame_equal(analyse(query=query), expected, rtol=0, atol=0)


def test_both_tables_come_from_one_snapshot(engine, monkeypatch):
    real = database.read_rows

    def then_someone_writes(*arguments):
        rows = real(*arguments)
        with engine.begin() as connection:
            connection.exec_driver_sql("DELETE FROM adsl")
        return rows

    monkeypatch.setattr(database, "read_rows", then_someone_writes)
    assert len(analyse()) == 9
    with pytest.raises(rtbmi.InputError, match="no rows"):
        analyse()


@pytest.mark.parametrize(
    "source",
    [
        {"query": "DELETE FROM adlb RETURNING *"},
        {"query": "SELECT 1; COMMIT; DELETE FROM adlb"},
        {"table": 'adlb"; DELETE FROM adlb; --'},
        {"query": "SELECT nonsense"},
    ],
)
def test_nothing_is_ever_written(engine, source):
    with pytest.raises(rtbmi.InputError):
        analyse(**source)
    assert len(pd.read_sql_table("adlb", engine)) == 240


def test_errors_never_quote_the_password(postgres, monkeypatch, tmp_path):
    address = f"127.0.0.1:{postgres.port}/postgres"
    for url, why in [
        (f"postgresql://trial:hunter2@{address}", "authentication failed"),
        (f"postgresql://trial@{address}?password=hunter2", "authentication failed"),
        (f"postgresql://trial:a@hunter2@{address}", "%40"),
        ("postgresql://trial:hunter2", "valid database URL"),
        (f"nosuch://trial:hunter2@{address}", "nosuch"),
        (f"sqlite:///{tmp_path}/absent.db", "no database at"),
        ("", "not set"),
    ]:
        monkeypatch.setenv("TRIAL_DB", url)
        with pytest.raises(rtbmi.InputError, match=why) as caught:
            analyse()
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


def test_a_server_that_goes_down_and_comes_back(postgres, postgres_engine, home, no_pdf, server, tmp_path, monkeypatch):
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
    assert inspection.reproduce(folder)
    assert (
        manifest(folder)["inputs"]["bds"]["source"] == f"ADLB in postgresql://trial@127.0.0.1:{postgres.port}/postgres"
    )

    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    sent = [
        httpx.post(f"{server['PREFECT_API_URL']}/{kind}/filter", auth=auth).content for kind in ("flow_runs", "logs")
    ]
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(b"s3cr" in content for content in sent + written)
