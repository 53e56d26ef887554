"""The table and figure of a tipping-point analysis, for each comparison, under the primary inference."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.tlf.figures.canvas import drawing, finish
from rtbmi.tlf.model import Column, Group, Output, Section, Table, stub
from rtbmi.tlf.render.fonts import wrap
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import fixed, interval, level, p_value, with_spread

MOST_ROWS, MOST_COLUMNS = 17, 11
LOST = "0.85"  # grey


@dataclass(frozen=True)
class Comparison:
    section: Section
    arm: str
    cells: pd.DataFrame
    points: pd.DataFrame

    @property
    def two_way(self) -> bool:
        return min(self.cells["delta_arm"].nunique(), self.cells["delta_reference"].nunique()) > 1

    @property
    def axis(self) -> tuple[str, str]:
        """The column and the arm of a one-way grid."""
        of_reference = self.cells["delta_reference"].nunique() > 1 or self.arm not in set(self.points["shifted"])
        return ("delta_reference", self.section.reference) if of_reference else ("delta_arm", self.arm)

    @property
    def claim(self) -> str:
        analysis = self.section.analysis
        return "non-inferiority" if analysis.margin else "superiority" if analysis.better else "significance"

    @property
    def against_margin(self) -> bool:
        return bool(self.section.analysis.margin)


def _some(values: Any, most: int) -> Any:
    """Evenly spaced, from the first."""
    return values[:: -(-(len(values) - 1) // (most - 1)) or 1]


def _delta(comparison: Comparison, value: float) -> str:
    return "None" if isnan(value) else fixed(value, comparison.section.places + 1)


def _one_way_table(c: Comparison) -> Table:
    (column, arm), places = c.axis, c.section.places
    cells: Any = c.cells.iloc[_some(np.arange(len(c.cells)), MOST_ROWS)]
    rows = [
        [
            *(
                f"{getattr(row, column):g}",
                with_spread(row.estimate, row.se, places),
                interval(row.lower, row.upper, places),
            ),
            *(p_value(row.p_value), row.conclusion.capitalize()),
        ]
        for row in cells.itertuples()
    ]
    heads = [f"δ in {arm}", "Difference in mean\nchange (SE)", f"{level(c.section.analysis.alpha)} CI", "P-value"]
    return Table([*map(Column, heads), stub("Conclusion")], [Group("", rows)])


def _two_way_table(c: Comparison) -> Table:
    limit, places = "upper" if c.section.analysis.better == "lower" else "lower", c.section.places
    own, reference = (
        _some(c.cells["delta_arm"].unique(), MOST_ROWS),
        _some(c.cells["delta_reference"].unique(), MOST_COLUMNS),
    )
    cells: Any = c.cells.set_index(["delta_arm", "delta_reference"])

    def shown(cell: Any) -> str:
        return (fixed(cell[limit], places) if c.against_margin else p_value(cell["p_value"])) + "*" * (
            not cell["holds"]
        )

    exact = c.points[c.points["shifted"] == c.arm].set_index("other_delta")["delta"]
    what = f"{limit.capitalize()} confidence limit" if c.against_margin else "P-value"
    groups = [
        Group(
            f"{what}, by δ in {c.arm} (down) and in {c.section.reference} (across)",
            [[f"{a:g}", *(shown(cells.loc[a, b]) for b in reference)] for a in own],
        ),
        Group(f"Exact δ in {c.arm} at which {c.claim} is lost", [["", *(_delta(c, exact[b]) for b in reference)]]),
    ]
    return Table([Column("δ"), *(Column(f"{b:g}") for b in reference)], groups)


def _notes(c: Comparison) -> list[str]:
    alone: Any = c.points[c.points["other_delta"] == 0]
    found = [f"δ = {_delta(c, p.delta)} in {p.shifted} alone" for p in alone.itertuples() if not isnan(p.delta)]
    none = f"There is no tipping point: {c.claim} is not shown at δ = 0, or no endpoint of the arm is imputed."
    point = f"Tipping point: {c.claim} is lost at {', or '.join(found)}."
    continuous = " This concerns the continuous outcome: the responder comparison may tip at another δ."
    return [
        (point if found else none) + continuous * bool(c.section.analysis.responder),
        f"δ is added to the arm's imputed values at {c.section.endpoint}. {prose.imputation_note(c.section)} "
        f"Inference: {prose.INFERENCES[c.section.primary]}. {prose.margin_note(c.section)}".strip(),
    ]


def _draw_one_way(c: Comparison, canvas: Any, axes: Any) -> None:
    (column, arm), cells = c.axis, c.cells
    band = axes.fill_between(cells[column], cells["lower"], cells["upper"], color=LOST)
    (line,) = axes.plot(cells[column], cells["estimate"], color="black", marker="." * (len(cells) < 30))
    null = axes.axhline(null_value(c.section.analysis), color="black", linestyle="--")
    legend = {
        "Difference": line,
        f"{level(c.section.analysis.alpha)} confidence interval": band,
        "Margin" if c.against_margin else "No difference": null,
    }
    point = c.points[(c.points["shifted"] == arm) & (c.points["other_delta"] == 0)]["delta"].iloc[0]
    if cells[column].min() <= point <= cells[column].max():
        legend["Tipping point"] = axes.axvline(point, color="black", linestyle=":")
    axes.set(xlabel=wrap(f"δ in {arm}", 500), ylabel=wrap(f"Difference in mean change from {c.section.reference}", 240))
    canvas.legend(legend.values(), legend, loc="outside upper center", ncols=4)


def _draw_two_way(c: Comparison, canvas: Any, axes: Any) -> None:
    x, y = c.cells["delta_arm"].unique(), c.cells["delta_reference"].unique()
    null, grid = (
        null_value(c.section.analysis),
        {name: c.cells[name].to_numpy().reshape(len(x), -1).T for name in ("estimate", "lower", "upper", "holds")},
    )
    # How far the nearer limit is from the null value: smooth, and 0 exactly where the conclusion is lost.
    room = np.minimum(np.abs(grid["lower"] - null), np.abs(grid["upper"] - null)) * np.where(grid["holds"], 1, -1)
    if room.min() < 0:
        axes.contourf(x, y, room, levels=[2 * room.min(), 0], colors=[LOST])
    if room.min() < 0 < room.max():
        axes.contour(x, y, room, levels=[0], colors="black", linewidths=1.8)
    if np.ptp(grid["estimate"]) > 1e-9:
        lines = axes.contour(x, y, grid["estimate"], levels=7, colors="0.3", linewidths=0.6, linestyles="--")
        for label in axes.clabel(lines, fmt="%g"):
            label.set_rotation(0)
    axes.set(xlabel=wrap(f"δ in {c.arm}", 500), ylabel=wrap(f"δ in {c.section.reference}", 240))
    legend = {
        f"{c.claim.capitalize()} holds": Patch(facecolor="white", edgecolor="black"),
        f"{c.claim.capitalize()} is lost": Patch(facecolor=LOST, edgecolor="black"),
        "Tipping points": Line2D([], [], color="black", linewidth=1.8),
        "Estimated difference": Line2D([], [], color="0.3", linewidth=0.6, linestyle="--"),
    }
    canvas.legend(legend.values(), legend, loc="outside upper center", ncols=4)


def tipping_outputs(section: Section, cells: pd.DataFrame, points: pd.DataFrame) -> Iterator[Output]:
    cells, points = (table[table["primary"]] for table in (cells, points))
    of = " of the Mean Change, Not of Response," * bool(section.analysis.responder)
    for arm in (name for a in section.trial.arm_order if (name := section.trial.arms[a]) in set(cells["arm"])):
        c = Comparison(section, arm, cells[cells["arm"] == arm], points[points["arm"] == arm])
        title = f"Tipping Points{of} at {section.endpoint}: {arm} Against {section.reference}"
        key = [f"* {c.claim.capitalize()} is lost. None = it is lost already at δ = 0 in {arm}."] * c.two_way
        table = _two_way_table(c) if c.two_way else _one_way_table(c)
        yield Output(
            "tipping", title, table, [*key, *_notes(c), "tipping.csv has the whole grid, under every inference."]
        )
        with drawing() as canvas:
            (_draw_two_way if c.two_way else _draw_one_way)(c, canvas, canvas.subplots())
            figure = finish(canvas)
        yield Output("tipping-figure", title, figure, _notes(c), "Figure")
