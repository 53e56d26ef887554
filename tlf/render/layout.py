"""A table is fitted to the page, with aligned decimal points, and in panels if it is too wide. Start at `lay_out`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile

from rtbmi.tlf.model import Column, TextTable
from rtbmi.tlf.render.fonts import text_width

GUTTER = 10.0  # points between columns
INDENT = 10.0  # points by which rows under a heading are indented, and again under a subheading, as in report.css
NARROWEST_TEXT = 130.0  # a text column is not wrapped to less than this
WIDEST_HEAD = 70.0  # a longer word in a column head is broken

_BEFORE_POINT = re.compile(r"\D*\d+")


@dataclass(frozen=True)
class Cell:
    text: str
    indent: float = 0.0  # points from the column's left edge, which lines the decimal points up


@dataclass(frozen=True)
class Panel:
    """This holds those columns of a table that fit across one page, with their widths in points."""

    columns: Sequence[Column]
    widths: Sequence[float]
    groups: Sequence[tuple[str, Sequence[Sequence[Cell]]]]


@dataclass(frozen=True)
class _FittedColumn:
    starts: dict[str, float]  # where each number starts, measured from the column's centre; none for a text column
    least_width: float
    natural_width: float


def _fit_column(column: Column, texts: Sequence[str], under_subheadings: Sequence[str]) -> _FittedColumn:
    longest_head_word = max(map(text_width, column.head.split()), default=0)
    head = min(WIDEST_HEAD, 1.1 * longest_head_word) + GUTTER
    if not column.numeric:
        widths = [*map(text_width, texts), *(text_width(text) + INDENT for text in under_subheadings)]
        natural = max(head, max(widths, default=0) + GUTTER + INDENT)
        return _FittedColumn({}, min(natural, NARROWEST_TEXT), natural)
    sides = {}  # each text's widths before and after its first number's decimal point, or that number's last digit
    for text in texts:
        match = _BEFORE_POINT.match(text)
        before = text_width(match[0]) if match else text_width(text) / 2
        sides[text] = before, text_width(text) - before
    left = max((before for before, _ in sides.values()), default=0)
    right = max((after for _, after in sides.values()), default=0)
    starts = {text: (left - right) / 2 - before for text, (before, _) in sides.items()}
    least = max(head, left + right + GUTTER)
    longest_head_line = max(map(text_width, column.head.split("\n")))
    unwrapped_head = min(2 * WIDEST_HEAD, 1.1 * longest_head_line + GUTTER)
    return _FittedColumn(starts, least, max(least, unwrapped_head))


def _under_subheadings(table: TextTable) -> list[str]:
    """Return the first cell of each row that follows a subheading in its group."""
    texts = []
    for group in table.groups:
        from_subheading = dropwhile(lambda row: len(row) == len(table.columns), group.rows)
        texts += [row[0] for row in from_subheading if len(row) == len(table.columns)]
    return texts


def _share(least: Sequence[float], natural: Sequence[float], width: float) -> list[float]:
    """Return column widths that fill `width`, each lying as far as the others between its least and natural width."""
    if sum(natural) <= width:
        return [wide + (width - sum(natural)) / len(natural) for wide in natural]
    if sum(least) >= width:
        return [narrow * width / sum(least) for narrow in least]
    part = (width - sum(least)) / (sum(natural) - sum(least))
    return [narrow + part * (wide - narrow) for narrow, wide in zip(least, natural, strict=True)]


def _panel(table: TextTable, fitted: Sequence[_FittedColumn], columns: Sequence[int], width: float) -> Panel:
    """Return the panel that holds these `columns` of the table."""
    widths = _share([fitted[j].least_width for j in columns], [fitted[j].natural_width for j in columns], width)

    def cell(text: str, j: int, column_width: float) -> Cell:
        from_centre = fitted[j].starts.get(text, -column_width / 2)
        return Cell(text, from_centre + column_width / 2)

    def cells(row: Sequence[str]) -> list[Cell]:
        if len(row) == 1:
            return [Cell(row[0])]
        return [cell(row[j], j, column_width) for j, column_width in zip(columns, widths, strict=True)]

    def is_of_other_panels(row: Sequence[str]) -> bool:
        """Return whether the row has values only in other panels, as the arms' counts do beside the contrasts."""
        return any(row[table.stub :]) and not any(row[j] for j in columns[table.stub :])

    groups = []
    for group in table.groups:
        rows = [cells(row) for row in group.rows if not is_of_other_panels(row)]
        if rows or not group.rows:
            groups.append((group.heading, rows))
    return Panel([table.columns[j] for j in columns], widths, groups)


def lay_out(table: TextTable, width: float) -> list[Panel]:
    """Return the table as panels that are `width` points wide, each of which repeats the table's stub."""
    rows = [row for group in table.groups for row in group.rows if len(row) == len(table.columns)]
    fitted = [
        _fit_column(column, [row[j] for row in rows], _under_subheadings(table) if j == 0 else [])
        for j, column in enumerate(table.columns)
    ]
    stub = list(range(table.stub))
    panels = [stub.copy()]  # each as the positions of its columns
    for j in range(table.stub, len(table.columns)):
        used = sum(fitted[i].least_width for i in panels[-1])
        if len(panels[-1]) > table.stub and used + fitted[j].least_width > width:
            panels.append(stub.copy())
        panels[-1].append(j)
    return [_panel(table, fitted, columns, width) for columns in panels]
