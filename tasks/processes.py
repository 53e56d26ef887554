"""Other processes for work that is mostly Python's own, which threads cannot share.

Prefect's ProcessPoolTaskRunner starts a whole task engine for each task, and left the cores idle a third of
the time. Here the task stays in its thread, and only the arithmetic moves.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from rtbmi.methods.numerics.cores import cores, one_blas_thread

T = TypeVar("T")

_pool: ContextVar[ProcessPoolExecutor | None] = ContextVar("pool", default=None)


def _start_worker() -> None:
    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the flow winds up, and then ends us
    one_blas_thread()


@contextmanager
def worker_processes() -> Iterator[None]:
    """They start only when first needed."""
    pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), _start_worker)
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)


def in_a_process(function: Callable[..., T], *arguments: Any) -> T:
    """Or right here on a Dask worker, which is a process of its own already."""
    pool = _pool.get()
    return pool.submit(function, *arguments).result() if pool else function(*arguments)
