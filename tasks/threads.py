"""A flow's tasks run in these threads. Each task gets a copy of the flow's context variables."""

from contextlib import ExitStack
from typing import Any, Self

from prefect.task_runners import ThreadPoolTaskRunner

from rtbmi.audit.interrupts import ctrl_c
from rtbmi.methods.numerics.batches import cores, one_blas_thread


class _Threads(ThreadPoolTaskRunner[Any]):
    def __enter__(self) -> Self:
        # A task can outlast a flow that fails, and with more BLAS threads it would cache other last digits.
        self._blas = ExitStack()
        self._blas.enter_context(one_blas_thread())
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        if ctrl_c.is_pressed and self._executor:
            # The process is about to end. Waiting for a task would use up the time for telling the server.
            self._executor.shutdown(wait=False, cancel_futures=True)
        else:
            with self._blas:
                super().__exit__(*error)


THREADS: Any = _Threads(max_workers=cores())
