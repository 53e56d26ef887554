"""The embedded Prefect server's own process.

It prints its port and serves on loopback until its standard input closes. That happens when the parent
ends, even by kill -9, so no server is ever left behind.
"""

import gc
import os
import shutil
import socket
import sqlite3
import sys
import tempfile
import threading
from contextlib import closing
from importlib.metadata import version
from pathlib import Path


def serve(state: Path) -> None:
    listener = socket.create_server(("127.0.0.1", 0), backlog=512)
    # The run folder is the record of a run, so each run gets a scratch database and shares no lock or damage.
    # It is copied from an empty one, because making the tables takes longer than the rest of the start.
    scratch = Path(tempfile.mkdtemp(dir=state, prefix="run-"))
    database, empty = scratch / "prefect.db", state / f"empty-{version('prefect')}.db"

    def leave_with_parent() -> None:
        sys.stdin.read()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    migrated = _copy_if_sound(empty, database)
    os.environ.update(
        PREFECT_HOME=str(scratch),
        PREFECT_API_DATABASE_MIGRATE_ON_START="false",
        PREFECT_API_BLOCKS_REGISTER_ON_START="false",
    )

    gc.set_threshold(100_000)  # the imports below are most of a run's wait
    import asyncio

    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface

    if not migrated:
        asyncio.run(provide_database_interface().create_db())
        with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(scratch / "empty")) as copy:
            source.backup(copy)
        (scratch / "empty").replace(empty)
    app = create_app(ephemeral=True, webserver_only=True, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def _copy_if_sound(source: Path, target: Path) -> bool:
    try:
        shutil.copyfile(source, target)
        with closing(sqlite3.connect(target)) as copy:
            if (
                copy.execute("PRAGMA quick_check").fetchone() == ("ok",)
                and copy.execute("SELECT * FROM alembic_version").fetchone()
            ):
                return True
    except (OSError, sqlite3.Error):
        pass
    target.unlink(missing_ok=True)
    return False


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
