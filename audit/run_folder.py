"""`seal` writes a run folder, and `recording_failure` enters a run that failed in the ledger.

A run folder appears whole or not at all, and is never overwritten.
"""

import functools
import hashlib
import json
import logging
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from threading import Event
from typing import Any

from rtbmi.audit import ledger
from rtbmi.audit.interrupts import ctrl_c, if_interrupted, uninterrupted
from rtbmi.audit.locks import locked
from rtbmi.audit.manifest import CHECKSUM, MANIFEST, checksum_line, data_extents, user
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.outputs import file_name
from rtbmi.sources.machine.access import let_read, make_file, make_folder, note_on_group_access
from rtbmi.sources.machine.faults import may_be_in_use, patiently, remove_folder
from rtbmi.sources.machine.system import unreserved
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.tlf.render.flaws import PDF
from rtbmi.tlf.render.run_line import with_run

PARTIAL = ".partial-"
SCAN_SECONDS = 10.0  # for which a virus scanner may keep a new run's files open, so that it cannot be renamed

log = logging.getLogger("rtbmi")

_handed_over: ContextVar[Event | None] = ContextVar("handed_over", default=None)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class RunAttempt:
    out: Path  # the folder in which it tries to make a run
    command: str
    study_file: str
    study: str = ""
    access: str = "private"
    is_blinded: bool = False
    only: tuple[str, ...] = ()  # the analyses of a partial run
    started: str = field(default_factory=now)
    is_recorded: bool = False  # an attempt gets one line in the ledger, even if both an error and Ctrl-C end it

    @functools.cached_property
    def name(self) -> str:
        """Return the name of the run folder: the study's id, the starting time and a random suffix."""
        stamp = datetime.fromisoformat(self.started).strftime("%Y%m%dT%H%M%SZ")
        return unreserved(f"{file_name(self.study)}-{stamp}-{secrets.token_hex(3)}")

    def of(self, file: StudyFile) -> StudyFile:
        """Take the study's id, access and blinding from its file, once that has been read, and return the file."""
        self.study, self.access = file.study.study.id, file.study.output.access
        self.is_blinded = file.study.study.blind
        return file

    def record(self, status: str, **facts: object) -> None:
        """Enter the attempt in the ledger, unless it is there already. The caller holds the folder's lock."""
        about: dict[str, object] = {"command": self.command, "study": self.study, "study_file": self.study_file}
        about |= {key: value for key, value in (("blind", self.is_blinded), ("only", self.only)) if value}
        with uninterrupted():
            if not self.is_recorded:
                ledger.append(self.out, {"time": now(), "user": user(), **about, "status": status, **facts})
                self.is_recorded = True

    def make_folder(self, path: Path) -> None:
        make_folder(path, self.access, group_writes=path == self.out)  # only `out` itself is for the team to write to

    def shared_file(self, name: str) -> Path:
        """Return the path of a file in `out` that every run opens for writing, and make it if it is absent."""
        self.make_folder(self.out)
        make_file(self.out / name, self.access)
        return self.out / name


@contextmanager
def holding_the_ledger(attempt: RunAttempt) -> Iterator[None]:
    """Keep other processes from writing to the output folder's ledger within."""
    with locked(attempt.shared_file(".lock")):
        attempt.shared_file(ledger.LEDGER)
        try:
            yield
        finally:
            _settle_partial_runs(attempt.out)


def _settle_partial_runs(out: Path) -> None:
    """Give each partial folder its final name if the ledger has its line, and otherwise remove it.

    The ledger's line is what makes a run exist. This also settles whatever a killed run left behind.
    """
    recorded = {entry.get("run") for entry in ledger.read_ledger(out)}
    for folder in out.glob(f"{PARTIAL}*"):
        name = folder.name.removeprefix(PARTIAL)
        if name not in recorded:
            remove_folder(folder)
            continue
        try:
            patiently(functools.partial(folder.rename, out / name), 0 if ctrl_c.is_pressed else SCAN_SECONDS)
        except OSError as error:
            if not may_be_in_use(error):  # if another program has it open, it is left to the next run
                raise


