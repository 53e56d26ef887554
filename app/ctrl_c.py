"""Ctrl-C ends a command within two seconds, whatever its threads are doing.

The command gets one KeyboardInterrupt, and a second in which to unwind. That may not be enough: a library can swallow
the exception or stay in compiled code, and Python waits for every thread. So a thread of our own ends the process.
"""

import atexit
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from types import FrameType

from rtbmi.audit.interrupts import ctrl_c, last_acts, raise_if_pressed, writing
from rtbmi.sources.machine.signals import Listener, interrupt_main_thread, listen_for_ctrl_c

GRACE = 1.0  # seconds in which to unwind
MESSAGE = "Interrupted. Finished tasks are cached for the next run."


@dataclass
class _Command:
    ended: threading.Event = field(default_factory=threading.Event)
    status: int | None = None  # its exit status, if it ended by itself and so has already said why
    is_overdue: bool = False  # a last act has taken too long, so a second Ctrl-C may end the process at once
    listener: Listener | None = None


_command = _Command()


def ending_promptly(command: Callable[[], None]) -> None:
    """Run a command as the whole work of this process."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # a background job, which ignores Ctrl-C
        return command()
    # A handler must wait for the main thread to return to Python. The listener hears at once.
    _command.listener = listen_for_ctrl_c()
    threading.Thread(target=_watch, args=(_command.listener,), name="Ctrl-C", daemon=True).start()
    signal.signal(signal.SIGINT, _on_signal)
    sys.unraisablehook = _on_unraisable
    atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)  # the last to run: nothing is left to interrupt
    try:
        try:
            command()
        finally:
            ctrl_c.is_raised = True
    except SystemExit as stop:
        _command.status = stop.code if isinstance(stop.code, int) else None
        raise
    except KeyboardInterrupt:
        ctrl_c.is_pressed = True
    finally:
        _command.ended.set()
        if ctrl_c.is_pressed:
            _end()
    return None


def let_it_wind_up() -> None:
    """Give Ctrl-C back to Python, for a command such as `serve` that needs time to stop in good order."""
    if _command.listener and signal.getsignal(signal.SIGINT) is _on_signal:
        _command.listener.stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_signal(number: int, frame: FrameType | None) -> None:
    if _command.is_overdue:
        os._exit(1)
    ctrl_c.is_pressed = True
    # An import that is interrupted can end in any error, or in a crash.
    if not any(each.f_code.co_filename.startswith("<frozen importlib") for each, _ in traceback.walk_stack(frame)):
        raise_if_pressed()


def _on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    if unraisable.exc_type is KeyboardInterrupt:  # it fell in a destructor, from where it cannot spread
        ctrl_c.is_raised = False
    else:
        sys.__unraisablehook__(unraisable)


def _watch(listener: Listener) -> None:
    """Wait for Ctrl-C, give the command GRACE seconds to unwind, and then end the process."""
    listener.wait()
    ctrl_c.is_pressed = True
    sys.setswitchinterval(1e-4)  # or each system call from here on would wait 5 ms for a thread that computes
    deadline = time.monotonic() + GRACE
    while not _command.ended.wait(0.02) and time.monotonic() < deadline:
        if not ctrl_c.is_raised:  # the signal came at a moment when it could not be raised, so try again
            interrupt_main_thread()
    _end()


def _end() -> None:
    """Do the last acts, such as recording the interruption, wait for any write under way, and exit."""
    ctrl_c.is_raised = True
    patience = threading.Timer(GRACE, setattr, (_command, "is_overdue", True))
    with suppress(RuntimeError):  # no thread starts once Python has begun to exit
        patience.start()
    for act in last_acts[::-1]:
        with suppress(Exception):
            act()
    with writing:
        with suppress(OSError, ValueError):  # a closed pipe
            if _command.status is None:
                print(MESSAGE, file=sys.stderr, flush=True)
            sys.stdout.flush()
        os._exit(1 if _command.status is None else _command.status)
