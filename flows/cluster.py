"""These functions send a flow's tasks to a Dask cluster, and notice when the cluster can no longer do them."""

import logging
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from rtbmi.schemas.findings import Finding, InputError

if TYPE_CHECKING:
    from prefect import Flow
    from prefect.futures import PrefectFuture

log = logging.getLogger("rtbmi")


def on_cluster(flow: "Flow[Any, Any]", address: str | None) -> "Flow[Any, Any]":
    """Return the flow with its tasks sent to this Dask scheduler, or the flow itself if there is no address."""
    if address is None:
        return flow
    from prefect_dask.task_runners import DaskTaskRunner

    return flow.with_options(task_runner=DaskTaskRunner(address=address))


def check_cluster(address: str | None) -> None:
    if address is None:
        return
    if not find_spec("prefect_dask"):
        raise InputError([Finding("", "--dask", "prefect-dask is not installed.", "Run: pip install 'rtbmi[dask]'")])
    _patience()  # a bad setting should fail now
    from distributed import Client

    try:
        client: Any = Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
        with client:
            if not client.nthreads():
                log.warning("The Dask cluster has no workers yet")
    except ValueError as error:
        raise InputError([Finding("", "--dask", f"{error}.", "Give an address such as tcp://host:8786.")]) from None
    except OSError:
        raise ConnectionError(f"No Dask scheduler answers at {address}. Start one, or correct --dask.") from None


def cluster_client() -> Any:
    """Return the Dask client of the flow that is running, or None if its tasks run here."""
    if "prefect" not in sys.modules:  # then no flow is running
        return None
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    return getattr(context.task_runner, "client", None) if context else None


def wait_for_task(future: "PrefectFuture[None]", say: Callable[[str], None]) -> None:
    """Wait for a task to end. Dask would wait for ever for a worker, but this gives up after RTBMI_WORKER_WAIT."""
    client = cluster_client()
    work = future.wrapped_future  # type: ignore[attr-defined]
    empty_since, patience = None, _patience() if client else 0
    while True:
        # With no timeout, it would be deaf to Ctrl-C once statsmodels has imported polars.
        future.wait(timeout=1 if client else 0.1)
        if work.done():
            return
        if client is None or _has_workers(client):
            empty_since = None
        elif empty_since is None:
            empty_since = time.monotonic()
            say(f"The Dask cluster has no workers. Waiting up to {patience:g} seconds for one")
        elif time.monotonic() - empty_since >= patience:
            remedy = "Start one and run again, or set RTBMI_WORKER_WAIT to wait longer."
            raise ConnectionError(f"The Dask cluster has had no workers for {patience:g} seconds. {remedy}")


def _has_workers(client: Any) -> bool:
    with suppress(OSError):
        if client.status == "running":
            return bool(client.nthreads())
    raise ConnectionError("The Dask scheduler no longer answers. Start it, and run again.")


def _patience() -> float:
    """Return the seconds to wait for a worker, since some clusters start theirs on demand."""
    setting = os.environ.get("RTBMI_WORKER_WAIT", "60")
    try:
        return float(setting)
    except ValueError:
        raise ValueError(f'RTBMI_WORKER_WAIT is "{setting}". Give a number of seconds.') from None
