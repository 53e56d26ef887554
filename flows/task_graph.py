"""The tasks that one flow run has submitted, and which needs which."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.flows.cluster import wait_for_task
from rtbmi.flows.run_log import RunLog
from rtbmi.methods.numerics.cores import cores
from rtbmi.tasks.step import Step, each_stored, software
from rtbmi.tasks.store import Stored, private_folder

T = TypeVar("T")

THREADS: Any = ThreadPoolTaskRunner(max_workers=cores())


@dataclass
class Submitted:
    step: str
    label: str
    future: PrefectFuture[None]
    needs: list[str]
    cache: str = ""  # "hit" or "miss", once it has finished


@dataclass
class TaskGraph:
    log: RunLog = field(default_factory=RunLog)
    folder: Path = field(default_factory=lambda: private_folder("cache"))
    submitted: dict[str, Submitted] = field(default_factory=dict)  # by cache key

    def put(self, value: T) -> Stored[T]:
        """A handle by which tasks can take `value`."""
        # The software counts too: a pickle names its classes' modules, and a sample carries its fit.
        stored = Stored[T](str(self.folder), fingerprint((software(("methods", "sources")), value)))
        if not stored.use():
            stored.save(value)
        return stored

    def submit(
        self, step: Step[T], label: str, *arguments: object, depends_on: object = None, known: T | None = None
    ) -> Stored[T]:
        """Start a step once those it takes handles from are done. Analyses that ask for the same work share it.

        `depends_on` stands for whatever decides the result besides the arguments and the software. `known` is the
        result, if this process has computed it already; the task then only enters it in the cache.
        """
        result = Stored[T](str(self.folder), step.key((*arguments, depends_on)))
        if result.key in self.submitted:
            return result
        if known is not None and not result.use():
            result.record.unlink(missing_ok=True)  # or it would count as a cache hit
            result.save(known)

        keys: list[str] = []
        each_stored(arguments, lambda stored: keys.append(stored.key))
        needs = [key for key in keys if key in self.submitted]
        name = f"{step.name} {label}".replace("{", "{{").replace("}", "}}")  # Prefect takes it as a format string
        task = step.task(self.folder).with_options(task_run_name=name)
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
            wait_for_task(task.future, self.log.say)
            task.future.result()
            task.cache = "hit" if task.future.state.name == "Cached" else "miss"
            self.log.say(f"Task {task.step} ({task.label}): cache {task.cache}", logging.DEBUG)

    def tally(self) -> str:
        counts = Counter(task.cache for task in self.submitted.values())
        return f"{counts['miss']} tasks computed, {counts['hit']} from the cache"

    def record(self) -> list[dict[str, Any]]:
        return [{"task": t.step, "label": t.label, "key": key, "cache": t.cache} for key, t in self.submitted.items()]
