"""Long work says how far it has got, and stops when it is asked to. Whoever watches decides what to show.

Start at `working`, which the work calls, and `watching`, which the watcher calls.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")
Advance = Callable[[int], object]  # Such a function is told of each amount of work that is done.

_counting = threading.Lock()


class Stopped(BaseException):
    """This ends work in another thread, which Ctrl-C itself never reaches."""


@dataclass(eq=False)
class Work:
    name: str
    total: float | None  # in any unit, such as bytes or resamples; None if it is not known
    whole: "Work | None" = None  # the work that this is a part of, which counts in the same unit
    done: float = 0
    started: float | None = None  # the time, by `time.monotonic`
    counted: float = 0  # the time at which `done` last grew

    @property
    def is_finished(self) -> bool:
        return self.total is not None and self.done >= self.total * (1 - 1e-9)

    def advance(self, amount: float) -> None:
        self._count(amount)
        stop_if_asked()

    def finish(self) -> None:
        """Count all that remains as done, as when the work ended early or its result was cached."""
        self._count((self.total or 0) - self.done)

    def _count(self, amount: float) -> None:
        with _counting:
            self.done += amount
            now = time.monotonic()
            self.started = self.started or now
            self.counted = now if amount else self.counted
        if self.whole:
            self.whole._count(amount)


@dataclass
class Watch:
    listed: list[Work] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)
_part: ContextVar[Work | None] = ContextVar("part", default=None)


@contextmanager
def watching() -> Iterator[Watch]:
    """Yield a watch on the work in this thread, and in any with a copy of its context. That work stops on exit."""
    outer = _watch.get()
    watch = Watch(outer.listed) if outer else Watch()
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        watch.stop.set()
        _watch.reset(token)


def expect(name: str, total: float | None) -> Work:
    """List and return work that is done in parts, which may start later and elsewhere, until they reach `total`."""
    work = Work(name, total)
    if watch := _watch.get():
        watch.listed.append(work)
    return work


@contextmanager
def part_of(whole: Work, amount: float) -> Iterator[Work]:
    """Within this block, what a `working` does counts as an `amount` of the `whole`, and is not listed itself."""
    part = Work(whole.name, amount, whole)
    token = _part.set(part)
    try:
        yield part
    finally:
        _part.reset(token)


@contextmanager
def working(name: str, total: float | None = None) -> Iterator[Work]:
    """Yield the `Work` that the block is to advance, and list it for any watcher until the block ends."""
    work, watch = _part.get() or expect(name, total), _watch.get()
    try:
        work.advance(0)
        yield work
    finally:
        if watch and not work.whole:
            watch.listed.remove(work)


def start_part() -> None:
    """Start the clock of the work that this step is a part of. It is for a step too short to count as it goes."""
    if part := _part.get():
        part.advance(0)


def stop_if_asked() -> None:
    if (watch := _watch.get()) and watch.stop.is_set():
        raise Stopped


def result_of(future: Future[T]) -> T:
    """Return the future's result after many short waits. Ctrl-C cannot end a wait on Windows, or once polars loads."""
    while not wait([future], timeout=0.1).done:
        stop_if_asked()
    return future.result()
