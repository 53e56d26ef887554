"""`make quick` starts no server, and does not wait for the imports of tests that it leaves out."""

import pytest

from mariadb_server import MariaDB


def test_collection_imports_neither_prefect_nor_dask(imported_by_collection):
    assert "rtbmi" in imported_by_collection
    assert not {"prefect", "distributed"} & imported_by_collection


def test_a_test_that_starts_a_server_without_its_fixture_fails(tmp_path):
    with pytest.raises(pytest.fail.Exception, match="This test starts a server"):
        MariaDB(tmp_path)
