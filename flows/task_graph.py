"""The tasks that one flow run has submitted, and what it has to tell."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.flows.cluster import wait_for_task
from rtbmi.flows.findings import show_findings
from rtbmi.methods.numerics.cores import cores
from rtbmi.schemas.findings import Finding
from rtbmi.tasks.step import Step, each_stored
from rtbmi.tasks.store import Stored, private_folder
from rtbmi.tlf.datasets.csv_files import csv_bytes

T = TypeVar("T")

THREADS: Any = ThreadPoolTaskRunner(max_workers=cores())

log = logging.getLogger("rtbmi")


@dataclass
class Submitted:
    step: str
    label: str
    future: PrefectFuture[None]
    needs: list[str]
    cache: str = ""  # "hit" or "miss", once it has finished


@dataclass
class Work:
    folder: Path = field(default_factory=lambda: private_folder("cache"))
    submitted: dict[str, Submitted] = field(default_factory=dict)  # by cache key
    lines: list[str] = field(default_factory=list)
    findings: list[tuple[str, Finding]] = field(default_factory=list)  # each with its analysis's id, or ""

    def say(self, message: str, level: int = logging.INFO) -> None:
        """For the terminal and the run's own log."""
        log.log(level, "%s", message)
        self.lines.append(f"{datetime.now(UTC).isoformat(timespec='milliseconds')} {message}\n")

    def log_file(self) -> bytes:
        return "".join(self.lines).encode()

    def note(self, findings: Iterable[Finding], analysis: str = "") -> None:
        """For findings.csv and for stderr, where one that several analyses share is shown once."""
        findings, known = list(findings), {finding for _, finding in self.findings}
        show_findings(finding for finding in findings if finding not in known)
        self.findings += [(analysis, finding) for finding in findings]

    def findings_file(self) -> bytes:
        rows = [{"analysis": analysis, **asdict(finding)} for analysis, finding in dict.fromkeys(self.findings)]
        return csv_bytes(pd.DataFrame(rows, columns=["analysis", *(column.name for column in fields(Finding))]))

    def put(self, value: T) -> Stored[T]:
        """A handle by which tasks can take `value`."""
        stored = Stored[T](str(self.folder), fingerprint(value))
        if not stored.use():
            stored.save(value)
        return stored

    def submit(self, step: Step[T], label: str, *arguments: object, depends_on: object = None) -> Stored[T]:
        """Start a step once those it takes handles from are done. Analyses that ask for the same work share it.

        `depends_on` stands for whatever decides the result besides the arguments and the software.
        """
        result = Stored[T](str(self.folder), step.key((*arguments, depends_on)))
        if result.key not in self.submitted:
            keys: list[str] = []
            each_stored(arguments, lambda stored: keys.append(stored.key))
            needs = [key for key in keys if key in self.submitted]
            task = step.task(self.folder).with_options(
                task_run_name=f"{step.name} {label}".replace("{", "{{").replace("}", "}}")
            )
            future = task.submit(result, arguments, wait_for=[self.submitted[key].future for key in needs])
            self.submitted[result.key] = Submitted(step.name, label, future, needs)
        return result

    def get(self, stored: Stored[T]) -> T:
        self.finish(stored.key)
        return stored.load()

    def finish(self, key: str) -> None:
        """Wait for a task. Raises what it, or the first task that it needs, raised."""
        task = self.submitted[key]
        if not task.cache:
            for needed in task.needs:
                self.finish(needed)
            wait_for_task(task.future, self.say)
            task.future.result()
            task.cache = "hit" if task.future.state.name == "Cached" else "miss"
            self.say(f"Task {task.step} ({task.label}): cache {task.cache}", logging.DEBUG)

    def tally(self) -> str:
        counts = Counter(task.cache for task in self.submitted.values())
        return f"{counts['miss']} tasks computed, {counts['hit']} from the cache"

    def record(self) -> list[dict[str, Any]]:
        return [{"task": t.step, "label": t.label, "key": key, "cache": t.cache} for key, t in self.submitted.items()]
