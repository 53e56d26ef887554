"""The status line shows progress below all other lines. It is redrawn with a carriage return, and no escape code."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.text import Text

_writing = threading.RLock()
_width_shown = 0


def show_status(text: str) -> None:
    """Show the text as the status line, or clear that line if the text is empty."""
    global _width_shown
    line = Text(text)
    if text:
        columns = 0
        with suppress(OSError):
            columns = os.get_terminal_size(sys.stderr.fileno()).columns
        line.truncate((columns or 80) - 1, overflow="crop")  # a line that wraps cannot be redrawn
    with _writing:
        if text or _width_shown:
            print("\r" + line.plain + " " * (_width_shown - line.cell_len), end="\r", file=sys.stderr, flush=True)
        _width_shown = line.cell_len


@contextmanager
def in_place_of_status() -> Iterator[None]:
    """Clear the status line, and keep it clear while ordinary lines are written."""
    with _writing:
        show_status("")
        yield
