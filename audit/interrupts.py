"""What must hold of the files and the ledger wherever Ctrl-C finds a command. `app/ctrl_c.py` acts on it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class CtrlC:
    """Plain flags, since a signal's handler must take no lock."""

    is_pressed: bool = False  # only ever in a command, whose process is then about to end
    is_raised: bool = False  # as a KeyboardInterrupt. A second would break off the unwinding


ctrl_c = CtrlC()
last_acts: list[Callable[[], object]] = []
writing = threading.RLock()
_writers: list[threading.Thread] = []


def raise_if_pressed() -> None:
    """Once, in the main thread, and not in the middle of uninterrupted work."""
    thread = threading.main_thread()
    if ctrl_c.is_pressed and not ctrl_c.is_raised and threading.get_ident() == thread.ident and thread not in _writers:
        ctrl_c.is_raised = True
        raise KeyboardInterrupt


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For brief work that must not be left half done, in any thread. Ctrl-C acts after it."""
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
