"""Showing findings to the person who started a command or a flow."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rtbmi.schemas.findings import Finding
from rtbmi.schemas.spelling import printable
from rtbmi.sources.machine.status_line import in_place_of_status

_shown: ContextVar[set[Finding] | None] = ContextVar("shown", default=None)


@contextmanager
def each_finding_once() -> Iterator[None]:
    """For a command, which shows what its own check finds before its flow finds the same again."""
    token = _shown.set(set())
    try:
        yield
    finally:
        _shown.reset(token)


def show_findings(findings: Iterable[Finding]) -> None:
    shown = _shown.get()
    if shown is None:
        shown = set()
    for finding in findings:
        if finding not in shown:
            shown.add(finding)
            show_line(f"{finding.severity}: {finding}")


def show_line(line: str) -> None:
    """Writes straight to stderr, since the line may quote data and Prefect can send a log or a print to its server."""
    with in_place_of_status():
        sys.stderr.write(printable(line) + "\n")
    sys.stderr.flush()