def seal(attempt: RunAttempt, files: Mapping[str, bytes], manifest: Mapping[str, Any]) -> Path:
    """Write the files and their manifest as a new run folder, enter it in the ledger, and return its path."""
    folder = attempt.out.resolve() / attempt.name
    if PDF in files:
        files = {**files, PDF: with_run(files[PDF], attempt.name, datetime.fromisoformat(attempt.started))}
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(files.items())}
    with holding_the_ledger(attempt):
        run = {"folder": str(folder), "command": attempt.command, "started": attempt.started, "finished": now()}
        whole = {**manifest, "run": {**run, "ledger_before": ledger.head(attempt.out)}, "files": hashes}
        text = json.dumps(whole, indent=2).encode() + b"\n"
        partial = folder.with_name(PARTIAL + folder.name)
        attempt.make_folder(partial)
        for name, content in {**files, MANIFEST: text, CHECKSUM: checksum_line(text)}.items():
            attempt.make_folder((partial / name).parent)
            _write(partial / name, content, attempt.access)
        facts = {"manifest_sha256": hashlib.sha256(text).hexdigest(), "inputs": data_extents(manifest)}
        if "monitoring" in manifest:  # Later runs read their trend from the ledger.
            facts["monitoring"] = manifest["monitoring"]
        # A partial run has a status of its own, so that no release takes it for a study's current run.
        attempt.record("partial" if attempt.only else "completed", run=folder.name, **facts)
    if not folder.is_dir():
        problem = f"The run is complete, but another program has a file open in {partial}, so it cannot be renamed."
        raise OSError(f"{problem} Close it, and the next run will rename the folder to {folder.name}.")
    if attempt.access == "group" and (note := note_on_group_access(folder.parent)):
        log.warning("%s", note)
    return folder


def record(attempt: RunAttempt, status: str, **facts: object) -> None:
    """Enter in the ledger an attempt that makes no run folder."""
    with holding_the_ledger(attempt):
        attempt.record(status, **facts)


def _write(path: Path, content: bytes, access: str) -> None:
    with path.open("xb") as file:
        let_read(path, access)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def recording_failure(attempt: RunAttempt, unless: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    """Enter any error or Ctrl-C within in the ledger, except an error of the class `unless`.

    One that is entered inside another takes over for good, so a command records only until its flow has started.
    """
    handed_over = Event()

    def enter(error: BaseException) -> None:
        if not (handed_over.is_set() or isinstance(error, unless)):
            record_failure(attempt, error)

    with if_interrupted(lambda: enter(KeyboardInterrupt())):
        if outer := _handed_over.get():
            outer.set()
        token = _handed_over.set(handed_over)
        try:
            yield
        except BaseException as error:
            if ctrl_c.is_pressed and isinstance(error, Exception):  # a library turned Ctrl-C into its own error
                raise KeyboardInterrupt from error  # which is recorded as a last act
            enter(error)
            raise
        finally:
            _handed_over.reset(token)


def record_failure(attempt: RunAttempt, error: BaseException) -> None:
    status, reason = status_and_reason(error)
    # The first fault is the one to report, even if it also stops it being recorded.
    with suppress(OSError):
        record(attempt, status, reason=reason)


def status_and_reason(error: BaseException) -> tuple[str, str]:
    """Return what the ledger says of a run that raised this error. The reason may quote data, but no password."""
    reason = " ".join(map(str, error.findings[:5])) if isinstance(error, InputError) else str(error)
    status = "failed" if isinstance(error, Exception) else "interrupted"
    reason = re.sub(r"(?<=://)[^/\s]*@", "", reason)  # takes the user and password out of each URL
    return status, reason[:2000] or type(error).__name__
