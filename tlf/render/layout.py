"""A table fitted to the page: column widths, decimal alignment, and panels for one that is too wide."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from rtbmi.tlf.model import Column, Table
from rtbmi.tlf.render.fonts import text_width

GUTTER = 10.0  # points between columns
INDENT = 10.0  # of rows under a heading
NARROWEST_TEXT = 130.0  # a text column is not wrapped to less than this
WIDEST_HEAD = 70.0  # a longer word in a column head is broken

MARGIN = 0.8  # inches, left and right

_BEFORE_POINT = re.compile(r"\D*\d+")


@dataclass(frozen=True)
class Paper:
    name: str
    width: float  # inches, in landscape
    height: float

    @property
    def text_width(self) -> float:
        return 72 * (self.width - 2 * MARGIN)


PAPERS = {paper.name: paper for paper in (Paper("letter", 11, 8.5), Paper("A4", 297 / 25.4, 210 / 25.4))}


@dataclass(frozen=True)
class Cell:
    text: str
    indent: float = 0.0  # points from the column's left edge, which lines the decimal points up


@dataclass(frozen=True)
class Panel:
    columns: Sequence[Column]
    widths: Sequence[float]
    groups: Sequence[tuple[str, Sequence[Sequence[Cell]]]]


def _sides(text: str) -> tuple[float, float]:
    """The widths before and after the first number's decimal point, or its last digit."""
    match = _BEFORE_POINT.match(text)
    left = text_width(match[0]) if match else text_width(text) / 2
    return left, text_width(text) - left


def _fit_column(column: Column, texts: Sequence[str]) -> tuple[dict[str, float], float, float]:
    """Where each number starts, measured from the column's centre, and the least and the natural width."""
    head = min(WIDEST_HEAD, 1.1 * max(map(text_width, column.head.split()), default=0)) + GUTTER
    if not column.numeric:
        natural = max(head, max(map(text_width, texts), default=0) + GUTTER + INDENT)
        return {}, min(natural, NARROWEST_TEXT), natural
    sides = {text: _sides(text) for text in texts}
    left, right = (max((side[i] for side in sides.values()), default=0) for i in (0, 1))
    starts = {text: (left - right) / 2 - before for text, (before, _) in sides.items()}
    least = max(head, left + right + GUTTER)
    return (
        starts,
        least,
        max(least, min(2 * WIDEST_HEAD, 1.1 * max(map(text_width, column.head.split("\n"))) + GUTTER)),
    )


def _share(least: Sequence[float], natural: Sequence[float], width: float) -> list[float]:
    if sum(natural) <= width:
        return [wide + (width - sum(natural)) / len(natural) for wide in natural]
    if sum(least) >= width:
        return [narrow * width / sum(least) for narrow in least]
    part = (width - sum(least)) / (sum(natural) - sum(least))
    return [narrow + part * (wide - narrow) for narrow, wide in zip(least, natural, strict=True)]


def lay_out(table: Table, width: float) -> list[Panel]:
    rows = [row for group in table.groups for row in group.rows]
    fitted = [_fit_column(column, [row[j] for row in rows]) for j, column in enumerate(table.columns)]
    starts, least, natural = zip(*fitted, strict=True)
    stub = list(range(table.stub))
    panels = [stub.copy()]
    for j in range(table.stub, len(table.columns)):
        if len(panels[-1]) > table.stub and sum(least[i] for i in panels[-1]) + least[j] > width:
            panels.append(stub.copy())
        panels[-1].append(j)

    def panel(shown: list[int]) -> Panel:
        widths = _share([least[j] for j in shown], [natural[j] for j in shown], width)

        def cells(row: Sequence[str]) -> list[Cell]:
            return [Cell(row[j], starts[j].get(row[j], -w / 2) + w / 2) for j, w in zip(shown, widths, strict=True)]

        groups = [(group.heading, [cells(row) for row in group.rows]) for group in table.groups]
        return Panel([table.columns[j] for j in shown], widths, groups)

    return [panel(shown) for shown in panels]
