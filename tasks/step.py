"""A `Step` turns a plain function into a cached, retryable Prefect task."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from rtbmi.audit.fingerprint import code_version, fingerprint, versions
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.schemas.findings import InputError
from rtbmi.sources.machine.faults import patiently, will_last
from rtbmi.sources.machine.fonts import point_to_pango
from rtbmi.tasks.store import Stored

if TYPE_CHECKING:
    from prefect import Task

T = TypeVar("T")

cache_of_task = ContextVar[str]("cache_of_task")  # the folder, for a step that also caches parts of its own work


@dataclass(frozen=True)
class Step(Generic[T]):
    name: str
    function: Callable[..., T]  # at the top level of its module
    code: tuple[str, ...]  # the packages of rtbmi that its result depends on
    unread_keys: tuple[str, ...] = ()  # the study-file keys that are taken out of any plan that it is given

    def key(self, arguments: tuple[object, ...]) -> str:
        """Return the cache key: a hash of the step's name, the software and the arguments."""
        by_key = each_stored(arguments, lambda stored: ("stored", stored.key))
        return fingerprint((self.name, software(self.code), by_key))

    def task(self, folder: Path, run_name: str | None = None) -> "Task[..., None]":
        """Return the Prefect task, which loads its arguments from the cache in `folder` and saves its result there."""
        from prefect import Task  # a run that is wholly cached needs only the keys

        # The function goes by name, so that a worker in another process runs its own copy of the code, and checks it.
        module, name = self.function.__module__, self.function.__name__
        code, flows_software = self.code, software(self.code)

        def run(result: Stored[T], arguments: tuple[object, ...]) -> None:
            if software(code) != flows_software:
                raise RuntimeError("A worker has other versions of rtbmi or its libraries. Install the same ones.")
            if not Path(result.folder).is_dir():
                raise RuntimeError(f"A worker cannot see the cache {result.folder}. Set RTBMI_HOME to a shared folder.")
            if result.use():  # the flow knew it already
                return
            point_to_pango()
            _compute(getattr(import_module(module), name), arguments, result)

        return Task(
            run,
            name=self.name,
            task_run_name=run_name,
            cache_key_fn=_key_of_whole_entry,
            persist_result=True,
            result_storage=folder,
            result_serializer="json",
            **retrying(),
        )


def _compute(function: Callable[..., T], arguments: tuple[object, ...], result: Stored[T]) -> None:
    one_blas_thread()  # for good, in a worker; a flow's own process restores its setting when it ends
    cache_of_task.set(result.folder)
    try:
        result.save(function(*each_stored(arguments, Stored.load)))
    except InputError as error:
        raise error.without_data() from None


def software(code: tuple[str, ...]) -> str:
    """Return a hash of these packages of rtbmi, of those that every step needs, and of the libraries' versions."""
    return fingerprint((code_version("schemas", "tasks", *code), versions()))


def each_stored(value: Any, convert: Callable[[Stored[Any]], object]) -> Any:
    """Return a copy of nested lists, tuples and dicts, with each handle converted."""
    if isinstance(value, Stored):
        return convert(value)
    if isinstance(value, list | tuple):
        return [each_stored(item, convert) for item in value]
    if isinstance(value, dict):
        return {key: each_stored(item, convert) for key, item in value.items()}
    return value


def _key_of_whole_entry(context: object, parameters: dict[str, Any]) -> str:
    """Return the cache key for Prefect, after removing its record of a task whose value is gone or damaged."""
    result: Stored[object] = parameters["result"]
    if not result.use():
        patiently(lambda: result.record.unlink(missing_ok=True))
    return result.key


def can_pass(error: object) -> bool:
    """Return whether a retry may help. A disk or a network may be back in a moment, but bad data and bugs stay."""
    return isinstance(error, OSError) and not will_last(error)


def retrying() -> dict[str, Any]:
    setting = os.environ.get("RTBMI_RETRY_DELAYS", "1,2,4,8,15")
    try:
        delays = [float(delay) for delay in setting.split(",") if delay.strip()]
    except ValueError:
        raise ValueError(f'RTBMI_RETRY_DELAYS is "{setting}". Give seconds, separated by commas.') from None
    return {
        "retries": len(delays),
        "retry_delay_seconds": delays or 0,
        "retry_condition_fn": lambda task, run, state: can_pass(state.data),
    }
