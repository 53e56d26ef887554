"""`watching` follows a refresh to its end, and words the one notification that it may call for.

A message is made only of fixed words, the study's id, paths and names of classes. It never has an error's text, a
finding or the ledger's reason, since those may quote a subject's data.
"""

import logging
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from rtbmi.audit.current import current_run
from rtbmi.audit.history import History, end_failure, history_of, note_refresh
from rtbmi.audit.interrupts import ctrl_c
from rtbmi.audit.manifest import is_blinded, read_manifest
from rtbmi.audit.run_folder import RunAttempt
from rtbmi.flows.notifications import send
from rtbmi.schemas.alerts import Occasion
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.sources.settings.study_file import StudyFile

log = logging.getLogger("rtbmi")


@dataclass(frozen=True)
class Alerts:
    targets: Sequence[str] = ()  # as `notifications.py` describes them
    occasions: Sequence[Occasion] = ()  # if it is empty, every occasion counts

    def are_wanted(self, *occasions: Occasion) -> bool:
        return bool(self.targets) and any(each in (self.occasions or Occasion) for each in occasions)


NO_ALERTS = Alerts()


class CrashError(RuntimeError):
    """A refresh's process died, and could record nothing itself."""


@dataclass
class WatchedRefresh:
    """This holds what has become known of one refresh."""

    study: Path
    attempt: RunAttempt
    file: StudyFile | None = None  # once it has been read
    current: Path | None = None  # once the refresh has succeeded
    is_new_run: bool = False
    is_recovery: bool = False

    def has_read(self, file: StudyFile) -> StudyFile:
        self.file = self.attempt.of(file)
        return file

    def found_no_change(self, current: Path) -> None:
        self.current = current
        with _for_status():
            self.is_recovery = end_failure(self.attempt)
            note_refresh(self.attempt, self.study, "unchanged")

    def made_run(self, folder: Path, was_failing: bool) -> None:
        self.current, self.is_new_run, self.is_recovery = folder, True, was_failing
        with _for_status():
            note_refresh(self.attempt, self.study, "completed")


@contextmanager
def _for_status() -> Iterator[None]:
    try:
        yield
    except OSError as error:  # the current run is right, whatever becomes of this
        log.warning("This refresh could not be noted for `rtbmi status`: %s", error)


_watch: ContextVar[WatchedRefresh | None] = ContextVar("watch", default=None)


@contextmanager
def watching(study: Path, attempt: RunAttempt, alerts: Alerts) -> Iterator[WatchedRefresh]:
    """Yield a watch for the refresh within, and notify of its outcome afterwards.

    A flow that a command has started adds to the command's watch, and leaves the notification to the command. So there
    is one message, whether the refresh ends before the flow, within it, or after it.
    """
    if watch := _watch.get():
        yield watch
        return
    watch = WatchedRefresh(study, attempt)
    token = _watch.set(watch)
    try:
        yield watch
    except BaseException as error:
        # Whoever pressed Ctrl-C knows of it, and must not be kept waiting.
        if isinstance(error, KeyboardInterrupt) or ctrl_c.is_pressed:
            raise
        if watch.current:  # the fault came after the work, so the ledger and `rtbmi status` show a success
            _tell_of_success(watch, alerts)
        else:
            tell_of_failure(watch, alerts, error)
        raise
    finally:
        _watch.reset(token)
    _tell_of_success(watch, alerts)


def tell_of_failure(watch: WatchedRefresh, alerts: Alerts, error: BaseException) -> None:
    if not alerts.are_wanted(Occasion.FAILURE):
        return
    attempt = watch.attempt
    history, current, was_blind = History(attempt.study, attempt.study_file), None, False
    with suppress(OSError, InputError):  # the fault may be in the output folder itself
        history = history_of(attempt)
        current = current_run(attempt.out, history.study, attempt.study_file)
        was_blind = history.was_blind or bool(current and is_blinded(read_manifest(current)))
    lines = [
        _kind_of_failure(error, is_file_read=watch.file is not None),
        f"The current run is still {current}" if current else "No current run was found.",
        f"For the reason, see the command's output, or run: rtbmi status {attempt.out.absolute()}",
    ]
    headline = "the refresh failed" if attempt.command == "refresh" else "serve has failed"
    _tell(watch, alerts, history.study, headline, lines, watch.file.study.study.blind if watch.file else was_blind)


def _kind_of_failure(error: BaseException, is_file_read: bool) -> str:
    if isinstance(error, CrashError) or not isinstance(error, Exception):
        return "Its process crashed or was killed."
    if not is_file_read:
        return "The study file could not be read, or is not valid."
    if isinstance(error, InputError):
        return "The data were refused. They may be absent, half written, or at odds with the study file."
    if isinstance(error, OSError):
        return f"A file, a database or a server could not be used ({type(error).__name__})."
    return f"The software could not do its work ({type(error).__name__})."


def _tell_of_success(watch: WatchedRefresh, alerts: Alerts) -> None:
    """Tell of a recovery or a new run. A refresh that is both gets one message."""
    holds = {Occasion.RECOVERY: watch.is_recovery, Occasion.NEW_RUN: watch.is_new_run}
    if not (watch.file and alerts.are_wanted(*(occasion for occasion in holds if holds[occasion]))):
        return
    if watch.is_new_run:
        headline = "the refresh has recovered, and made a new run" if watch.is_recovery else "there is a new run"
        line = f"The current run is now {watch.current}"
    else:
        headline, line = "the refresh has recovered", f"Nothing has changed. The current run is still {watch.current}"
    _tell(watch, alerts, watch.attempt.study, headline, [line], watch.file.study.study.blind)


def _tell(watch: WatchedRefresh, alerts: Alerts, study: str, headline: str, lines: list[str], is_blind: bool) -> None:
    subject = f"rtbmi, {study or watch.study.name}{' (dummy arms)' if is_blind else ''}: {headline}"
    body = [f"The study file is {watch.study.absolute()} on {platform.node()}.", *lines]
    send(alerts.targets, subject, "\n".join([DUMMY_ARMS, *body] if is_blind else body))
