"""The pages of each table and figure are cached one by one, and drawn on cores that would otherwise be idle."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

from rtbmi.audit.fingerprint import fingerprint, installed_fonts
from rtbmi.methods.numerics.progress import Advance
from rtbmi.tasks.processes import in_a_process, spare_cores
from rtbmi.tasks.store import Stored
from rtbmi.tlf.model import Paper
from rtbmi.tlf.render.press import Draw, Press
from rtbmi.tlf.render.sheets import Sheets, draw_in_worker

MOST_WORKERS = 2  # Each takes memory, and more would only wait for the figures to be built.


class CachingPress(Press):
    """This keeps sheets in the cache `folder`, under a hash of their HTML and paper, the fonts and the `software`."""

    def __init__(self, folder: str, software: str) -> None:
        super().__init__()
        self.folder, self.depends_on = folder, (software, installed_fonts())
        workers = min(spare_cores(), MOST_WORKERS)
        self.threads = ThreadPoolExecutor(workers) if workers else None  # Each waits for one worker.

    def draw(self, draw: Draw, html: str, paper: Paper, advance: Advance) -> Sheets | None:
        stored = Stored[Sheets](self.folder, fingerprint(("sheets", self.depends_on, html, paper)))
        if stored.use():
            kept = stored.load()
            advance(2 * kept.pages)
            return kept
        if sheets := draw(html, advance):
            stored.save(sheets)
        return sheets

    def offer(self, html: str, paper: Paper, advance: Advance) -> Future[Sheets | None] | None:
        def by_a_worker(html: str, advance: Advance) -> Sheets | None:
            return in_a_process(draw_in_worker, paper, html, advance=advance)

        if self.threads is None:
            return None
        return self.threads.submit(copy_context().run, self.draw, by_a_worker, html, paper, advance)

    def close(self) -> None:
        if self.threads:
            self.threads.shutdown(wait=False, cancel_futures=True)  # One that is under way ends with its worker.
