"""Long work says how far it has got, and stops when it is asked to. Whoever watches decides what to show."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")

_counting = threading.Lock()


class Stopped(BaseException):
    """Ends work in another thread, which Ctrl-C itself never reaches."""


@dataclass(eq=False)
class Work:
    name: str
    total: float | None  # in any unit, such as bytes or resamples; None if it is not known
    whole: "Work | None" = None  # that this is a part of, in the same unit
    done: float = 0
    started: float | None = None  # by `time.monotonic`
    counted: float = 0  # when `done` last grew, likewise

    @property
    def is_finished(self) -> bool:
        return self.total is not None and self.done >= self.total * (1 - 1e-9)

    def advance(self, amount: float) -> None:
        self._count(amount)
        stop_if_asked()

    def finish(self) -> None:
        """Also for work that ended early, or whose result was cached."""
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
    """Of the work within, in this thread and in any that is given a copy of its context. That stops when this ends."""
    outer = _watch.get()
    watch = Watch(outer.listed) if outer else Watch()
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        watch.stop.set()
        _watch.reset(token)


def expect(name: str, total: float | None) -> Work:
    """Work that is done in parts, which may start later and elsewhere. It ends when they add up to `total`."""
    work = Work(name, total)
    if watch := _watch.get():
        watch.listed.append(work)
    return work


@contextmanager
def part_of(whole: Work, amount: float) -> Iterator[Work]:
    """What a `working` within does counts towards `whole`, and is not listed itself."""
    part = Work(whole.name, amount, whole)
    token = _part.set(part)
    try:
        yield part
    finally:
        _part.reset(token)


@contextmanager
def working(name: str, total: float | None = None) -> Iterator[Work]:
    work, watch = _part.get() or expect(name, total), _watch.get()
    try:
        work.advance(0)
        yield work
    finally:
        if watch and not work.whole:
            watch.listed.remove(work)


def start_part() -> None:
    """For a step too short to count as it goes: it starts the clock of the work that it is a part of."""
    if part := _part.get():
        part.advance(0)


def stop_if_asked() -> None:
    if (watch := _watch.get()) and watch.stop.is_set():
        raise Stopped


def result_of(future: Future[T]) -> T:
    """Ctrl-C does not end a wait on Windows, or once polars has been imported. So each wait is short."""
    while not wait([future], timeout=0.1).done:
        stop_if_asked()
    return future.result()
