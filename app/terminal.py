"""These functions write to the terminal. Whatever came from a user is shown as text, and never as markup."""

import logging
import sys
import time
from collections.abc import Iterable, Sequence

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rtbmi.flows.findings import say
from rtbmi.schemas.spelling import printable
from rtbmi.sources.machine.status_line import in_place_of_status

__all__ = ["answer", "say", "show_log", "show_table"]


def answer(line: str) -> None:
    """Print a line of the command's result to stdout. Every other message goes to stderr, through `say`."""
    with in_place_of_status():
        print(printable(line), flush=True)


def show_table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]], words: int) -> None:
    """Print a table to stderr. The first `words` columns are text, and the others are numbers."""
    table = Table(title=Text(printable(title)), title_justify="left", box=SIMPLE_HEAD, pad_edge=False)
    for position, head in enumerate(heads):
        table.add_column(Text(printable(head)), justify="left" if position < words else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    with in_place_of_status():
        Console(stderr=True, width=None if sys.stderr.isatty() else 200).print(table)


class _TimedLines(logging.Handler):
    start = time.time()  # this module is imported as the command begins

    def emit(self, record: logging.LogRecord) -> None:
        say(f"[{record.created - self.start:5.1f} s] {record.getMessage()}")


def show_log(debug: bool) -> None:
    """Send rtbmi's log to stderr, each line with the seconds since the command began."""
    log = logging.getLogger("rtbmi")
    log.handlers = [_TimedLines(logging.DEBUG if debug else logging.INFO)]
    log.propagate = False
    log.setLevel(logging.DEBUG)
