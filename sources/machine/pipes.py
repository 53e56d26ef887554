"""Pipes between processes."""

import os
import sys

if sys.platform == "win32":
    from multiprocessing.connection import PipeConnection as PipeEnd
else:
    from multiprocessing.connection import Connection as PipeEnd

__all__ = ["PipeEnd", "take_standard_input"]


def take_standard_input() -> int:
    """As a descriptor for a thread to wait on. The rest of the process then has an empty one.

    On Windows a compiled library looks at the standard input as it loads, and would queue behind that thread for ever.
    """
    taken = os.dup(0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return taken
