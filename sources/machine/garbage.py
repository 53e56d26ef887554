"""Python's search for garbage is made less often where it would only cost time.

Imports and page layout make millions of objects that stay in use, and each search goes over them again.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

RARELY = 100_000  # new objects between searches, where Python's own number is at most 2,000


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Search rarely within the block, and then as often as before. This is for a process that is not our own."""
    before = gc.get_threshold()
    is_often = 0 < before[0] < RARELY  # 0 stands for never
    if is_often:
        gc.set_threshold(RARELY)
    try:
        yield
    finally:
        if is_often:
            gc.set_threshold(*before)
