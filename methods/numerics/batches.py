"""How work is cut into pieces and spread over the machine's cores."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# --- Work in pieces whose size depends on the data and never on the machine, so that results are the same anywhere.
#
# Each piece has random numbers of its own. Stored runs therefore depend on these sizes.

BLOCK = 4_000_000  # numbers in the completed data of one block of imputations
BATCH = 2_000_000  # numbers in the largest array of one batch of fits
CHUNK = 500  # resamples in one step of an analysis
IN_CACHE = 40_000  # numbers in an array that is gone over many times. No result depends on this one


def reuse_freed_memory() -> None:
    """glibc hands freed memory back to the system, so that each batch would pay for its pages again.

    It keeps up to twice the size of the largest array that was freed, if that was under 32 MiB (see `man mallopt`).
    """
    np.empty(BLOCK)


def pieces(total: int, most: int) -> list[range]:
    """Consecutive ranges of nearly equal length, none longer than `most`, that cover `total`."""
    count = -(-total // max(most, 1))  # rounded up
    return [range(total * i // count, total * (i + 1) // count) for i in range(count)]


# --- How work is spread over the machine's cores.

MOST_WORKERS = 61  # that Python's pools of processes can wait for on Windows


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return min(os.cpu_count() or 1, MOST_WORKERS)


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Chunks run side by side, so BLAS must not start threads of its own. Its sums then have one order, too."""
    limit: AbstractContextManager[object] = _libraries().limit(limits=1, user_api="blas")
    return limit
