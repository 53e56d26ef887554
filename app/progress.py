"""`showing_progress` shows how far the work has got, on a terminal, in a notebook or to a function of the user's."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from rtbmi.methods.numerics.progress import Watch, Work, watching
from rtbmi.schemas.spelling import printable
from rtbmi.sources.machine.status_line import show_status

TICK = 0.2  # seconds between looks at the work
PATIENCE = 1.5  # seconds before anything is shown, so that quick work stays silent
BETWEEN_LINES = 10  # seconds, where a line cannot be redrawn


class Progress(NamedTuple):
    """This says how far one piece of work has got."""

    work: str
    fraction: float | None  # from 0 to 1; None for work that cannot be counted
    elapsed: float  # seconds
    remaining: float | None  # seconds, at the pace so far; None until that is known

    def __str__(self) -> str:
        if self.fraction is None:
            return f"{self.work}: {_duration(self.elapsed)}"
        left = "" if self.remaining is None else f", {_duration(self.remaining)} left"
        return f"{self.work}: {int(100 * self.fraction)}%{left}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def under_way(listed: Sequence[Work], now: float) -> list[Progress]:
    """Return the progress of each piece of work that has started and has not finished."""
    found = []
    for work in listed:
        if work.started is None or work.is_finished:
            continue
        fraction = work.done / work.total if work.total and work.total != 1 else None
        remaining = None
        if fraction and work.counted > work.started:
            expected_end = work.started + (work.counted - work.started) / fraction
            if expected_end > now:  # else it has slowed down, and the pace so far says nothing
                remaining = expected_end - now
        found.append(Progress(work.name, fraction, now - work.started, remaining))
    return found


Show = Callable[[list[Progress]], object]  # an empty list clears the display


@contextmanager
def showing_progress(progress: bool | Callable[[Progress], object] | None = None) -> Iterator[None]:
    """Show the progress of the work within, from another thread. `progress` means what it does for `analyze`."""
    show, began, ended = _display(progress), time.monotonic(), threading.Event()
    patience = 0 if callable(progress) else PATIENCE

    def keep_showing(watch: Watch, show: Show) -> None:
        while not ended.wait(TICK):
            if (now := time.monotonic()) - began >= patience:
                show(under_way(list(watch.listed), now))
        show([])

    with watching() as watch:
        ticker = threading.Thread(target=keep_showing, args=(watch, show), daemon=True) if show else None
        if ticker:
            ticker.start()
        try:
            yield
        finally:
            ended.set()
            if ticker:
                ticker.join()
    if callable(progress):
        progress(Progress("Done", 1.0, time.monotonic() - began, 0.0))


def _display(progress: bool | Callable[[Progress], object] | None) -> Show | None:
    if callable(progress):
        return lambda works: [progress(work) for work in works]
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress is {progress!r}. Give True, False, None or a function.")
    if progress is False:
        return None
    ipython = sys.modules.get("IPython")  # which a notebook's kernel has imported already
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _to_notebook()
    if sys.stderr and sys.stderr.isatty():
        return lambda works: show_status(_one_line(works))
    return _to_log() if progress else None


def _one_line(works: list[Progress]) -> str:
    return printable(" | ".join(" ".join(str(work).split()) for work in works))


def _to_notebook() -> Show:
    """Return a function that keeps rewriting one output of plain text, which needs no widgets."""
    handle: Any = None
    shown = ""

    def show(works: list[Progress]) -> None:
        nonlocal handle, shown
        text = "\n".join(printable(str(work)) for work in works)
        if text == shown:
            return
        if handle:
            handle.update({"text/plain": text}, raw=True)
        else:
            handle = sys.modules["IPython.display"].display({"text/plain": text}, raw=True, display_id=True)
        shown = text

    return show


def _to_log() -> Show:
    due = 0.0

    def show(works: list[Progress]) -> None:
        nonlocal due
        if works and time.monotonic() >= due:
            print(_one_line(works), file=sys.stderr, flush=True)
            due = time.monotonic() + BETWEEN_LINES

    return show
