"""A `RunLog` gathers the progress and findings of one flow run, for the terminal and for the run folder."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.flows.findings import show_findings
from rtbmi.schemas.findings import Finding
from rtbmi.tlf.datasets.csv_files import csv_bytes, unguarded

logger = logging.getLogger("rtbmi")


@dataclass
class RunLog:
    lines: list[str] = field(default_factory=list)
    findings: list[tuple[str, Finding]] = field(default_factory=list)  # each with its analysis's id, or ""
    held: list[Callable[[], None]] | None = None  # if it is a list, the terminal gets nothing until `release`

    def say(self, message: str, level: int = logging.INFO) -> None:
        """Show a message in the terminal, and keep it for run.log."""
        self._show(partial(logger.log, level, "%s", message))
        self.lines.append(f"{datetime.now(UTC).isoformat(timespec='milliseconds')} {message}\n")

    def note(self, findings: Iterable[Finding], analysis: str = "") -> None:
        """Keep findings for findings.csv, and show them. One that several analyses share is shown once."""
        findings = list(findings)
        known = {finding for _, finding in self.findings}
        self._show(partial(show_findings, [finding for finding in findings if finding not in known]))
        self.findings += [(analysis, finding) for finding in findings]

    def release(self) -> None:
        held, self.held = self.held or [], None
        for show in held:
            show()

    def _show(self, show: Callable[[], None]) -> None:
        if self.held is None:
            show()
        else:
            self.held.append(show)

    def files(self) -> dict[str, bytes]:
        rows = [{"analysis": analysis, **asdict(finding)} for analysis, finding in dict.fromkeys(self.findings)]
        table = pd.DataFrame(rows, columns=["analysis", *(column.name for column in fields(Finding))])
        return {"findings.csv": csv_bytes(table), "run.log": "".join(self.lines).encode()}


def stored_cautions(folder: Path) -> dict[str, list[Finding]]:
    """Return the cautions in a run's findings.csv, by analysis id. The testing procedure's have the empty id."""
    cautions: dict[str, list[Finding]] = {}
    for row in pd.read_csv(folder / "findings.csv", dtype=str, keep_default_na=False).to_dict("records"):
        texts: dict[str, Any] = {str(column): unguarded(text) for column, text in row.items()}
        if texts.get("caution"):  # the current run of a refresh may be from a release without that column
            cautions.setdefault(texts.pop("analysis"), []).append(Finding(**texts))
    return cautions
