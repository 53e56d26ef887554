"""These functions show findings and other messages to the person who started a command or a flow."""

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
    """Show no finding twice within, since a command checks its input before its flow finds the same again."""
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
            say(f"{finding.severity}: {finding}")


def say(line: str) -> None:
    """Write straight to stderr, since the line may quote data and Prefect can send a log or a print to its server."""
    with in_place_of_status():
        sys.stderr.write(printable(line) + "\n")
    sys.stderr.flush()
