"""Work is cut into pieces and spread over the machine's cores.

A piece's size depends on the data and never on the machine, so that results are the same anywhere. Each piece has
random numbers of its own, so stored runs depend on these sizes.
"""

import operator
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

BLOCK = 4_000_000  # numbers in the completed data of one block of imputations
BATCH = 2_000_000  # numbers in the largest array of one batch of fits
CHUNK = 500  # resamples in one step of an analysis
IN_CACHE = 40_000  # numbers in an array that is gone over many times. No result depends on this one
MOST_WORKERS = 61  # the processes that a pool can wait for on Windows


def reuse_freed_memory() -> None:
    """Make glibc keep freed memory, which it would otherwise hand back so that each batch paid for its pages again.

    It keeps up to twice the size of the largest array that was freed, if that was under 32 MiB (see `man mallopt`).
    """
    np.empty(BLOCK)


def pieces(total: int, most: int) -> list[range]:
    """Return consecutive ranges of nearly equal length, none longer than `most`, that cover `total`."""
    count = -(-total // max(most, 1))  # rounded up
    return [range(total * i // count, total * (i + 1) // count) for i in range(count)]


def cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return min(os.cpu_count() or 1, MOST_WORKERS)


_shared_by: ContextVar[Callable[..., Any]] = ContextVar("shared_by", default=operator.call)


@contextmanager
def sharing(call: Callable[..., Any]) -> Iterator[None]:
    """Within this block, `shared` hands its function and arguments to `call`, which may use another process."""
    token = _shared_by.set(call)
    try:
        yield
    finally:
        _shared_by.reset(token)


def shared(function: Callable[..., T], *arguments: object) -> T:
    """Return the result of a pure function that makes many short calls, at which threads would have to take turns."""
    result: T = _shared_by.get()(function, *arguments)
    return result


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread within a `with` block, since chunks run side by side. That also fixes its sums' order."""
    limit: AbstractContextManager[object] = _libraries().limit(limits=1, user_api="blas")
    return limit
