"""What a flow hears of its tasks while they run."""

import math
import threading

import pytest

from rtbmi.flows.task_graph import CachedTasks, TaskGraph
from rtbmi.methods.numerics.progress import Work, watching
from rtbmi.tasks.step import Step

ROOT = Step("root", math.sqrt, ())


def in_a_flow(function):
    from prefect import flow

    from rtbmi.tasks.threads import THREADS

    return flow(function, name="test", task_runner=THREADS, persist_result=False)()


def test_each_callback_is_called_once_computed_or_cached(home):
    def roots(tasks):
        called, ready = [], threading.Event()
        handle = tasks.submit(ROOT, "", 4)
        tasks.when_done(handle, lambda: called.append(handle.load()))
        tasks.when_done(handle, ready.set)
        assert ready.wait(60)  # though nobody has asked for the result
        tasks.get(handle)
        tasks.when_done(handle, lambda: called.append("late"))
        return called, tasks.record()[0]["cache"]

    assert in_a_flow(lambda: roots(TaskGraph())) == ([2, "late"], "miss")
    assert in_a_flow(lambda: roots(TaskGraph())) == ([2, "late"], "hit")
    assert roots(CachedTasks()) == ([2, "late"], "hit")


def test_a_task_that_fails_calls_nobody_back(home):
    called = []

    def impossible():
        tasks = TaskGraph()
        first = tasks.submit(ROOT, "first", -1)
        second = tasks.submit(ROOT, "second", first)
        for handle in (first, second):
            tasks.when_done(handle, lambda: called.append(True))
        tasks.get(second)

    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        in_a_flow(impossible)
    assert not called


def test_the_report_counts_its_pages_from_its_tasks_thread(run, monkeypatch):
    from pypdf import PdfReader

    seen, real = {}, Work.advance

    def advance(work, amount):
        real(work, amount)
        if work in watch.listed and threading.current_thread() is not threading.main_thread():
            seen.setdefault(work.name, []).append((work.done, work.total))

    monkeypatch.setattr(Work, "advance", advance)
    with watching() as watch:
        pages = len(PdfReader(run(detail="brief") / "report.pdf").pages)
    assert sorted({done for done, _ in seen["Drawing the report's pages"]}) == list(range(2 * pages + 1))
    for name in ("Building the tables and figures", "Drawing the report's pages"):
        assert all(done <= total for done, total in seen[name])
        assert seen[name][-1][0] == seen[name][-1][1]
