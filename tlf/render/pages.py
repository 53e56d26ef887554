"""How far WeasyPrint has got with a report: each page counts once when it is laid out, and once when it is painted."""

import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rtbmi.methods.numerics.progress import Work, working
from rtbmi.tlf.model import Report, Table

ROWS_ON_A_PAGE = 25  # roughly


@contextmanager
def counting_pages(report: Report) -> Iterator[Work]:
    """Of the layout, which WeasyPrint tells of only in its log. `count_painting` goes on from there."""
    thread, logger = threading.get_ident(), logging.getLogger("weasyprint.progress")
    level = logger.getEffectiveLevel()

    def count(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread and (page := re.search(r"Page (\d+)", record.getMessage())):
            pages = max(work.done, int(page[1]))  # later passes, for the page numbers, start at 1 again
            work.total = max(work.total or 0, 2 * pages)
            work.advance(pages - work.done)
        return record.levelno >= level

    with working("Drawing the report's pages", 2 * _likely_pages(report)) as work:
        own_level = logger.level
        logger.addFilter(count)
        logger.setLevel(min(level, logging.INFO))
        try:
            yield work
        finally:
            logger.setLevel(own_level)
            logger.removeFilter(count)


def count_painting(document: Any, work: Work) -> None:
    def counted(paint: Callable[..., None], *arguments: object, **options: object) -> None:
        paint(*arguments, **options)
        work.advance(1)

    work.total = work.done + len(document.pages)
    for page in document.pages:
        page.paint = partial(counted, page.paint)


def _likely_pages(report: Report) -> int:
    """The overview, the contents and each output start one."""
    tables = [output.body for output in report.outputs if isinstance(output.body, Table)]
    rows = [sum(len(group.rows) + 1 for group in table.groups) for table in tables]
    return bool(report.first_page) + 1 + len(report.outputs) + sum(count // ROWS_ON_A_PAGE for count in rows)
