"""A table and a figure show each tipping-point analysis."""

from collections.abc import Iterator
from math import exp
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.tipping import evenly
from rtbmi.methods.wording import fixed, level, response_name, upper_first
from rtbmi.tlf.figures.canvas import as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.render.fonts import wrap
from rtbmi.tlf.results import Section, TippingGrid, on_printed_scale, tipping_grids
from rtbmi.tlf.text.footnotes import delta_label, delta_text, shifted_arms, tipping_notes, tipping_title
from rtbmi.tlf.text.terms import conclusion_text, estimate_cell, interval, interval_text, p_value

MOST_ROWS, MOST_COLUMNS = 17, 11


def tipping_table(section: Section, arm: str) -> Iterator[Output]:
    for grid in tipping_grids(section, arm):
        notes = [*tipping_notes(grid), "tipping.csv has the whole grid, under every inference."]
        if not grid.two_way or section.is_blinded:
            yield Output(tipping_title(grid), (_two_way_table if grid.two_way else _one_way_table)(grid), notes)
            continue
        key = f"* {grid.claim.capitalize()} is lost. None = it is lost already at δ = 0 in {shifted_arms(grid, arm)}."
        key += " Never = it holds at any δ." if np.isinf(grid.points["delta"]).any() else ""
        yield Output(tipping_title(grid), _two_way_table(grid), [key, *notes])


def _as_printed(grid: TippingGrid, values: Any) -> Any:
    """Return estimates or limits as they are printed: differences of mean logs as ratios, and shares in percent."""
    if grid.is_of_means:
        return on_printed_scale(grid.section, values)
    return 100 * values if grid.measure.percent else values


def _null(grid: TippingGrid) -> float:
    """Return the value that an interval must exclude, on the scale of the grid's cells."""
    null = null_value(grid.section.analysis) if grid.against_margin else grid.measure.null
    return exp(null) if grid.measure.log_scale else null


def _shows_ratios(grid: TippingGrid) -> bool:
    return grid.section.analysis.on_logs if grid.is_of_means else grid.measure.log_scale


def _label(grid: TippingGrid) -> str:
    """Return the name of an estimate that is not of the means, with its unit."""
    return grid.variable.short_labels[grid.measure.name] + ", %" * grid.measure.percent


def _one_way_table(grid: TippingGrid) -> TextTable:
    delta_column, shifted_arm = grid.one_way_axis
    section, places = grid.section, grid.section.response_places
    is_of_mean_logs, ci = grid.is_of_means and section.analysis.on_logs, f"{level(section.analysis.alpha)} CI"
    cells: Any = grid.cells[evenly(grid.cells[delta_column].to_numpy(), MOST_ROWS)]
    rows = []
    for cell in cells.itertuples():
        estimates = [estimate_cell(section, cell), interval_text(section, cell)]
        if is_of_mean_logs:
            ratio, lower, upper = on_printed_scale(section, [cell.estimate, cell.lower, cell.upper])
            estimates[1:] = fixed(ratio, places), interval(lower, upper, places)
        rows.append([f"{getattr(cell, delta_column):g}", *estimates, p_value(cell.p_value), conclusion_text(cell)])

    if grid.is_of_means:
        estimate = f"{'Contrast of' if grid.is_contrast else 'Difference in'} mean\n{response_name(section)} (SE)"
    else:
        estimate = _label(grid) + ("" if grid.measure.log_scale else " (SE)")
    limits = ["Ratio", f"{ci} of the ratio"] if is_of_mean_logs else [ci]
    heads = [delta_label(grid, shifted_arm), estimate, *limits, "P-value"]
    return TextTable([*map(Column, heads), text_column("Conclusion")], [Group("", rows)])


def _two_way_table(grid: TippingGrid) -> TextTable:
    section = grid.section
    of_arm, of_reference = (np.asarray(grid.cells[column].unique()) for column in ("delta_arm", "delta_reference"))
    arm_deltas, reference_deltas = of_arm[evenly(of_arm, MOST_ROWS)], of_reference[evenly(of_reference, MOST_COLUMNS)]
    cells: Any = grid.cells.set_index(["delta_arm", "delta_reference"])
    limit = "upper" if section.analysis.better == "lower" else "lower"  # the one that is compared with a margin

    def cell_text(arm_delta: float, reference_delta: float) -> str:
        cell = cells.loc[arm_delta, reference_delta]
        text = p_value(cell["p_value"])
        if grid.against_margin:
            text = fixed(_as_printed(grid, cell[limit]), section.response_places)
        return text if cell["holds"] or section.is_blinded else f"{text}*"

    rows = [[f"{down:g}", *(cell_text(down, across) for across in reference_deltas)] for down in arm_deltas]
    points_of_arm = grid.points[grid.points["shifted"] == grid.arm]
    point_given_reference = points_of_arm.set_index("other_delta")["delta"]
    exact_points = [delta_text(grid, point_given_reference[delta]) for delta in reference_deltas]

    of_ratio = " of the ratio" if _shows_ratios(grid) else ""
    statistic = f"{limit.capitalize()} confidence limit{of_ratio}" if grid.against_margin else "P-value"
    arms = shifted_arms(grid, grid.arm)
    groups = [
        Group(f"{statistic}, by δ in {arms} (down) and in {section.reference} (across)", rows),
        Group(f"Exact δ in {arms} at which {grid.claim} is lost", [["", *exact_points]]),
    ]
    columns = [Column("δ"), *(Column(f"{delta:g}") for delta in reference_deltas)]
    return TextTable(columns, groups[:1] if section.is_blinded else groups)


