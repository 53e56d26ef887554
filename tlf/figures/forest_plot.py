"""The forest plot of all a study's analyses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.tlf.figures.canvas import HEIGHT, as_figure, drawing, height_above, ratio_axis, series_styles
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.render.fonts import shorten, text_width
from rtbmi.tlf.results.estimates import Comparison, on_printed_scale
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.comparisons import Scale, comparisons_by_scale, confidence_levels
from rtbmi.tlf.text.numbers import fixed, interval

ROWS_PER_FIGURE = 24
AXIS_ROWS = 3  # the room that a panel's axis takes, with a label of one line
LABEL_WIDTH = 380  # points


@dataclass(frozen=True)
class Panel:
    """Comparisons that share an axis."""

    scale: Scale
    comparisons: Sequence[Comparison]

    @property
    def is_of_ratios(self) -> bool:
        return self.comparisons[0].is_ratio


def forest_plots(study: StudyResults) -> Iterator[Output]:
    """One for each page that the comparisons need."""
    scales = comparisons_by_scale(study.sections)
    if len(study.sections) == 1 or not scales:
        return
    levels = confidence_levels(study.sections)
    for panels in _pages(scales):
        arm_labels = _arm_labels(panels)
        notes = [f"Estimates and confidence intervals ({levels}) under each analysis's primary inference."]
        if any(_has_margin(comparison) for panel in panels for comparison in panel.comparisons):
            notes.append("The dotted line is the non-inferiority margin.")
        if any(panel.is_of_ratios for panel in panels):
            notes[0] += " An axis of ratios is logarithmic."
        if any(comparison.is_contrast for panel in panels for comparison in panel.comparisons):
            notes.append("The appendix of methods gives the weights of each contrast.")
        numbered_arms = [f"{label} = {arm}" for arm, label in arm_labels.items() if label != arm]
        if numbered_arms:
            notes.append("; ".join(numbered_arms))
        yield Output("Forest Plot of All Analyses", _draw_page(panels, arm_labels, notes), notes, kind="Figure")


def _has_margin(comparison: Comparison) -> bool:
    """A margin is that of the means, not of responders."""
    return bool(comparison.section.analysis.margin) and not comparison.rule


def _pages(scales: Mapping[Scale, Sequence[Comparison]]) -> Iterator[list[Panel]]:
    page: list[Panel] = []
    rows_left = ROWS_PER_FIGURE
    for scale, comparisons in scales.items():
        axis_rows = AXIS_ROWS + len(_axis_label(scale)) - 1
        most_in_a_panel = ROWS_PER_FIGURE - axis_rows
        for start in range(0, len(comparisons), most_in_a_panel):
            panel = Panel(scale, comparisons[start : start + most_in_a_panel])
            rows = len(panel.comparisons) + axis_rows
            if rows > rows_left:
                yield page
                page, rows_left = [], ROWS_PER_FIGURE
            page.append(panel)
            rows_left -= rows
    yield page


def _axis_label(scale: Scale) -> list[str]:
    """Its lines. A long name has two, since cutting out its middle would lose the visit and the measure."""
    name = [scale.name] if text_width(scale.name) <= LABEL_WIDTH else [scale.outcome, scale.measure]
    return [shorten(line, LABEL_WIDTH) for line in (*name, "; ".join(scale.details)) if line]


def _arm_labels(panels: Sequence[Panel]) -> dict[str, str]:
    """Names too long for the axis get a number, which a footnote explains."""
    comparisons = [comparison for panel in panels for comparison in panel.comparisons]
    kinds = {comparison.row.arm: "contrast" if comparison.is_contrast else "arm" for comparison in comparisons}
    return {arm: arm if text_width(arm) <= 150 else f"{kinds[arm]} [{number}]" for number, arm in enumerate(kinds, 1)}


def _draw_page(panels: Sequence[Panel], arm_labels: Mapping[str, str], notes: Sequence[str]) -> Figure:
    rows = [len(panel.comparisons) for panel in panels]
    further_lines = sum(len(_axis_label(panel.scale)) - 1 for panel in panels)
    height = min(HEIGHT + 0.3, 0.3 * (sum(rows) + 2 * len(panels) + further_lines))
    with drawing(height_above(notes, height)) as canvas:
        all_axes = canvas.subplots(len(panels), squeeze=False, height_ratios=rows).ravel()
        for axes, panel in zip(all_axes, panels, strict=True):
            _draw_panel(axes, panel, arm_labels)
        return as_figure(canvas)


def _draw_panel(axes: Any, panel: Panel, arm_labels: Mapping[str, str]) -> None:
    styles = dict(zip(arm_labels, series_styles(), strict=False))
    names, numbers = [], []
    axes.axvline(1 if panel.is_of_ratios else 0, color="0.5", linewidth=0.6)
    for y, comparison in enumerate(panel.comparisons):
        analysis, arm, printed = comparison.section.analysis, comparison.row.arm, comparison.printed
        if _has_margin(comparison):
            margin = on_printed_scale(comparison.section, null_value(analysis))
            axes.vlines(margin, y - 0.5, y + 0.5, color="black", linestyle=":", linewidth=0.8)
        axes.hlines(y, printed.lower, printed.upper, color="black", linewidth=0.8)
        axes.plot(printed.estimate, y, **(styles[arm] | {"linestyle": ""}))
        names.append(f"{shorten(analysis.id, 110)}: {shorten(arm_labels[arm], 150)}")
        limits = interval(printed.lower, printed.upper, printed.places)
        numbers.append(f"{fixed(printed.estimate, printed.places)} {limits}")
    if panel.is_of_ratios:
        ratio_axis(axes, "x")
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_yticks(range(len(names)), names)
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(numbers)), numbers)
    for side in (axes, right):
        side.tick_params(axis="y", length=0)
        side.spines[["left", "right"]].set_visible(False)
    axes.set_xlabel("\n".join(_axis_label(panel.scale)))
