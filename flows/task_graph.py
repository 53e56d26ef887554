"""A `TaskGraph` submits the tasks of one flow run, and knows which task needs which."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.flows.cluster import wait_for_task
from rtbmi.flows.run_log import RunLog
from rtbmi.methods.numerics.progress import Stopped
from rtbmi.tasks.step import Step, each_stored, software
from rtbmi.tasks.store import Stored, private_folder

if TYPE_CHECKING:
    from prefect.futures import PrefectFuture

T = TypeVar("T")


@dataclass
class _Submitted:
    step: str
    label: str
    future: "PrefectFuture[None] | None"  # None if it was taken from the cache without Prefect
    needs: list[str]
    cache: str = ""  # "hit" or "miss", once it has finished
    callbacks: list[Callable[[], object]] = field(default_factory=list)  # those that are still to be called


@dataclass
class TaskGraph:
    log: RunLog = field(default_factory=RunLog)
    folder: Path = field(default_factory=lambda: private_folder("cache"))
    submitted: dict[str, _Submitted] = field(default_factory=dict)  # by cache key
    _calling_back: threading.RLock = field(default_factory=threading.RLock)

    def put(self, value: T) -> Stored[T]:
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
        future = self._start(step, label, result, arguments, needs)
        self.submitted[result.key] = _Submitted(step.name, label, future, needs)
        return result

    def _start(
        self, step: Step[T], label: str, result: Stored[T], arguments: tuple[object, ...], needs: list[str]
    ) -> "PrefectFuture[None] | None":
        name = f"{step.name} {label}".replace("{", "{{").replace("}", "}}")  # Prefect takes it as a format string
        task = step.task(self.folder, name)
        return task.submit(result, arguments, wait_for=[self.submitted[key].future for key in needs])

    def when_done(self, handle: Stored[Any], callback: Callable[[], object]) -> None:
        """Call back once, as soon as a submitted task's result is ready, cached or computed; never if it fails.

        Callbacks are called one at a time, in any thread, and before `finish` returns for that task.
        """
        task = self.submitted[handle.key]
        task.callbacks.append(callback)

        def if_completed(future: "PrefectFuture[None]") -> None:
            with suppress(Stopped):  # the flow is ending, and its own thread says why
                try:  # `future.state` would ask a server about a lost task, and outside a flow it would start one
                    has_completed = future.wrapped_future.result().is_completed()  # type: ignore[attr-defined]
                except Exception:  # it was cancelled, or its worker died. `finish` says so
                    return
                if has_completed:
                    self._call_back(task)

        if task.future and not task.cache:
            task.future.add_done_callback(if_completed)
        else:
            self._call_back(task)

    def _call_back(self, task: _Submitted) -> None:
        with self._calling_back:
            while task.callbacks:
                task.callbacks.pop(0)()

    def get(self, stored: Stored[T]) -> T:
        self.finish(stored.key)
        return stored.load()

    def finish(self, key: str) -> None:
        """Wait for a task, and raise whatever it raised, or whatever the first task that it needs raised."""
        task = self.submitted[key]
        if not task.cache:
            for needed in task.needs:
                self.finish(needed)
            if task.future:
                wait_for_task(task.future, self.log.say)
                task.future.result()
            task.cache = "miss" if task.future and task.future.state.name != "Cached" else "hit"
            self._call_back(task)
            self.log.say(f"Task {task.step} ({task.label}): cache {task.cache}", logging.DEBUG)

    def tally(self) -> str:
        counts = Counter(task.cache for task in self.submitted.values())
        return f"{counts['miss']} tasks computed, {counts['hit']} from the cache"

    def record(self) -> list[dict[str, Any]]:
        """Return the manifest's list of tasks."""
        return [{"task": t.step, "label": t.label, "key": key, "cache": t.cache} for key, t in self.submitted.items()]


class NotCached(Exception):
    """A task has to be computed."""


@dataclass
class CachedTasks(TaskGraph):
    """This graph needs no flow or server, and raises NotCached at the first task that would. Its log is held back."""

    log: RunLog = field(default_factory=lambda: RunLog(held=[]))

    def _start(
        self, step: Step[T], label: str, result: Stored[T], arguments: tuple[object, ...], needs: list[str]
    ) -> None:
        if not (result.record.exists() and result.use()):
            raise NotCached
