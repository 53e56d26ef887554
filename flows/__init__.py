"""These are the Prefect flows. `with prefect_server():` gives them a quiet server where none is configured."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtbmi.flows.server.settings import NO_TELEMETRY, read_awkward_files

if TYPE_CHECKING:
    from rtbmi.flows.server.connection import prefect_server
    from rtbmi.flows.simulation import simulate_design, simulate_paper
    from rtbmi.flows.study import refresh_study, run_study, serve_studies

__all__ = ["prefect_server", "refresh_study", "run_study", "serve_studies", "simulate_design", "simulate_paper"]

# Prefect first reports as it is imported, and every module of ours that imports it is reached through this one.
os.environ.update(NO_TELEMETRY)  # the processes that we start inherit this


def __getattr__(name: str) -> Any:
    # Each is loaded on first use, so that the server can start while Prefect's engine is imported.
    if name not in __all__:
        raise AttributeError(f"module 'rtbmi.flows' has no attribute {name!r}")
    read_awkward_files()
    if name == "prefect_server":
        return import_module("rtbmi.flows.server.connection").prefect_server
    module = "simulation" if name.startswith("simulate") else "study"
    return getattr(import_module(f"rtbmi.flows.{module}"), name)


def __dir__() -> list[str]:
    return __all__
