"""The table of a tipping-point analysis."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np

from rtbmi.methods.trial import Floats
from rtbmi.methods.wording import fixed, level, response_name
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Section, TippingGrid, on_printed_scale, tipping_grid
from rtbmi.tlf.text.numbers import interval, p_value, with_spread
from rtbmi.tlf.text.tipping import delta_label, delta_text, shifted_arms, tipping_notes, tipping_title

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
    """At most so many of a grid's δ, evenly spaced, with the one nearest to 0 among them."""
    step = max(ceil((len(deltas) - 1) / (most - 1)), 1)
    return slice(int(np.argmin(np.abs(deltas))) % step, None, step)


def _one_way_table(grid: TippingGrid) -> TextTable:
    delta_column, shifted_arm = grid.one_way_axis
    section, places = grid.section, grid.section.response_places
    cells: Any = grid.cells[_shown(grid.cells[delta_column].to_numpy(), MOST_ROWS)]
    rows = []
    for cell in cells.itertuples():
        delta = getattr(cell, delta_column)
        estimate, lower, upper = on_printed_scale(section, [cell.estimate, cell.lower, cell.upper])
        rows.append(
            [
                f"{delta:g}",
                with_spread(cell.estimate, cell.se, places),
                *([fixed(estimate, places)] if section.analysis.on_logs else []),
                interval(lower, upper, places),
                p_value(cell.p_value),
                cell.conclusion.capitalize(),
            ]
        )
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

    rows = []
    for arm_delta in arm_deltas:
        texts = [cell_text(arm_delta, reference_delta) for reference_delta in reference_deltas]
        rows.append([f"{arm_delta:g}", *texts])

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
