"""`run_study` and `refresh_study` are the flows from a study file to a run folder.

`serve_studies` runs the refresh on a schedule. `run_folder.py` has the chain of tasks that both flows share.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import Any
from uuid import UUID

from filelock import Timeout
from prefect import flow, get_run_logger, serve
from prefect.client.schemas.objects import FlowRun, State
from prefect.context import FlowRunContext
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from rtbmi.audit.current import SETTLE, current_run, describe, reasons_to_refresh
from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.history import history_of, new_refresh
from rtbmi.audit.locks import locked
from rtbmi.audit.run_folder import RunAttempt, now, record_failure, recording_failure, status_and_reason
from rtbmi.flows.alerts import Alerts, CrashError, WatchedRefresh, tell_of_failure, watching
from rtbmi.flows.findings import say
from rtbmi.flows.notifications import check_targets
from rtbmi.flows.primary_table import post_primary_table
from rtbmi.flows.run_folder import StudyData, handed_over, make_run
from rtbmi.flows.run_log import logger
from rtbmi.flows.server.settings import has_awkward_files
from rtbmi.schemas.alerts import Occasion
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.outputs import file_name
from rtbmi.sources.machine.system import name_key
from rtbmi.sources.settings.study_file import StudyFile, load_study, with_only
from rtbmi.tasks.store import home, private_folder
from rtbmi.tasks.study import read
from rtbmi.tasks.threads import THREADS

STILL_UNDER_WAY = "it fell due while the last refresh was still under way"

_begun_here: set[UUID] = set()  # the refreshes that have begun in this process, which report their own ends


@flow(name="rtbmi run", task_runner=THREADS, persist_result=False)
def run_study(study: str | Path, out: str | Path = "reports", only: list[str] | None = None) -> Path:
    """Analyse a study into a new folder under `out`, and return that folder. `only` makes it a partial run."""
    attempt = RunAttempt(Path(out), "run", Path(study).name, only=tuple(only or ()))
    with _attempt(attempt, study) as file:
        data = handed_over() or StudyData(file, read(file))
        return make_run(attempt, data, describe(file, data.extract))


def _report_crash(flow: object, flow_run: FlowRun, state: State) -> None:
    """Report a deployment's refresh that crashed.

    If its process was killed and could say nothing, Prefect calls this in `serve`'s process. If it was only asked to
    stop, Prefect calls this in the refresh's own process, which has recorded that and notified already.
    """
    given = flow_run.parameters
    _show_outcome(given["study"], f"crashed: {state.message}", flow_run.deployment_id)
    if not flow_run.deployment_id or flow_run.id in _begun_here:
        return
    study, error = Path(given["study"]), CrashError(f"The refresh crashed. {state.message}")
    watch = WatchedRefresh(study, new_refresh(study, Path(given.get("out", "reports"))))
    with suppress(InputError):
        watch.has_read(load_study(study))
    record_failure(watch.attempt, error)
    tell_of_failure(watch, Alerts(given.get("notify") or (), given.get("notify_on") or ()), error)


@flow(name="rtbmi refresh", task_runner=THREADS, persist_result=False, on_crashed=[_report_crash])
def refresh_study(
    study: str | Path,
    out: str | Path = "reports",
    wait: bool = True,
    notify: list[str] | None = None,
    notify_on: list[Occasion] | None = None,
) -> Path | None:
    """Make a run if anything changed, and return the current one.

    While another refresh of the study is under way, wait for it; or with `wait` false, do nothing.

    `notify` names Prefect's notification blocks, each as TYPE/NAME or TYPE/env:VARIABLE. They are told of those of
    "failure", "recovery" and "new-run" that `notify_on` lists, which by default is all three.
    """
    context = FlowRunContext.get()
    deployment = context.flow_run.deployment_id if context and context.flow_run else None
    if context and context.flow_run:
        _begun_here.add(context.flow_run.id)
    attempt = new_refresh(Path(study), Path(out))
    with watching(Path(study), attempt, Alerts(notify or (), notify_on or ())) as watch:
        try:
            current, outcome = _refresh(attempt, study, watch, wait)
        except Exception as error:
            _show_outcome(study, ": ".join(status_and_reason(error)), deployment)
            raise
        _show_outcome(study, outcome, deployment)
    return current


def _refresh(attempt: RunAttempt, study: str | Path, watch: WatchedRefresh, wait: bool) -> tuple[Path | None, str]:
    """Return the current run, and the outcome in a few words."""
    with _attempt(attempt, study) as file, ExitStack() as stack:
        watch.has_read(file)
        is_free = stack.enter_context(_taking_turn(attempt, wait))
        if not is_free:
            _tell(f"Skipped: {STILL_UNDER_WAY}")
            return None, f"skipped: {STILL_UNDER_WAY}"
        data, current = handed_over(), current_run(attempt.out, attempt.study, file.name)
        # A run that was sealed since the command read the data may hold later ones.
        if data is None or data.current_run != current:
            data = StudyData(file, read(file, SETTLE))
        manifest = describe(file, data.extract)
        reasons = " and ".join(reasons_to_refresh(attempt.out, file, manifest, current))
        if current and not reasons:
            _tell("Nothing changed")
            watch.found_no_change(current)
            return current, f"nothing changed: the current run is still {current}"
        _tell(f"Refreshing, because {reasons}")
        was_failing = history_of(attempt).is_failing
        current = make_run(attempt, data, manifest, current)
        watch.made_run(current, was_failing)
        post_primary_table(file, current)
        return current, f"completed: {current}, because {reasons}"


def _show_outcome(study: str | Path, outcome: str, deployment: UUID | None) -> None:
    """Print one line for a deployment's refresh. Any other has a caller, who gets its result or its error."""
    if deployment:
        say(" ".join(f"{now()} {study}: {outcome}".splitlines()))


@contextmanager
def _attempt(attempt: RunAttempt, study: str | Path) -> Iterator[StudyFile]:
    """Yield the attempt's study file. A failure is recorded, and Prefect gets the error without any data."""
    try:
        with recording_failure(attempt):
            data = handed_over()
            yield attempt.of(data.file) if data else with_only(attempt.of(load_study(study)), attempt.only)
    except InputError as error:
        raise error.without_data() from None


def _tell(message: str) -> None:
    logger.info("%s", message)
    get_run_logger().info("%s", message)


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


def serve_studies(
    studies: Sequence[Path],
    out: Path,
    cron: str,
    timezone: str,
    notify: Sequence[str] = (),
    notify_on: Sequence[str] = (),
) -> None:
    """Refresh the studies on a cron schedule, as Prefect deployments, until this is interrupted.

    A deployment's name follows from its paths, so a restart takes up the same one. Refreshes of a study are kept
    apart by a file lock, and not by Prefect's concurrency limit: the lock also holds against `rtbmi refresh`, and a
    killed process lets go of it at once. `notify` and `notify_on` are passed on to `refresh_study`.
    """
    check_targets(notify)  # before they go to Prefect's server, where a URL given by mistake would be kept
    notifying = {"notify": list(notify), "notify_on": [Occasion(each).value for each in notify_on]} if notify else {}
    deployments: list[Any] = [
        refresh_study.to_deployment(
            f"{file_name(study.stem)}-{fingerprint((str(study), str(out)))[:6]}",
            schedule=Cron(cron, timezone=timezone),
            paused=False,
            parameters={"study": str(study.absolute()), "out": str(out.absolute()), "wait": False, **notifying},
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
