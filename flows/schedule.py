"""Refreshes as Prefect deployments on a cron schedule."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prefect import serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.flows.study import refresh_study
from rtbmi.schemas.outputs import file_name


def serve_studies(studies: Sequence[Path], out: Path, cron: str, timezone: str) -> None:
    """Until it is interrupted. A deployment's name follows from its paths, so a restart takes up the same one.

    A file lock keeps refreshes of a study apart, not Prefect's concurrency limit: the lock also holds against
    `rtbmi refresh`, and a killed process lets go of it at once.
    """
    deployments: list[Any] = [
        refresh_study.to_deployment(
            f"{file_name(study.stem)}-{fingerprint((str(study), str(out)))[:6]}",
            schedule=Cron(cron, timezone=timezone),
            paused=False,
            parameters={"study": str(study), "out": str(out), "wait": False},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for study in studies
    ]
    serve(*deployments, print_starting_message=False, limit=len(deployments), query_seconds=3)
