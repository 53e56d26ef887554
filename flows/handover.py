"""A command reads and validates a study before it starts a server, and its flow goes on from there.

The data cannot be a parameter of the flow, since Prefect sends those to its server.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from rtbmi.sources.extract import Extract
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.validate import Validated


@dataclass(frozen=True)
class StudyData:
    file: StudyFile
    extract: Extract
    validated: Validated | None = None  # a flow that read the data itself has yet to validate them
    current_run: Path | None = None  # for a refresh: the study's, from before the data were read


_handed_over: ContextVar[StudyData | None] = ContextVar("handed_over", default=None)


@contextmanager
def handing_over(data: StudyData | None) -> Iterator[None]:
    """Give the data to the flow that is called within, which takes them with `handed_over`."""
    token = _handed_over.set(data)
    try:
        yield
    finally:
        _handed_over.reset(token)


def handed_over() -> StudyData | None:
    return _handed_over.get()