GREY = "0.85"


def tipping_figure(section: Section, arm: str) -> Iterator[Output]:
    for grid in tipping_grids(section, arm):
        notes = tipping_notes(grid)
        with drawing(height_above(notes)) as canvas:
            axes = canvas.subplots()
            legend = _draw_two_way(axes, grid) if grid.two_way else _draw_one_way(axes, grid)
            canvas.legend(legend.values(), legend, loc="outside upper center", ncols=4)
            figure = as_figure(canvas)
        yield Output(tipping_title(grid), figure, notes, kind="Figure")


def _estimate_name(grid: TippingGrid) -> str:
    if _shows_ratios(grid):
        return "ratio"
    if grid.is_contrast:
        return "contrast"
    return "difference" if grid.measure.null == 0 else grid.measure.label


def _axis_label(grid: TippingGrid) -> str:
    section = grid.section
    if not grid.is_of_means:
        return _label(grid) + " (logarithmic axis)" * grid.measure.log_scale
    if section.analysis.on_logs:
        of_what = "of the contrast" if grid.is_contrast else f"to {section.reference}"
        return f"Geometric mean ratio {of_what} (logarithmic axis)"
    if grid.is_contrast:
        return f"Contrast of mean {response_name(section)}"
    return f"Difference in mean {response_name(section)} from {section.reference}"


def _draw_one_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """Draw the difference and its interval against δ, and return the legend's entries."""
    section, cells = grid.section, grid.cells
    delta_column, shifted_arm = grid.one_way_axis
    deltas = cells[delta_column]
    estimate, lower, upper = (_as_printed(grid, cells[column]) for column in ("estimate", "lower", "upper"))
    band = axes.fill_between(deltas, lower, upper, color=GREY)
    (line,) = axes.plot(deltas, estimate, color="black", marker="." if len(cells) < 30 else "")
    null_line = axes.axhline(_as_printed(grid, _null(grid)), color="black", linestyle="--")
    legend = {
        upper_first(_estimate_name(grid)): line,
        f"{level(section.analysis.alpha)} confidence interval": band,
        "Margin" if grid.against_margin else "No difference": null_line,
    }
    points = grid.points_of_one_arm_alone
    tipping_point = points[points["shifted"] == shifted_arm]["delta"].iloc[0]
    if deltas.min() <= tipping_point <= deltas.max():
        legend["Tipping point"] = axes.axvline(tipping_point, color="black", linestyle=":")
    if _shows_ratios(grid):
        ratio_axis(axes, "y")
    axes.set_xlabel(wrap(delta_label(grid, shifted_arm), 500))
    axes.set_ylabel(wrap(_axis_label(grid), 240))
    return legend


def _draw_two_way(axes: Any, grid: TippingGrid) -> dict[str, Any]:
    """Draw where the conclusion is lost and the contours of the difference, and return the legend's entries."""
    arm_deltas = grid.cells["delta_arm"].unique()
    reference_deltas = grid.cells["delta_reference"].unique()

    def surface(column: str) -> Any:
        """Return the column as (reference's δ, arm's δ), since contours take y before x."""
        return grid.cells[column].to_numpy().reshape(len(arm_deltas), -1).T

    # The nearer limit's distance from the null value is smooth, and is 0 exactly where the conclusion is lost.
    null = _null(grid)
    distance = np.minimum(np.abs(surface("lower") - null), np.abs(surface("upper") - null))
    room = np.where(surface("holds"), 1, -1) * np.nan_to_num(distance, nan=1)
    if room.min() < 0 and not grid.section.is_blinded:
        axes.contourf(arm_deltas, reference_deltas, room, levels=[2 * room.min(), 0], colors=[GREY])
    if room.min() < 0 < room.max() and not grid.section.is_blinded:
        axes.contour(arm_deltas, reference_deltas, room, levels=[0], colors="black", linewidths=1.8)
    # A label goes where its contour is straightest. On a straight one the last digits would decide, so drop them.
    mantissas, exponents = np.frexp(_as_printed(grid, surface("estimate")))
    estimates = np.ldexp(mantissas.round(7), exponents)
    if np.ptp(np.nan_to_num(estimates)) > 1e-9:
        contours = axes.contour(
            arm_deltas, reference_deltas, estimates, levels=7, colors="0.3", linewidths=0.6, linestyles="--"
        )
        # The labels are not clipped, since at the frame "-20" would read "-2".
        for label in axes.clabel(contours, fmt="%g"):
            label.set(rotation=0, clip_on=False, in_layout=False)
    axes.set_xlabel(wrap(delta_label(grid, grid.arm), 500))
    axes.set_ylabel(wrap(delta_label(grid, grid.section.reference), 240))
    of_conclusion = {
        f"{grid.claim.capitalize()} holds": Patch(facecolor="white", edgecolor="black"),
        f"{grid.claim.capitalize()} is lost": Patch(facecolor=GREY, edgecolor="black"),
        "Tipping points": Line2D([], [], color="black", linewidth=1.8),
    }
    contour = Line2D([], [], color="0.3", linewidth=0.6, linestyle="--")
    of_estimate = {f"Estimated {_estimate_name(grid)}{', %' * grid.measure.percent}": contour}
    return of_estimate if grid.section.is_blinded else of_conclusion | of_estimate
