"""The figure of a tipping-point analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.tlf.figures.canvas import as_figure, drawing
from rtbmi.tlf.model import Output
from rtbmi.tlf.render.fonts import wrap
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.results.tipping import TippingGrid, tipping_grid
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.tipping import tipping_notes, tipping_title

GREY = "0.85"


def tipping_figure(section: Section, arm: str) -> Iterator[Output]:
    grid = tipping_grid(section, arm)
    if grid is None:
        return
    with drawing() as canvas:
        axes = canvas.subplots()
        legend = _draw_two_way(axes, grid) if grid.two_way else _draw_one_way(axes, grid)
        canvas.legend(legend.values(), legend, loc="outside upper center", ncols=4)
        figure = as_figure(canvas)
    yield Output(tipping_title(grid), figure, tipping_notes(grid), kind="Figure")


def _draw_one_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """The difference and its interval against δ. Gives the legend's entries."""
    section, cells = grid.section, grid.cells
    delta_column, shifted_arm = grid.one_way_axis
    deltas = cells[delta_column]
    band = axes.fill_between(deltas, cells["lower"], cells["upper"], color=GREY)
    (line,) = axes.plot(deltas, cells["estimate"], color="black", marker="." if len(cells) < 30 else "")
    null_line = axes.axhline(null_value(section.analysis), color="black", linestyle="--")
    legend = {
        "Difference": line,
        f"{level(section.analysis.alpha)} confidence interval": band,
        "Margin" if grid.against_margin else "No difference": null_line,
    }
    points = grid.points_of_one_arm_alone
    tipping_point = points[points["shifted"] == shifted_arm]["delta"].iloc[0]
    if deltas.min() <= tipping_point <= deltas.max():
        legend["Tipping point"] = axes.axvline(tipping_point, color="black", linestyle=":")
    axes.set_xlabel(wrap(f"δ in {shifted_arm}", 500))
    axes.set_ylabel(wrap(f"Difference in mean change from {section.reference}", 240))
    return legend


def _draw_two_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """Where the conclusion is lost, and contours of the difference. Gives the legend's entries."""
    arm_deltas = grid.cells["delta_arm"].unique()
    reference_deltas = grid.cells["delta_reference"].unique()

    def surface(column: str) -> Any:
        """(reference's δ, arm's δ), since contours take y before x."""
        return grid.cells[column].to_numpy().reshape(len(arm_deltas), -1).T

    # How far the nearer limit is from the null value: smooth, and 0 exactly where the conclusion is lost.
    null = null_value(grid.section.analysis)
    distance = np.minimum(np.abs(surface("lower") - null), np.abs(surface("upper") - null))
    room = np.where(surface("holds"), distance, -distance)
    if room.min() < 0:
        axes.contourf(arm_deltas, reference_deltas, room, levels=[2 * room.min(), 0], colors=[GREY])
    if room.min() < 0 < room.max():
        axes.contour(arm_deltas, reference_deltas, room, levels=[0], colors="black", linewidths=1.8)
    estimates = surface("estimate")
    if np.ptp(estimates) > 1e-9:
        contours = axes.contour(
            arm_deltas, reference_deltas, estimates, levels=7, colors="0.3", linewidths=0.6, linestyles="--"
        )
        for label in axes.clabel(contours, fmt="%g"):
            label.set_rotation(0)
    axes.set_xlabel(wrap(f"δ in {grid.arm}", 500))
    axes.set_ylabel(wrap(f"δ in {grid.section.reference}", 240))
    return {
        f"{grid.claim.capitalize()} holds": Patch(facecolor="white", edgecolor="black"),
        f"{grid.claim.capitalize()} is lost": Patch(facecolor=GREY, edgecolor="black"),
        "Tipping points": Line2D([], [], color="black", linewidth=1.8),
        "Estimated difference": Line2D([], [], color="0.3", linewidth=0.6, linestyle="--"),
    }
