"""Outputs as plain data. Builders make them, and renderers know nothing of statistics."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtbmi.methods.result import Result
from rtbmi.methods.trial import Trial
from rtbmi.schemas.study import Analysis
from rtbmi.sources.adam.prepared import Prepared


@dataclass(frozen=True)
class Column:
    head: str
    numeric: bool = True  # aligned on its first decimal point; other columns are text, and wrap


@dataclass(frozen=True)
class Group:
    heading: str  # may be empty
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    groups: Sequence[Group]
    stub: int = 1  # leading columns that are repeated if the table is too wide for a page


@dataclass(frozen=True)
class Figure:
    svg: str

    @property
    def url(self) -> str:
        return f"data:image/svg+xml;base64,{b64encode(self.svg.encode()).decode()}"


@dataclass(frozen=True)
class Text:
    parts: Sequence[tuple[str, Sequence[str]]]  # each a heading and its paragraphs


@dataclass(frozen=True)
class Output:
    name: str  # such as "primary"
    title: str
    body: Table | Figure | Text
    footnotes: Sequence[str] = ()
    kind: str = "Table"
    # Set when the report is put together.
    analyses: tuple[str, ...] = ()
    number: str = ""
    subtitle: str = ""
    population: str = ""
    source: str = ""

    @property
    def label(self) -> str:
        return f"{self.kind} {self.number}"


@dataclass(frozen=True)
class Section:
    """One analysis, as the builders of outputs see it."""

    analysis: Analysis
    data: Prepared
    result: Result
    places: int  # decimals of means and estimates

    @property
    def trial(self) -> Trial:
        return self.data.trial

    @property
    def endpoint(self) -> str:
        return visit_name(self.trial.visits[-1])

    @property
    def reference(self) -> str:
        return self.trial.arms[self.trial.reference]

    @property
    def strategies(self) -> list[str]:
        """Those of the subjects whose endpoint was imputed, in the study file's order. Gaps alone are MAR."""
        followed = set(self.result.strategy[np.isnan(self.trial.outcome[:, -1])])
        return [name for name in self.analysis.strategies if name in followed] or ["mar"]

    @property
    def primary(self) -> str:
        """The inference that counts."""
        return self.result.diagnostics.primary

    @property
    def inferences(self) -> list[str]:
        """Those that were made, the primary one first."""
        return list(dict.fromkeys([self.primary, *self.result.table["inference"]]))

    @property
    def mean(self) -> str:
        return "Mean" if self.analysis.estimator == "direct" else "LS mean"

    def arm_columns(self) -> list[Column]:
        return [Column(f"{self.trial.arms[a]}\n(N={(self.trial.arm == a).sum()})") for a in self.trial.arm_order]

    def rows(self, visit: str = "", inference: str = "") -> dict[tuple[str, str], Any]:
        """Rows of results by quantity and arm, in the arms' order; by default the endpoint's primary ones."""
        table = self.result.table
        chosen = table["visit"] == (visit or self.trial.visits[-1])
        chosen &= table["inference"] == (inference or self.primary)
        rows = {(str(row.quantity), str(row.arm)): row for row in table[chosen].itertuples()}
        order = [self.trial.arms[arm] for arm in self.trial.arm_order]
        return dict(sorted(rows.items(), key=lambda item: order.index(item[0][1])))


def visit_name(visit: str) -> str:
    return f"Visit {visit}" if visit.replace(".", "", 1).isdigit() else visit


def stub(head: str = "") -> Column:
    return Column(head, numeric=False)
