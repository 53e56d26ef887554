"""A table and a figure show each tipping-point analysis."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.trial import Floats
from rtbmi.methods.wording import fixed, level, response_name
from rtbmi.tlf.figures.canvas import as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.render.fonts import wrap
from rtbmi.tlf.results import Section, TippingGrid, on_printed_scale, tipping_grid
from rtbmi.tlf.text.footnotes import delta_label, delta_text, shifted_arms, tipping_notes, tipping_title
from rtbmi.tlf.text.terms import interval, p_value, with_spread

MOST_ROWS, MOST_COLUMNS = 17, 11


def tipping_table(section: Section, arm: str) -> Iterator[Output]:
    grid = tipping_grid(section, arm)
    if grid is None:
        return
    notes = [*tipping_notes(grid), "tipping.csv has the whole grid, under every inference."]
    if grid.two_way:
        key = f"* {grid.claim.capitalize()} is lost. None = it is lost already at δ = 0 in {shifted_arms(grid, arm)}."
        yield Output(tipping_title(grid), _two_way_table(grid), [key, *notes])
    else:
        yield Output(tipping_title(grid), _one_way_table(grid), notes)


def _shown(deltas: Floats, most: int) -> slice:
    """Select at most so many of a grid's δ, evenly spaced, with the one nearest to 0 among them."""
    step = max(ceil((len(deltas) - 1) / (most - 1)), 1)
    return slice(int(np.argmin(np.abs(deltas))) % step, None, step)


def _one_way_table(grid: TippingGrid) -> TextTable:
    delta_column, shifted_arm = grid.one_way_axis
    section, places = grid.section, grid.section.response_places
    cells: Any = grid.cells[_shown(grid.cells[delta_column].to_numpy(), MOST_ROWS)]
    rows = []
    for cell in cells.itertuples():
        estimate, lower, upper = on_printed_scale(section, [cell.estimate, cell.lower, cell.upper])
        row = [f"{getattr(cell, delta_column):g}", with_spread(cell.estimate, cell.se, places)]
        if section.analysis.on_logs:
            row.append(fixed(estimate, places))
        rows.append([*row, interval(lower, upper, places), p_value(cell.p_value), cell.conclusion.capitalize()])
    ci = f"{level(section.analysis.alpha)} CI"
    heads = [
        delta_label(grid, shifted_arm),
        f"{'Contrast of' if grid.is_contrast else 'Difference in'} mean\n{response_name(section)} (SE)",
        *(["Ratio", f"{ci} of the ratio"] if section.analysis.on_logs else [ci]),
        "P-value",
    ]
    return TextTable([*map(Column, heads), text_column("Conclusion")], [Group("", rows)])


def _two_way_table(grid: TippingGrid) -> TextTable:
    section = grid.section
    of_arm, of_reference = (np.asarray(grid.cells[column].unique()) for column in ("delta_arm", "delta_reference"))
    arm_deltas, reference_deltas = of_arm[_shown(of_arm, MOST_ROWS)], of_reference[_shown(of_reference, MOST_COLUMNS)]
    cells: Any = grid.cells.set_index(["delta_arm", "delta_reference"])
    limit = "upper" if section.analysis.better == "lower" else "lower"  # the one that is compared with a margin

    def cell_text(arm_delta: float, reference_delta: float) -> str:
        cell = cells.loc[arm_delta, reference_delta]
        text = p_value(cell["p_value"])
        if grid.against_margin:
            text = fixed(on_printed_scale(section, cell[limit]), section.response_places)
        return text if cell["holds"] else f"{text}*"

    rows = [[f"{down:g}", *(cell_text(down, across) for across in reference_deltas)] for down in arm_deltas]
    points_of_arm = grid.points[grid.points["shifted"] == grid.arm]
    point_given_reference = points_of_arm.set_index("other_delta")["delta"]
    exact_points = [delta_text(grid, point_given_reference[delta]) for delta in reference_deltas]

    of_ratio = " of the ratio" if section.analysis.on_logs else ""
    statistic = f"{limit.capitalize()} confidence limit{of_ratio}" if grid.against_margin else "P-value"
    arms = shifted_arms(grid, grid.arm)
    groups = [
        Group(f"{statistic}, by δ in {arms} (down) and in {section.reference} (across)", rows),
        Group(f"Exact δ in {arms} at which {grid.claim} is lost", [["", *exact_points]]),
    ]
    return TextTable([Column("δ"), *(Column(f"{delta:g}") for delta in reference_deltas)], groups)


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


def _draw_one_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """Draw the difference and its interval against δ, and return the legend's entries."""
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
        of_what = "of the contrast" if grid.is_contrast else f"to {section.reference}"
        label = f"Geometric mean ratio {of_what} (logarithmic axis)"
    elif grid.is_contrast:
        label = f"Contrast of mean {response_name(section)}"
    else:
        label = f"Difference in mean {response_name(section)} from {section.reference}"
    axes.set_xlabel(wrap(delta_label(grid, shifted_arm), 500))
    axes.set_ylabel(wrap(label, 240))
    return legend


def _draw_two_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """Draw where the conclusion is lost and the contours of the difference, and return the legend's entries."""
    arm_deltas = grid.cells["delta_arm"].unique()
    reference_deltas = grid.cells["delta_reference"].unique()

    def surface(column: str) -> Any:
        """Return the column as (reference's δ, arm's δ), since contours take y before x."""
        return grid.cells[column].to_numpy().reshape(len(arm_deltas), -1).T

    # The nearer limit's distance from the null value is smooth, and is 0 exactly where the conclusion is lost.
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
        # The labels are not clipped, since at the frame "-20" would read "-2".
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
