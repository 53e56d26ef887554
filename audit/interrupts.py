"""These functions keep the files and the ledger sound wherever Ctrl-C falls. `app/ctrl_c.py` acts on them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _CtrlC:
    """The state of Ctrl-C is kept in plain flags, since a signal's handler must take no lock."""

    is_pressed: bool = False  # this is only ever set in a command, whose process is then about to end
    is_raised: bool = False  # a KeyboardInterrupt has been raised, and a second would break off the unwinding


ctrl_c = _CtrlC()
last_acts: list[Callable[[], object]] = []  # to be called before an interrupted process ends
writing = threading.RLock()  # held during uninterrupted work
_writers: list[threading.Thread] = []


def raise_if_pressed() -> None:
    """Raise KeyboardInterrupt if Ctrl-C was pressed: once, in the main thread, and not in uninterrupted work."""
    thread = threading.main_thread()
    if ctrl_c.is_pressed and not ctrl_c.is_raised and threading.get_ident() == thread.ident and thread not in _writers:
        ctrl_c.is_raised = True
        raise KeyboardInterrupt


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end of brief work that must not be left half done, in any thread."""
    with writing:
        _writers.append(threading.current_thread())
        try:
            yield
        finally:
            _writers.pop()
    raise_if_pressed()


@contextmanager
def if_interrupted(act: Callable[[], object]) -> Iterator[None]:
    """After a Ctrl-C within, another thread calls `act` before the process ends, whether or not this one unwinds.

    So it must be safe to call twice, and at the same time as the code within.
    """
    last_acts.append(act)
    try:
        yield
    finally:
        if not ctrl_c.is_pressed:
            last_acts.remove(act)
