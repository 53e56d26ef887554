"""Worker processes: results, errors, progress and their end."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial

import numpy as np
import psutil
import pytest

from rtbmi.methods.inference import resampling
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.numerics.progress import Stopped, expect, part_of
from rtbmi.sources.machine import fonts
from rtbmi.tasks.processes import (
    each_in_a_process,
    here_or_in_a_process,
    in_a_process,
    prepare_worker,
    worker_processes,
)
from trials import plan_for, wide_trial

pytestmark = pytest.mark.slow


def test_results_and_errors_come_back_and_a_lost_worker_is_replaced(tmp_path, monkeypatch):
    (tmp_path / "signal.py").write_text("raise SystemExit")  # A worker must not take this for Python's own.
    monkeypatch.chdir(tmp_path)
    with worker_processes():
        worker = in_a_process(os.getpid)
        assert worker != os.getpid()
        with pytest.raises(ZeroDivisionError):
            in_a_process(divmod, 1, 0)
        assert in_a_process(os.getpid) == worker
        with pytest.raises(RuntimeError, match="A worker process was ended"):
            in_a_process(os._exit, 1)
        assert list(each_in_a_process([partial(pow, 2, power) for power in range(5)])) == [1, 2, 4, 8, 16]


def test_a_worker_knows_where_pango_is_however_early_it_starts(tmp_path, monkeypatch):
    monkeypatch.setenv(fonts.SETTING, "")
    monkeypatch.setattr(fonts, "_pango_folder", lambda: tmp_path)
    with worker_processes():
        assert in_a_process(os.getenv, fonts.SETTING) == str(tmp_path)


def test_a_busy_worker_is_ended_and_no_other_starts():
    with ThreadPoolExecutor(1) as thread:
        with worker_processes():
            worker, context = in_a_process(os.getpid), copy_context()
            asleep = thread.submit(context.run, in_a_process, time.sleep, 3600)
            time.sleep(0.2)
        assert not psutil.pid_exists(worker)
        assert isinstance(asleep.exception(), Stopped)
    with pytest.raises(Stopped):
        context.run(in_a_process, os.getpid)


def test_resamples_go_to_a_worker_only_if_one_is_ready_and_give_the_same_there(monkeypatch):
    monkeypatch.setattr("rtbmi.tasks.processes.cores", lambda: 2)
    chunk = (plan_for(wide_trial(gaps=0.1)), "bootstrap", range(40), False)
    with one_blas_thread():
        expected = resampling.resample_chunk(*chunk)
    with ThreadPoolExecutor(1) as thread, worker_processes():
        assert here_or_in_a_process(os.getpid) == os.getpid()  # None is started for it.
        prepare_worker("json")
        prepare_worker("no_such_module")  # A job that needs it would say so.
        wait_for_a_ready_worker()
        monkeypatch.setattr(resampling, "_resample", None)  # so that only the worker can do it
        with part_of(whole := expect("Resamples", 100), 40):
            found = here_or_in_a_process(resampling.resample_chunk, *chunk)
        np.testing.assert_array_equal(found.estimates, expected.estimates)
        assert whole.done == pytest.approx(40)

        thread.submit(copy_context().run, in_a_process, time.sleep, 3600)
        time.sleep(0.2)
        assert here_or_in_a_process(os.getpid) == os.getpid()


def wait_for_a_ready_worker():
    deadline = time.monotonic() + 120
    while here_or_in_a_process(os.getpid) == os.getpid():
        assert time.monotonic() < deadline
        time.sleep(0.05)
