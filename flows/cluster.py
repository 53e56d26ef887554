"""The same flows, with their tasks sent to a Dask cluster."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from rtbmi.schemas.findings import Finding, InputError

if TYPE_CHECKING:
    from prefect import Flow


def on_cluster(flow: "Flow[Any, Any]", address: str | None) -> "Flow[Any, Any]":
    """The flow itself if there is no address."""
    if address is None:
        return flow
    from prefect_dask.task_runners import DaskTaskRunner

    return flow.with_options(task_runner=DaskTaskRunner(address=address))


def check_cluster(address: str | None) -> None:
    if address is None:
        return
    if not find_spec("prefect_dask"):
        raise InputError([Finding("", "--dask", "prefect-dask is not installed.", "Run: pip install 'rtbmi[dask]'")])
    from distributed import Client

    try:
        Client(address, timeout=10, set_as_default=False).close()  # type: ignore[no-untyped-call]
    except ValueError as error:
        raise InputError([Finding("", "--dask", f"{error}.", "Give an address such as tcp://host:8786.")]) from None
    except OSError:
        raise ConnectionError(f"No Dask scheduler answers at {address}. Start one, or correct --dask.") from None
