"""Long work says how far it has got, and stops when it is asked to. Whoever watches decides what to show."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


class Stopped(BaseException):
    """Ends work in another thread, which Ctrl-C itself never reaches."""


@dataclass(eq=False)
class Work:
    name: str
    total: float | None  # in any unit, such as bytes or resamples; None if it is not known
    done: float = 0
    started: float = field(default_factory=time.monotonic)

    def advance(self, amount: float) -> None:
        self.done += amount
        stop_if_asked()


@dataclass
class Watch:
    under_way: list[Work] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def working(name: str, total: float | None = None) -> Iterator[Work]:
    work, watch = Work(name, total), _watch.get() or Watch()
    watch.under_way.append(work)
    try:
        yield work
    finally:
        watch.under_way.remove(work)


def stop_if_asked() -> None:
    if (watch := _watch.get()) and watch.stop.is_set():
        raise Stopped
