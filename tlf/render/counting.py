"""A document's pages are counted as WeasyPrint lays them out, and again as it paints them."""

import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rtbmi.methods.numerics.progress import Advance


@contextmanager
def counting_layout(advance: Advance) -> Iterator[None]:
    """Advance by 1 for each page that this thread lays out, which WeasyPrint tells only in its log."""
    thread, logger = threading.get_ident(), logging.getLogger("weasyprint.progress")
    level, own_level, laid_out = logger.getEffectiveLevel(), logger.level, 0

    def count(record: logging.LogRecord) -> bool:
        nonlocal laid_out
        if threading.get_ident() == thread and (page := re.search(r"Page (\d+)", record.getMessage())):
            new = max(0, int(page[1]) - laid_out)  # later passes, for the page numbers, start at 1 again
            laid_out += new
            advance(new)
        return record.levelno >= level

    logger.addFilter(count)
    logger.setLevel(min(level, logging.INFO))
    try:
        yield
    finally:
        logger.setLevel(own_level)
        logger.removeFilter(count)


def count_painting(document: Any, advance: Advance) -> None:
    """Make each page of the document advance by 1 once it is painted."""

    def counted(paint: Callable[..., None], *arguments: object, **options: object) -> None:
        paint(*arguments, **options)
        advance(1)

    for page in document.pages:
        page.paint = partial(counted, page.paint)
