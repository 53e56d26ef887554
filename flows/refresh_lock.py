"""One refresh of a study at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from math import inf
from pathlib import Path

from filelock import Timeout
from prefect.context import FlowRunContext

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.locks import locked
from rtbmi.audit.run_folder import RunAttempt
from rtbmi.sources.machine.system import name_key


@contextmanager
def taking_turn(attempt: RunAttempt, wait: bool) -> Iterator[bool]:
    """Whether this refresh may go ahead. Without `wait`, it may not if it fell due before the last one ended."""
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
    """A scheduled refresh takes seconds to start, or longer in a queue, and the other may have ended meanwhile."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if not (run and run.deployment_id and run.expected_start_time):
        return False
    try:
        end = datetime.fromisoformat(ended.read_text(encoding="utf-8"))
    except ValueError:  # none has ended yet
        return False
    return bool(run.expected_start_time < end <= datetime.now(UTC))  # a time to come is a wrong clock's
