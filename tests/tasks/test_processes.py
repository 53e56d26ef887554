"""Worker processes: results, errors, progress and their end."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial

import numpy as np
import psutil
import pytest

from rtbmi.methods.imputation import resample_fits
from rtbmi.methods.inference.resampling import resample_chunk
from rtbmi.methods.numerics.batches import one_blas_thread, shared
from rtbmi.methods.numerics.progress import Stopped
from rtbmi.tasks.processes import each_in_a_process, in_a_process, start_worker, worker_processes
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


@pytest.mark.parametrize("inference", ["bootstrap", "jackknife"])
def test_em_goes_to_a_worker_only_if_one_is_ready_and_gives_the_same_there(inference, monkeypatch):
    chunk = (plan_for(wide_trial(gaps=0.1)), inference, range(40), False)
    with one_blas_thread():
        expected = resample_chunk(*chunk).estimates
    with ThreadPoolExecutor(1) as thread, worker_processes(), one_blas_thread():
        assert shared(os.getpid) == os.getpid()  # None is started for it.
        start_worker("no_such_module")  # A job that needs it would say so.
        deadline = time.monotonic() + 120
        while shared(os.getpid) == os.getpid():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        monkeypatch.setattr(resample_fits, "_fit_batch", None)  # so that only the worker can do it
        np.testing.assert_array_equal(resample_chunk(*chunk).estimates, expected)

        thread.submit(copy_context().run, in_a_process, time.sleep, 3600)
        time.sleep(0.5)
        assert shared(os.getpid) == os.getpid()
