"""`run_study` and `refresh_study` are the flows from a study file to a run folder.

`serve_studies` runs the refresh on a schedule. `run_folder.py` has the chain of tasks that both flows share.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import Any
from uuid import UUID

from filelock import Timeout
from prefect import flow, get_run_logger, serve
from prefect.artifacts import create_table_artifact
from prefect.client.schemas.objects import FlowRun, State
from prefect.context import FlowRunContext
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from rtbmi.audit.current import SETTLE, current_run, describe, reasons_to_refresh
from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.locks import locked
from rtbmi.audit.run_folder import RunAttempt, now, recording_failure, status_and_reason
from rtbmi.flows.findings import say
from rtbmi.flows.run_folder import StudyData, handed_over, make_run
from rtbmi.flows.run_log import logger, stored_cautions
from rtbmi.flows.server.settings import has_awkward_files
from rtbmi.methods.contract import is_on_log_scale
from rtbmi.schemas.findings import InputError, headlines
from rtbmi.schemas.outputs import file_name
from rtbmi.sources.machine.system import name_key
from rtbmi.sources.settings.study_file import StudyFile, load_study
from rtbmi.tasks.store import home, private_folder
from rtbmi.tasks.study import read
from rtbmi.tasks.threads import THREADS
from rtbmi.tlf.datasets.csv_files import read_results

STILL_UNDER_WAY = "it fell due while the last refresh was still under way"


@flow(name="rtbmi run", task_runner=THREADS, persist_result=False)
def run_study(study: str | Path, out: str | Path = "reports") -> Path:
    """Analyse a study into a new folder under `out`, and return that folder."""
    with _attempt("run", study, out) as (attempt, file):
        data = handed_over() or StudyData(file, read(file))
        return make_run(attempt, data, describe(file, data.extract))


def _show_crash(flow: object, flow_run: FlowRun, state: State) -> None:
    """Report a refresh whose process was killed and could say nothing. Prefect calls this in `serve`'s process."""
    _show_outcome(flow_run.parameters["study"], f"crashed: {state.message}", flow_run.deployment_id)


@flow(name="rtbmi refresh", task_runner=THREADS, persist_result=False, on_crashed=[_show_crash])
def refresh_study(study: str | Path, out: str | Path = "reports", wait: bool = True) -> Path | None:
    """Make a run if anything changed, and return the current one.

    While another refresh of the study is under way, wait for it; or with `wait` false, do nothing.
    """
    context = FlowRunContext.get()
    deployment = context.flow_run.deployment_id if context and context.flow_run else None
    try:
        current, outcome = _refresh(study, out, wait)
    except Exception as error:
        _show_outcome(study, ": ".join(status_and_reason(error)), deployment)
        raise
    _show_outcome(study, outcome, deployment)
    return current


def _refresh(study: str | Path, out: str | Path, wait: bool) -> tuple[Path | None, str]:
    """Return the current run, and the outcome in a few words."""
    with _attempt("refresh", study, out) as (attempt, file), _taking_turn(attempt, wait) as is_free:
        if not is_free:
            _tell(f"Skipped: {STILL_UNDER_WAY}")
            return None, f"skipped: {STILL_UNDER_WAY}"
        data, current = handed_over(), current_run(attempt.out, attempt.study, file.name)
        # A run that was sealed since the command read the data may hold later ones.
        if data is None or data.current_run != current:
            data = StudyData(file, read(file, SETTLE))
        manifest = describe(file, data.extract)
        reasons = " and ".join(reasons_to_refresh(attempt.out, file, manifest, current))
        if not reasons:
            _tell("Nothing changed")
            return current, f"nothing changed: the current run is still {current}"
        _tell(f"Refreshing, because {reasons}")
        current = make_run(attempt, data, manifest, current)
        _post_primary_table(file, current)
        return current, f"completed: {current}, because {reasons}"


def _show_outcome(study: str | Path, outcome: str, deployment: UUID | None) -> None:
    """Print one line for a deployment's refresh. Any other has a caller, who gets its result or its error."""
    if deployment:
        say(" ".join(f"{now()} {study}: {outcome}".splitlines()))


