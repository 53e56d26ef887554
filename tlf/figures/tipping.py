"""The figure of a tipping-point analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.wording import level, response_name
from rtbmi.tlf.figures.canvas import as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Output
from rtbmi.tlf.render.fonts import wrap
from rtbmi.tlf.results import Section, TippingGrid, on_printed_scale, tipping_grid
from rtbmi.tlf.text.tipping import delta_label, tipping_notes, tipping_title

GREY = "0.85"


def tipping_figure(section: Section, arm: str) -> Iterator[Output]:
    grid = tipping_grid(section, arm)
    if grid is None:
        return
    notes = tipping_notes(grid)
    with drawing(height_above(notes)) as canvas:
        axes = canvas.subplots()
        legend = _draw_two_way(axes, grid) if grid.two_way else _draw_one_way(axes, grid)
        canvas.legend(legend.values(), legend, loc="outside upper center", ncols=4)
        figure = as_figure(canvas)
    yield Output(tipping_title(grid), figure, notes, kind="Figure")


def _estimate_name(grid: TippingGrid) -> str:
    if grid.section.analysis.on_logs:
        return "ratio"
    return "contrast" if grid.is_contrast else "difference"


def _estimate_axis_label(grid: TippingGrid) -> str:
    section = grid.section
    if section.analysis.on_logs:
        of_what = "of the contrast" if grid.is_contrast else f"to {section.reference}"
        return f"Geometric mean ratio {of_what} (logarithmic axis)"
    if grid.is_contrast:
        return f"Contrast of mean {response_name(section)}"
    return f"Difference in mean {response_name(section)} from {section.reference}"


def _draw_one_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """The difference and its interval against δ. Gives the legend's entries."""
    section, cells = grid.section, grid.cells
    delta_column, shifted_arm = grid.one_way_axis
    deltas = cells[delta_column]
    estimate, lower, upper = (on_printed_scale(section, cells[column]) for column in ("estimate", "lower", "upper"))
    band = axes.fill_between(deltas, lower, upper, color=GREY)
    (line,) = axes.plot(deltas, estimate, color="black", marker="." if len(cells) < 30 else "")
    null_line = axes.axhline(on_printed_scale(section, null_value(section.analysis)), color="black", linestyle="--")
    legend = {
        _estimate_name(grid).capitalize(): line,
        f"{level(section.analysis.alpha)} confidence interval": band,
        "Margin" if grid.against_margin else "No difference": null_line,
    }
    points = grid.points_of_one_arm_alone
    tipping_point = points[points["shifted"] == shifted_arm]["delta"].iloc[0]
    if deltas.min() <= tipping_point <= deltas.max():
        legend["Tipping point"] = axes.axvline(tipping_point, color="black", linestyle=":")
    if section.analysis.on_logs:
        ratio_axis(axes, "y")
    axes.set_xlabel(wrap(delta_label(grid, shifted_arm), 500))
    axes.set_ylabel(wrap(_estimate_axis_label(grid), 240))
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
    estimates = on_printed_scale(grid.section, surface("estimate"))
    if np.ptp(estimates) > 1e-9:
        contours = axes.contour(
            arm_deltas, reference_deltas, estimates, levels=7, colors="0.3", linewidths=0.6, linestyles="--"
        )
        # Not clipped, since at the frame "-20" would read "-2".
        for label in axes.clabel(contours, fmt="%g"):
            label.set(rotation=0, clip_on=False, in_layout=False)
    axes.set_xlabel(wrap(delta_label(grid, grid.arm), 500))
    axes.set_ylabel(wrap(delta_label(grid, grid.section.reference), 240))
    return {
        f"{grid.claim.capitalize()} holds": Patch(facecolor="white", edgecolor="black"),
        f"{grid.claim.capitalize()} is lost": Patch(facecolor=GREY, edgecolor="black"),
        "Tipping points": Line2D([], [], color="black", linewidth=1.8),
        f"Estimated {_estimate_name(grid)}": Line2D([], [], color="0.3", linewidth=0.6, linestyle="--"),
    }
