"""Refreshes as Prefect deployments on a cron schedule."""

import os
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from prefect import serve
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.flows.server.settings import has_awkward_files
from rtbmi.flows.study import refresh_study
from rtbmi.schemas.outputs import file_name
from rtbmi.tasks.store import home, private_folder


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
            parameters={"study": str(study.absolute()), "out": str(out.absolute()), "wait": False},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for study in studies
    ]
    # Prefect queues whatever exceeds the limit. A study's second process is there to find the lock held, and skip.
    with _where_prefect_can_start():
        serve(*deployments, print_starting_message=False, limit=2 * len(deployments), query_seconds=3)


@contextmanager
def _where_prefect_can_start() -> Iterator[None]:
    """Each refresh is a process that imports Prefect before any code of ours. Our settings reach it as variables."""
    if has_awkward_files():
        os.environ["RTBMI_HOME"] = str(home())  # it may be a relative path
        with chdir(private_folder("server")):
            yield
    else:
        yield
