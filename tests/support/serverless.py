"""Which tests need a server, and a guard that keeps the others from starting one."""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

SERVER_FIXTURES = {"server", "scheduler", "postgres", "mariadb"}
DATABASE_FILES = ("sqlite", "duckdb")  # the kinds of the `engine` fixture that have no server
SERVER_PROGRAMS = ("rtbmi.flows.server.embedded", "uvicorn", "distributed.cli", "initdb", "pg_ctl", "mariadb")


def needs_a_server(item):
    """By the fixtures that the test uses, directly or through others."""
    if "engine" in item.fixturenames and item.callspec.params["engine"] not in DATABASE_FILES:
        return True  # `engine` asks for its server only as it runs
    return not SERVER_FIXTURES.isdisjoint(item.fixturenames)


@contextmanager
def no_server_may_start():
    """Starting a server from this process fails the test. A command that it runs finds no place for one."""
    start = subprocess.Popen.__init__

    def start_unless_a_server(process, args, *others, **options):
        words = args if isinstance(args, list | tuple) else str(args).split()
        if any(Path(str(word)).name.startswith(SERVER_PROGRAMS) for word in words):
            pytest.fail(f"This test starts a server, so it must use one of {sorted(SERVER_FIXTURES)}: {args}")
        start(process, args, *others, **options)

    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory(prefix="test-without-server-") as home:
        Path(home, "server").touch()  # a file, where the embedded server makes its folder
        patch.setenv("RTBMI_HOME", home)
        patch.setattr(subprocess.Popen, "__init__", start_unless_a_server)
        yield