@contextmanager
def _attempt(command: str, study: str | Path, out: str | Path) -> Iterator[tuple[RunAttempt, StudyFile]]:
    """Yield a new attempt and its study file. A failure is recorded, and Prefect gets the error without any data."""
    attempt = RunAttempt(Path(out), command, Path(study).name)
    try:
        with recording_failure(attempt):
            data = handed_over()
            yield attempt, attempt.of(data.file if data else load_study(study))
    except InputError as error:
        raise error.without_data() from None


def _tell(message: str) -> None:
    logger.info("%s", message)
    get_run_logger().info("%s", message)


def _post_primary_table(file: StudyFile, folder: Path) -> None:
    primary, table = file.study.primary, read_results(folder / "results.csv")
    rows = table[(table["analysis"] == primary.id) & (table["visit"] == primary.visits[-1])]
    rows = rows.sort_values("primary", ascending=False, kind="stable")
    labels = ["quantity", *(["responder"] if (rows["responder"] != "").any() else []), "arm", "inference", "primary"]
    shown = rows[[*labels, "estimate", "se", "lower", "upper", "p_value"]].round(4)
    key = re.sub("[^a-z0-9]+", "-", f"primary {file.study.study.id} {Path(file.name).stem}".lower()).strip("-")
    about = f"Primary analysis at the endpoint, from {folder.name}"
    if any(map(is_on_log_scale, rows["quantity"])):
        about += ". The se of a ratio or an odds ratio is that of its log"
    if cautions := headlines(stored_cautions(folder).get(primary.id, ())):
        about += f". Caution: {cautions}"
    try:
        create_table_artifact(shown.to_dict("records"), key, about)  # type: ignore[arg-type]
    except Exception as error:  # the run is sealed, and stands whatever becomes of this
        logger.warning("The primary table could not be posted to Prefect: %s", error)


@contextmanager
def _taking_turn(attempt: RunAttempt, wait: bool) -> Iterator[bool]:
    """Yield whether this refresh may go ahead. Without `wait`, it may not if it fell due during the last one."""
    name = f".refresh-{fingerprint((attempt.study, name_key(attempt.study_file)))[:12]}"
    ended = attempt.shared_file(f"{name}.ended")
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(attempt.shared_file(name), patience=inf if wait else 0))
            is_free = wait or not _fell_due_before(ended)
        except Timeout:
            is_free = False
        try:
            yield is_free
        finally:
            if is_free:
                with suppress(OSError):  # a full disk, which the refresh itself reports
                    ended.write_text(datetime.now(UTC).isoformat(), encoding="utf-8")


def _fell_due_before(ended: Path) -> bool:
    """Return whether this scheduled refresh fell due before the last one ended.

    The lock alone cannot tell: a refresh takes seconds to start, and the other may have ended meanwhile.
    """
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if not (run and run.deployment_id and run.expected_start_time):
        return False
    with suppress(ValueError):  # none has ended yet
        end = datetime.fromisoformat(ended.read_text(encoding="utf-8"))
        return bool(run.expected_start_time < end <= datetime.now(UTC))  # a time to come is a wrong clock's
    return False


def serve_studies(studies: Sequence[Path], out: Path, cron: str, timezone: str) -> None:
    """Refresh the studies on a cron schedule, as Prefect deployments, until this is interrupted.

    A deployment's name follows from its paths, so a restart takes up the same one. Refreshes of a study are kept
    apart by a file lock, and not by Prefect's concurrency limit: the lock also holds against `rtbmi refresh`, and a
    killed process lets go of it at once.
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
    with ExitStack() as stack:
        # Each refresh is a process that imports Prefect before any code of ours, so it must start away from such files.
        if has_awkward_files():
            os.environ["RTBMI_HOME"] = str(home())  # it may be a relative path
            stack.enter_context(chdir(private_folder("server")))
        # Prefect queues whatever exceeds the limit. A study's second process is there to find the lock held, and skip.
        serve(*deployments, print_starting_message=False, limit=2 * len(deployments), query_seconds=3)
