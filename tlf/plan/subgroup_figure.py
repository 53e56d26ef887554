"""The forest plots of an analysis's subgroups: one for each arm or contrast that is compared."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtbmi.methods.trial import Flags
from rtbmi.tlf.figures.canvas import HEIGHT, as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.plan.subgroups import Subgroup, interaction_text, subgroup_notes, subgroups_of
from rtbmi.tlf.render.fonts import shorten
from rtbmi.tlf.results.estimates import PrintedEstimate, as_printed, headline_quantities
from rtbmi.tlf.results.section import ResultRow, Section
from rtbmi.tlf.text.estimates import contrasts_note
from rtbmi.tlf.text.numbers import NOT_ESTIMABLE, fixed, interval, level
from rtbmi.tlf.text.terms import response_name, response_title, upper_first

LINES_PER_FIGURE = 21
LABEL_WIDTH = 190  # points


class Line(NamedTuple):
    label: str
    numbers: str
    printed: PrintedEstimate | None = None  # None for the heading of a subgroup


def subgroup_figures(section: Section) -> Iterator[Output]:
    subgroups = subgroups_of(section)
    if not subgroups:
        return
    quantities = headline_quantities(section)
    for (quantity, name), overall in section.result_rows().items():
        if quantity not in (quantities.against_reference, quantities.of_contrast):
            continue
        is_contrast = quantity == quantities.of_contrast
        arms = list(section.weights_of(name)) if is_contrast else [name, section.reference]
        compared = np.isin(np.array(section.trial.arms)[section.trial.arm], arms)

        what = name if is_contrast else f"{name} against {section.reference}"
        title = f"{response_title(section)} at {section.endpoint}, by Subgroup: {what}"
        about_lines = (
            f"Estimates and {level(section.analysis.alpha)} confidence intervals. The dashed line is the main "
            "analysis's estimate. N = subjects in the arms compared."
        )
        contrast = [contrasts_note(section, [name])] if is_contrast else []
        notes = [" ".join([about_lines, *contrast]), *subgroup_notes(section, subgroups)]
        for lines in _pages(section, subgroups, overall, compared):
            yield Output(title, _draw(section, lines, is_contrast, notes), notes, kind="Figure")


def _pages(section: Section, subgroups: list[Subgroup], overall: ResultRow, compared: Flags) -> Iterator[list[Line]]:
    """Each starts with all subjects. A subgroup is split only if it is longer than a page."""
    everyone = _line(section, "All subjects", compared, overall)
    page, most_levels = [everyone], LINES_PER_FIGURE - 2
    for subgroup in subgroups:
        heading = Line(shorten(subgroup.label, LABEL_WIDTH), upper_first(interaction_text(section, subgroup)))
        lines = [
            _line(section, each.name, each.members & compared, each.rows[overall.quantity, overall.arm])
            for each in subgroup.levels
        ]
        for start in range(0, len(lines), most_levels):
            part = [heading, *lines[start : start + most_levels]]
            if len(page) + len(part) > LINES_PER_FIGURE:
                yield page
                page = [everyone]
            page += part
    yield page


def _line(section: Section, name: str, subjects: Flags, row: ResultRow) -> Line:
    printed = as_printed(section, row)
    numbers = f"{fixed(printed.estimate, printed.places)} {interval(printed.lower, printed.upper, printed.places)}"
    label = f"{shorten(name, LABEL_WIDTH - 50)} (N={subjects.sum()})"
    return Line(label, NOT_ESTIMABLE if np.isnan(printed.estimate) else numbers, printed)


def _draw(section: Section, lines: list[Line], is_contrast: bool, notes: list[str]) -> Figure:
    on_logs, overall = section.analysis.on_logs, lines[0].printed
    assert overall
    with drawing(height_above(notes, min(HEIGHT - 0.2, 0.28 * (len(lines) + 2)))) as canvas:
        axes = canvas.subplots()
        axes.axvline(1 if on_logs else 0, color="0.5", linewidth=0.6)
        axes.axvline(overall.estimate, color="black", linewidth=0.6, linestyle="--")
        for y, (_, _, printed) in enumerate(lines):
            if printed and np.isfinite(printed.estimate):
                axes.hlines(y, printed.lower, printed.upper, color="black", linewidth=0.8)
                axes.plot(printed.estimate, y, marker="s" if y else "D", color="black", markersize=4.5)
        if on_logs:
            ratio_axis(axes, "x")

        axes.set_ylim(len(lines) - 0.4, -0.6)
        axes.set_yticks(range(len(lines)), [line.label for line in lines])
        for label, line in zip(axes.get_yticklabels(), lines, strict=True):
            label.set_fontweight("normal" if line.printed else "bold")
        right = axes.secondary_yaxis("right")
        right.set_yticks(range(len(lines)), [line.numbers for line in lines])
        for side in (axes, right):
            side.tick_params(axis="y", length=0)
            side.spines[["left", "right"]].set_visible(False)

        of_means = f"{'Contrast of' if is_contrast else 'Difference in'} {response_name(section)}"
        axes.set_xlabel("Ratio (log scale)" if on_logs else of_means)
        return as_figure(canvas)
