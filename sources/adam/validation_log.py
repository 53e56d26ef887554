"""The running account of one analysis's validation: its findings, and what it sets aside."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal

import pandas as pd

from rtbmi.schemas.findings import Finding, nearest, quoted
from rtbmi.schemas.rules import Rule, validate
from rtbmi.schemas.spelling import resembles
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.prepared import SetAside
from rtbmi.sources.table import Table


@dataclass
class Review:
    bds: Table
    adsl: Table | None
    columns: Columns
    selection: Selection
    findings: list[Finding] = field(default_factory=list)
    set_aside: list[SetAside] = field(default_factory=list)
    subjects: dict[str, pd.Series] = field(default_factory=dict)  # the identifier on each row, by "bds" and "adsl"
    wide: bool = False  # the BDS was made from data with a column for each visit

    def check(self, records: pd.DataFrame, *rules: Rule) -> None:
        self.findings += validate(records, rules)

    def error(self, table: Table, place: str, problem: str, remedy: str) -> None:
        self.findings.append(Finding(table.name, place, problem, remedy))

    def warn(self, table: Table, place: str, problem: str, remedy: str) -> None:
        self.findings.append(Finding(table.name, place, problem, remedy, "warning"))

    def note(self, table: Table, place: str, problem: str) -> None:
        self.findings.append(Finding(table.name, place, problem, "", "note"))

    def not_found(self, table: Table, column: str, kind: str, name: str, there: Iterable[str], key: str) -> None:
        there = [value for value in there if value]
        match = [value for value in nearest(name, there, 10) if _is_slip(name, value, kind)]
        hint = f'Did you mean "{match[0]}"? ' if match else ""
        remedy = f"{hint}Set {key} from those that are there: {quoted(there, 60) or 'none'}."
        self.error(table, f"column {column}" if column else "", f'There is no {kind} "{name}".', remedy)

    def count(self, table: Table, unit: Literal["rows", "subjects"], reason: str, count: int) -> None:
        if count:
            self.set_aside.append(SetAside(table.name, unit, reason, int(count)))

    def keep(self, rows: pd.DataFrame, kept: pd.Series, reason: str) -> pd.DataFrame:
        """The BDS rows marked in `kept`. The others are counted under `reason`."""
        if kept.all():
            return rows
        self.count(self.bds, "rows", reason, len(rows) - kept.sum())
        return rows[kept]

    def home_of(self, column: str) -> Table | None:
        """Where a subject-level column is read from."""
        return next((table for table in (self.adsl, self.bds) if table and table.has(column)), None)

    def records(
        self, table: Table, rows: pd.Index, column: str, convert: Callable[[pd.Series], pd.Series]
    ) -> pd.DataFrame:
        cells = table.cells(column, rows)
        subject = self.subjects["bds" if table is self.bds else "adsl"].loc[rows]
        return pd.DataFrame({"subject": subject, "text": cells, "value": convert(cells)}, copy=False)


def _is_slip(name: str, other: str, kind: str) -> bool:
    """A hint is taken at its word, so Week 2 is none for Week 24, nor HEIGHT for WEIGHT."""
    if kind == "visit" and resembles(name, other):
        return True
    same_numbers = re.findall(r"\d+", name) == re.findall(r"\d+", other)
    return same_numbers and SequenceMatcher(None, name.casefold(), other.casefold()).ratio() >= 0.85
