"""Prefect flows. `with prefect_server():` gives them a quiet server where none is configured."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtbmi.flows.server.settings import read_awkward_files, switch_off_telemetry

if TYPE_CHECKING:
    from rtbmi.flows.schedule import serve_studies
    from rtbmi.flows.server.connection import prefect_server
    from rtbmi.flows.simulation import simulate_design, simulate_paper
    from rtbmi.flows.study import refresh_study, run_study

__all__ = ["prefect_server", "refresh_study", "run_study", "serve_studies", "simulate_design", "simulate_paper"]

_MODULES = {
    "prefect_server": "server.connection",
    "refresh_study": "study",
    "run_study": "study",
    "serve_studies": "schedule",
    "simulate_design": "simulation",
    "simulate_paper": "simulation",
}

switch_off_telemetry()  # here, since every module of ours that imports Prefect is reached through this one


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the server can start while Prefect's engine is imported.
    if name in _MODULES:
        read_awkward_files()
        return getattr(import_module(f"rtbmi.flows.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'rtbmi.flows' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
