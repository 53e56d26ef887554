"""`in_a_process` sends work that is mostly Python's own, which threads cannot share, to another process.

Prefect's ProcessPoolTaskRunner starts a whole task engine for each task, and left the cores idle a third of
the time. Here the task stays in its thread, and only the arithmetic moves. The standard library's pool can neither
hear from a function that is under way nor end it, so each worker has a pipe of its own.
"""

import gc
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, TypeVar

from rtbmi.audit.interrupts import if_interrupted
from rtbmi.methods.numerics.batches import cores, one_blas_thread, sharing
from rtbmi.methods.numerics.progress import Advance, Stopped
from rtbmi.sources.machine.garbage import RARELY
from rtbmi.sources.machine.signals import starting_deaf_workers
from rtbmi.sources.machine.system import PipeEnd

T = TypeVar("T")

SAFE_PATH = "PYTHONSAFEPATH"
REPORT_SECONDS = 0.1  # at least, between a worker's reports of progress


@dataclass
class _Worker:
    pipe: PipeEnd
    unanswered: int = 0  # the jobs that it was sent, and whose results have not been read

    def send(self, function: Callable[..., object], arguments: Sequence[Any], reports: bool = False) -> None:
        self.pipe.send((function, arguments, reports))
        self.unanswered += 1

    def last_answer(self, advance: Advance | None) -> tuple[Any, Exception | None]:
        """Wait for the result and the error of its last job. Any earlier ones were only imports."""
        while True:
            if isinstance(message := self.pipe.recv(), tuple):
                self.unanswered -= 1
                if not self.unanswered:
                    return message
            elif advance:
                advance(message)

    def is_ready(self) -> bool:
        """Return whether it could start a job at once. One that has died never could."""
        with suppress(EOFError, OSError):
            while self.unanswered and self.pipe.poll():
                self.unanswered -= isinstance(self.pipe.recv(), tuple)
        return not self.unanswered


@dataclass
class _Workers:
    idle: list[_Worker] = field(default_factory=list)
    started: list[BaseProcess] = field(default_factory=list)
    scratch: list[Path] = field(default_factory=list)  # each one's temporary folder
    ended: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)
    free_cores: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(cores()))

    def take(self) -> _Worker:
        """Return an idle worker, or else a new one."""
        with self.lock:
            if self.ended:
                raise Stopped
            if self.idle:
                return self.idle.pop()
            ours, theirs = multiprocessing.Pipe()
            self.scratch.append(scratch := Path(tempfile.mkdtemp(prefix="rtbmi-")))
            process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs, scratch), daemon=True)
            with _safe_path(), starting_deaf_workers():  # Ctrl-C is for the flow, which ends them
                process.start()
            self.started.append(process)
            theirs.close()
            return _Worker(ours)

    def call_wherever_is_free(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return the function's result from a worker that is ready now, or else from this thread."""
        with self.lock:
            if worker := next(filter(_Worker.is_ready, self.idle), None):
                self.idle.remove(worker)
        return self.ask(worker, function, arguments, None) if worker else function(*arguments)

    def ask(self, worker: _Worker, function: Callable[..., T], arguments: Sequence[Any], advance: Advance | None) -> T:
        """Return the function's result from a worker that was taken, which is then idle again."""
        result: T
        try:
            worker.send(function, arguments, reports=advance is not None)
            result, error = worker.last_answer(advance)
        except (EOFError, OSError):
            if self.ended:
                raise Stopped from None
            raise RuntimeError("A worker process was ended, perhaps for want of memory. Run again.") from None
        self.idle.append(worker)
        if error:
            raise error
        return result

    def end(self) -> None:
        with self.lock:
            self.ended = True
            for process in self.started:  # they write only temporary files, so nothing is left half done
                process.kill()
                process.join()
            for folder in self.scratch:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _safe_path() -> Iterator[None]:
    """Keep a Python that starts within from importing a file of the working folder, such as a user's random.py."""
    before = os.environ.get(SAFE_PATH)
    os.environ[SAFE_PATH] = "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ[SAFE_PATH]
        else:
            os.environ[SAFE_PATH] = before


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)


@contextmanager
def worker_processes() -> Iterator[None]:
    """Provide workers for the tasks within. They start when first needed, and are killed when this ends.

    One that has nothing else to do takes on arithmetic that the statistics offer to share.
    """
    workers = _Workers()
    token = _workers.set(workers)
    try:
        with if_interrupted(workers.end), sharing(workers.call_wherever_is_free):
            yield
    finally:
        _workers.reset(token)
        workers.end()


def spare_cores() -> int:
    """Return how many workers can work beside this thread."""
    return cores() - 1 if _workers.get() else 0


def start_worker(*modules: str) -> None:
    """Start a worker ahead of its first job, so that it has imported these modules by then."""
    if workers := _workers.get():
        worker = workers.take()
        worker.send(_import, modules)
        workers.idle.append(worker)


def _import(*modules: str) -> None:
    for name in modules:
        import_module(name)
    gc.freeze()  # What they made stays in use.


def in_a_process(function: Callable[..., T], *arguments: Any, advance: Advance | None = None) -> T:
    """Return the function's result from a worker process, or from this one if it is a Dask worker already.

    With `advance`, the function is given one more argument, whose calls are passed on to `advance`.
    """
    workers = _workers.get()
    if workers is None:
        return function(*arguments, advance) if advance else function(*arguments)
    with workers.free_cores:
        return workers.ask(workers.take(), function, arguments, advance)


def each_in_a_process(jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    """Yield the jobs' results in order, computed by as many workers as are free."""
    if _workers.get() is None:
        yield from (job() for job in jobs)
        return
    context = copy_context()
    with ThreadPoolExecutor(cores()) as threads:
        yield from threads.map(lambda job: context.copy().run(in_a_process, job), jobs)


def _serve(flow: PipeEnd, scratch: Path) -> None:
    """Do a worker's jobs. It answers each with any number of amounts done, and then with a result and an error."""
    unsent, sent_at = 0, 0.0

    def advance(amount: int) -> None:  # it gathers small amounts, since each message wakes the flow
        nonlocal unsent, sent_at
        unsent += amount
        if time.monotonic() - sent_at >= REPORT_SECONDS:
            flow.send(unsent)
            unsent, sent_at = 0, time.monotonic()

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    tempfile.tempdir = str(scratch)
    gc.set_threshold(RARELY)
    while True:
        try:
            function, arguments, reports = flow.recv()
        except (EOFError, OSError):  # the latter if the flow ended with an answer unread
            return leave_with_parent()
        one_blas_thread()
        unsent, sent_at = 0, time.monotonic()
        try:
            result = function(*arguments, advance) if reports else function(*arguments)
            flow.send(unsent)
            flow.send((result, None))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            flow.send((None, error))
