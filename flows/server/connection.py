"""A flow talks to the user's configured Prefect server, or else to one of our own that lasts as long as the flow."""

import json
import logging
import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from filelock import Timeout

from rtbmi.audit.interrupts import ctrl_c, if_interrupted, uninterrupted
from rtbmi.audit.locks import locked
from rtbmi.flows.server.settings import NO_TELEMETRY, configured_url, read_awkward_files
from rtbmi.methods.numerics.progress import working
from rtbmi.sources.machine.access import make_file, make_folder
from rtbmi.sources.machine.faults import remove_folder
from rtbmi.sources.machine.signals import BEYOND_CTRL_C
from rtbmi.tasks.store import private_folder

START_SECONDS = 180  # the first start makes the database, and analysis servers are often busy

log = logging.getLogger("rtbmi")


@contextmanager
def prefect_server(meanwhile: Callable[[], object] = lambda: None, keep: str = "", port: int = 0) -> Iterator[None]:
    """Provide a Prefect server for the flows within: the configured one, or else an embedded one.

    `meanwhile` is called while an embedded server starts. `keep` names a folder in which it keeps its state, and asks
    for a scheduler and the UI, on `port` if that is free.
    """
    if url := configured_url():
        log.info("Using the Prefect server at %s", url.rpartition("@")[2])
        try:
            yield
        finally:
            if ctrl_c.is_pressed:  # the process will end without Prefect's own last words
                _send_last_events()
        return

    log.info("Starting Prefect")
    auth = f"rtbmi:{secrets.token_urlsafe()}"
    password = private_folder("server") / keep / "password"
    with _kept_state(password, auth) if keep else nullcontext(), _embedded(auth, port, keep) as (process, port):
        with working("Starting Prefect"):
            read_awkward_files()
            from prefect import settings

            meanwhile()
            _wait_until_ready(process, port)
        if keep:
            log.info("Prefect's UI is at http://127.0.0.1:%d, and its password is in %s", port, password)
        for name in ("NO_PROXY", "no_proxy"):
            hosts = filter(None, [*os.environ.get(name, "").split(","), "127.0.0.1"])
            os.environ[name] = ",".join(dict.fromkeys(hosts))
        with settings.temporary_settings(
            {"api.url": f"http://127.0.0.1:{port}/api", "api.auth_string": auth, "logging.to_api.enabled": bool(keep)}
        ):
            try:
                yield
            finally:
                if not ctrl_c.is_pressed:
                    _send_last_events()  # or they would be written to a closed connection at exit


def _send_last_events() -> None:
    from prefect.events.worker import EventsWorker

    EventsWorker.drain_all(timeout=5)


@contextmanager
def explaining_server_faults() -> Iterator[None]:
    """Turn a Prefect server's refusal or silence into an error that says what to do."""
    try:
        yield
    except Exception as error:
        import httpx

        cause = error.__cause__ if isinstance(error, RuntimeError) else error  # its first request wraps the fault
        if not isinstance(cause, httpx.HTTPStatusError | httpx.TransportError):
            raise
        if isinstance(cause, httpx.TransportError):
            problem, remedy = f"does not answer ({str(cause) or type(cause).__name__})", "Start it, or correct"
        else:
            problem = f"answered {cause.response.status_code} {cause.response.reason_phrase}"
            refused = cause.response.status_code in (401, 403)
            remedy = "Check PREFECT_API_AUTH_STRING or PREFECT_API_KEY, and" if refused else "Check its log, and"
        server = f"{cause.request.url.scheme}://{cause.request.url.netloc.decode()}"
        raise ConnectionError(f"The Prefect server at {server} {problem}. {remedy} PREFECT_API_URL.") from error


@contextmanager
def _kept_state(password: Path, auth: str) -> Iterator[None]:
    """Hold the folder of a lasting server against any other process, and write its password there."""
    make_folder(password.parent)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(password.with_name("lock"), patience=2))
        except Timeout:
            raise RuntimeError("These studies are being served already, by another process.") from None
        make_file(password)
        password.write_text(auth, encoding="utf-8")
        yield


@contextmanager
def _embedded(auth: str, port: int, keep: str) -> Iterator[tuple["subprocess.Popen[bytes]", int]]:
    """Start the embedded server, yield its process and port, and stop it afterwards."""
    state = private_folder("server")
    # None of the user's Prefect settings apply: one of them could name a database that matters.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment |= {"PREFECT_SERVER_API_AUTH_STRING": auth, **NO_TELEMETRY}
    scratch: list[str] = []  # its folder, once it has named one

    def stop() -> None:
        if process.stdin:
            process.stdin.close()  # on which the server clears its scratch database away and exits
        process.wait()
        for folder in scratch:  # on Windows it could not, having the database open
            remove_folder(Path(folder))

    with ExitStack() as stack:
        with uninterrupted(), (state / "server.log").open("ab") as server_log:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "rtbmi.flows.server.embedded", str(state), str(port), keep],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=server_log,
                cwd=state,
                env=environment,
                **BEYOND_CTRL_C,  # Ctrl-C is for the flow, which needs the server to wind up
            )
            stack.enter_context(if_interrupted(stop))
            stack.enter_context(process)
            stack.callback(stop)
        line = process.stdout.readline() if process.stdout else b""
        if not line.strip():
            raise _failure("stopped as it started")
        started = json.loads(line)
        scratch += started["scratch"]
        yield process, started["port"]


def _wait_until_ready(process: "subprocess.Popen[bytes]", port: int) -> None:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None:
        try:
            with closing(HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
                connection.request("GET", "/api/health")
                if connection.getresponse().status == 200:
                    return
        except (OSError, HTTPException):
            time.sleep(0.05)
        if time.monotonic() > deadline:
            raise _failure(f"did not start within {START_SECONDS} seconds")
    raise _failure("stopped as it started")


def _failure(what: str) -> RuntimeError:
    return RuntimeError(f"The embedded Prefect server {what}. Its log is {private_folder('server') / 'server.log'}.")
