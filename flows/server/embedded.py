"""The embedded Prefect server runs as `python -m rtbmi.flows.server.embedded STATE PORT [KEEP]`.

It prints its port and any scratch folder, and serves on loopback until its standard input closes. That happens when
the parent ends, even by kill -9, so no server is ever left behind.

With KEEP it is a whole server, with a scheduler, the UI and a database that lasts, in that folder of STATE.
Without, it has a scratch database, since the run folder is the record and runs then share no lock or damage.
SQLite needs file locks, so where STATE has none, either kind has a scratch database in the temporary folder.
"""

import gc
import json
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

from rtbmi.sources.machine.access import has_locks
from rtbmi.sources.machine.faults import may_be_in_use, patiently, remove_file
from rtbmi.sources.machine.garbage import RARELY
from rtbmi.sources.machine.system import take_standard_input


def serve(state: Path, port: int, keep: str = "") -> None:
    try:
        listener = socket.create_server(("127.0.0.1", port), backlog=512)
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0), backlog=512)
    can_lock = has_locks(state)
    lasting = bool(keep) and can_lock
    folder = state / keep if lasting else Path(tempfile.mkdtemp(dir=state if can_lock else None, prefix="run-"))
    parent = take_standard_input()

    def leave_with_parent() -> None:
        os.read(parent, 1)  # nothing is ever sent
        if not lasting:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    print(json.dumps({"port": listener.getsockname()[1], "scratch": [] if lasting else [str(folder)]}), flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.environ.update(
        PREFECT_HOME=str(folder),
        PREFECT_API_DATABASE_MIGRATE_ON_START=str(bool(keep)),
        PREFECT_API_BLOCKS_REGISTER_ON_START="false",
        PREFECT_MEMOIZE_BLOCK_AUTO_REGISTRATION="false",  # which would import every plugin, to register nothing
        PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS="10",  # by default, a minute can pass after a restart
        PREFECT_SERVER_UI_API_URL="/api",
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(folder / "ui"),
        PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
        PY_KEY_VALUE_DISABLE_BEARTYPE="true",  # One of its libraries would add slow type checks, which only warn.
    )
    gc.disable()  # A run waits for the imports below, and nearly all that they make stays in use.

    import uvicorn
    from prefect.server.api.server import create_app

    if not (folder / "prefect.db").exists():
        _make_database(folder / "prefect.db", state / f"empty-{version('prefect')}.db")
    gc.freeze()  # or `create_app` would search all of it for garbage
    gc.set_threshold(RARELY)
    gc.enable()
    app = create_app(ephemeral=not keep, webserver_only=not keep, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


def _make_database(database: Path, empty: Path) -> None:
    """Copy an empty database if there is one, because making the tables takes longer than the rest of the start."""
    import asyncio

    from prefect.server.database import provide_database_interface

    spare = database.with_name("spare.db")
    try:
        shutil.copyfile(empty, spare)
        with closing(sqlite3.connect(spare)) as copy:
            sound = copy.execute("SELECT * FROM pragma_quick_check, alembic_version").fetchall()[0][0] == "ok"
    except (OSError, IndexError, sqlite3.Error):
        sound = False
    if sound:
        patiently(lambda: spare.replace(database))
        return
    remove_file(spare)
    asyncio.run(provide_database_interface().create_db())
    with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(spare)) as copy:
        source.backup(copy)
    beside = empty.with_suffix(f".{os.getpid()}")  # it must appear whole, and may be on another drive
    shutil.move(spare, beside)
    try:
        beside.replace(empty)
    except OSError as error:
        if not may_be_in_use(error):  # by another server, which has made its own meanwhile
            raise
        remove_file(beside)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
