"""These functions control how Ctrl-C reaches this process and those that it starts.

On Windows, Ctrl-C is an event of the console, and not a signal.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

if sys.platform == "win32":
    import _thread
    import atexit
    import subprocess

    from rtbmi.sources.machine import windows

    # Popen's arguments for a process that Ctrl-C does not reach.
    BEYOND_CTRL_C: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
else:
    BEYOND_CTRL_C: dict[str, Any] = {"start_new_session": True}


class Listener(NamedTuple):
    wait: Callable[[], object]  # returns once Ctrl-C is pressed, even if the main thread is in compiled code
    stop: Callable[[], object]


def listen_for_ctrl_c() -> Listener:
    """Return a listener for Ctrl-C. Call this from the main thread, and wait in another."""
    if sys.platform == "win32":
        # Not by set_wakeup_fd, which each asyncio loop in the main thread takes for itself there.
        os.environ.setdefault("FOR_DISABLE_CONSOLE_CTRL_HANDLER", "1")  # or SciPy, built with Intel's Fortran, aborts
        pressed = threading.Event()
        stop = windows.on_ctrl_c(pressed.set)
        atexit.register(stop)
        return Listener(pressed.wait, stop)

    signals, sink = os.pipe()
    os.set_blocking(sink, False)
    signal.set_wakeup_fd(sink, warn_on_full_buffer=False)

    def wait() -> None:
        while os.read(signals, 1)[0] != signal.SIGINT:
            pass

    return Listener(wait, lambda: signal.set_wakeup_fd(-1))


def interrupt_main_thread() -> None:
    if sys.platform == "win32":
        _thread.interrupt_main()
    elif main_thread := threading.main_thread().ident:
        signal.siginterrupt(signal.SIGINT, True)  # importing polars, as statsmodels does, makes waits deaf to it
        signal.pthread_kill(main_thread, signal.SIGINT)


@contextmanager
def starting_deaf_workers() -> Iterator[None]:
    """Block Ctrl-C for the processes that start within, even during their imports.

    Windows has no such mask, so there they must ignore Ctrl-C themselves.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # which would lift the mask as it starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
