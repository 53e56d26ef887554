"""A `Press` gets the sheets of a report's outputs drawn, in this thread and in any others that can help."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing

from rtbmi.methods.numerics.progress import Advance, Work, result_of, working
from rtbmi.tlf.model import Figure, Paper, Report, TextTable
from rtbmi.tlf.render import fonts
from rtbmi.tlf.render.markup import output_html
from rtbmi.tlf.render.sheets import Sheets, Typesetter

ROWS_ON_A_PAGE = 25  # roughly

Draw = Callable[[str, Advance], Sheets | None]  # as `Typesetter.draw` does


class Press:
    """This serves one report. It draws every output itself, unless a subclass has a cache or workers."""

    def __init__(self) -> None:
        self._queued: dict[str, Future[Sheets | None] | None] = {}  # by HTML
        self._counted = Work("", None)  # Workers count their pages before the work is listed.

    def draw(self, draw: Draw, html: str, paper: Paper, advance: Advance) -> Sheets | None:
        return draw(html, advance)

    def offer(self, html: str, paper: Paper, advance: Advance) -> Future[Sheets | None] | None:
        """Queue an output for a worker, and return its future. Return None if there are no workers."""
        return None

    def start(self, report: Report) -> list[str]:
        """Offer the outputs to the workers, and return their HTML. The report may still lack some of its outputs."""
        htmls = [output_html(output, report.paper) for output in report.outputs]
        drawings = [output.body.svg for output in report.outputs if isinstance(output.body, Figure)]
        if not all(map(fonts.can_print, [*htmls, *drawings])):  # Chinese, for example, which sheets cannot have
            return []
        for html in htmls:
            if html not in self._queued:
                self._queued[html] = self.offer(html, report.paper, self._advance)
        return htmls

    def sheets(self, report: Report) -> list[Sheets]:
        """Return the sheets of each output. There are none at all if any output must be drawn within the report."""
        try:
            htmls = self.start(report)
            return self._finish(htmls, report) if htmls else []
        finally:
            for future in filter(None, self._queued.values()):
                future.cancel()

    def _finish(self, htmls: list[str], report: Report) -> list[Sheets]:
        drawn: dict[str, Sheets] = {}
        with (
            working("Drawing the tables and figures", 2 * likely_pages(report)) as work,
            closing(Typesetter(report.paper)) as typesetter,
        ):
            self._counted.whole = work
            work.advance(self._counted.done)
            # Workers take from the front of the queue, so this thread takes what is left from the back.
            for html in reversed([each for each in self._queued if each in htmls]):
                if (future := self._queued[html]) and not future.cancel():
                    sheets = result_of(future)
                else:
                    sheets = self.draw(typesetter.draw, html, report.paper, self._advance)
                if sheets is None:
                    return []
                drawn[html] = sheets
        return [drawn[html] for html in htmls]

    def _advance(self, amount: int) -> None:
        if work := self._counted.whole:  # The total is a guess, and the work must not seem to be finished too soon.
            work.total = max(work.total or 0, work.done + amount + 1)
        self._counted.advance(amount)


def likely_pages(report: Report) -> int:
    """Return a guess at the pages of the outputs, each of which starts a new one."""
    tables = [output.body for output in report.outputs if isinstance(output.body, TextTable)]
    rows = [sum(len(group.rows) + 1 for group in table.groups) for table in tables]
    return len(report.outputs) + sum(each // ROWS_ON_A_PAGE for each in rows)
