"""The forest plot of all a study's analyses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.wording import IN_APPENDIX, fixed
from rtbmi.tlf.figures.canvas import (
    HEIGHT,
    WIDTH_IN_POINTS,
    as_figure,
    drawing,
    height_above,
    ratio_axis,
    series_styles,
)
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.render.fonts import shorten, text_width, wrap
from rtbmi.tlf.results import Comparison, Section, StudyResults, printed_null
from rtbmi.tlf.text.comparisons import Scale, comparisons_by_scale, confidence_levels
from rtbmi.tlf.text.headings import analysis_name
from rtbmi.tlf.text.numbers import interval
from rtbmi.tlf.text.terms import method_name

ROWS_PER_FIGURE = 24
AXIS_ROWS = 3  # the room that a panel's axis takes, with a label of one line
LABEL_WIDTH, TITLE_WIDTH, ARM_WIDTH, INDENT, GAP = 330, 320, 300, 12, 8  # points
TITLE_LINES = 3  # at most

Row = str | Comparison  # a line of an analysis's title, or one of its comparisons


@dataclass(frozen=True)
class ForestPanel:
    """Comparisons that share an axis, under the titles of their analyses."""

    scale: Scale
    rows: list[Row]

    @property
    def comparisons(self) -> list[Comparison]:
        return [row for row in self.rows if isinstance(row, Comparison)]

    @property
    def is_of_ratios(self) -> bool:
        return self.comparisons[0].measure.log_scale


def forest_plots(study: StudyResults) -> Iterator[Output]:
    """One for each page that the comparisons need."""
    scales = comparisons_by_scale(study.sections)
    if len(study.sections) == 1 or not scales:
        return
    levels = confidence_levels(study)
    pages = list(_pages(study, scales))
    for number, panels in enumerate(pages, 1):
        arm_labels = _arm_labels(panels)
        notes = [f"Estimates and confidence intervals ({levels}) under each analysis's primary inference."]
        if any(_has_margin(comparison) for panel in panels for comparison in panel.comparisons):
            notes.append("The dotted line is the non-inferiority margin.")
        if any(panel.is_of_ratios for panel in panels):
            notes[0] += " An axis of ratios is logarithmic."
        if any(comparison.is_contrast for panel in panels for comparison in panel.comparisons):
            notes.append(f"{IN_APPENDIX} the weights of each contrast.")
        numbered_arms = [f"{label} = {arm}" for arm, label in arm_labels.items() if label != arm]
        if numbered_arms:
            notes.append("; ".join(numbered_arms))
        figure = _draw_page(panels, arm_labels, notes)
        shown = dict.fromkeys(comparison.section.analysis.id for panel in panels for comparison in panel.comparisons)
        part = f" ({number} of {len(pages)})" if len(pages) > 1 else ""
        yield Output(f"Forest Plot of All Analyses{part}", figure, notes, kind="Figure", analyses=tuple(shown))


def _has_margin(comparison: Comparison) -> bool:
    return bool(comparison.section.analysis.margin) and comparison.measure.takes_margin


def _pages(study: StudyResults, scales: Mapping[Scale, Sequence[Comparison]]) -> Iterator[list[ForestPanel]]:
    """An analysis stays on one page if it can."""
    page: list[ForestPanel] = []
    rows_left = ROWS_PER_FIGURE
    for scale, comparisons in scales.items():
        axis_rows = AXIS_ROWS + len(_axis_label(scale)) - 1
        for rows in _blocks(study, comparisons, most_rows=ROWS_PER_FIGURE - axis_rows):
            has_axis = bool(page) and page[-1].scale == scale
            if len(rows) + (0 if has_axis else axis_rows) > rows_left:
                yield page
                page, rows_left, has_axis = [], ROWS_PER_FIGURE, False
            if not has_axis:
                page.append(ForestPanel(scale, []))
                rows_left -= axis_rows
            page[-1].rows.extend(rows)
            rows_left -= len(rows)
    yield page


def _blocks(study: StudyResults, comparisons: Sequence[Comparison], most_rows: int) -> Iterator[list[Row]]:
    """An analysis's title and comparisons. One with too many for a page has several blocks."""
    for section in study.sections:
        own = [comparison for comparison in comparisons if comparison.section is section]
        title = _title_lines(section, study)
        step = most_rows - len(title)
        for start in range(0, len(own), step):
            yield [*title, *own[start : start + step]]


def _title_lines(section: Section, study: StudyResults) -> list[str]:
    analysis = section.analysis
    title = analysis_name(section, study) if analysis.title else f"{method_name(section)} ({analysis.id})"
    *lines, rest = wrap(title, TITLE_WIDTH).split("\n", TITLE_LINES - 1)
    return [*lines, shorten(rest, TITLE_WIDTH)]


def _axis_label(scale: Scale) -> list[str]:
    """Its lines. A long name has two, since cutting out its middle would lose the visit and the measure."""
    name = [scale.name] if text_width(scale.name) <= LABEL_WIDTH else [scale.outcome, scale.measure]
    return [shorten(line, LABEL_WIDTH) for line in (*name, "; ".join(scale.details)) if line]


def _arm_labels(panels: Sequence[ForestPanel]) -> dict[str, str]:
    """Names too long for the axis get a number, which a footnote explains."""
    comparisons = [comparison for panel in panels for comparison in panel.comparisons]
    kinds = {comparison.row.arm: "contrast" if comparison.is_contrast else "arm" for comparison in comparisons}
    numbered = {arm: f"{kind} [{number}]" for number, (arm, kind) in enumerate(kinds.items(), 1)}
    return {arm: arm if text_width(arm) <= ARM_WIDTH else numbered[arm] for arm in kinds}


def _draw_page(panels: Sequence[ForestPanel], arm_labels: Mapping[str, str], notes: Sequence[str]) -> Figure:
    rows = [len(panel.rows) for panel in panels]
    further_lines = sum(len(_axis_label(panel.scale)) - 1 for panel in panels)
    height = min(HEIGHT + 0.3, 0.25 * (sum(rows) + 2.5 * len(panels) + further_lines))
    titles = [row for panel in panels for row in panel.rows if isinstance(row, str)]
    labels_width = max(*map(text_width, titles), *(INDENT + text_width(label) for label in arm_labels.values()))
    numbers_width = max(text_width(_numbers(comparison)) for panel in panels for comparison in panel.comparisons)
    left, right = labels_width / WIDTH_IN_POINTS, (numbers_width + GAP) / WIDTH_IN_POINTS
    with drawing(height_above(notes, height)) as canvas:
        canvas.set_layout_engine("constrained", rect=(left, 0, 1 - left - right, 1))  # the text stands outside it
        all_axes = canvas.subplots(len(panels), squeeze=False, height_ratios=rows).ravel()
        for axes, panel in zip(all_axes, panels, strict=True):
            _draw_intervals(axes, panel, arm_labels)
            _label_rows(axes, panel, arm_labels)
        return as_figure(canvas)


def _draw_intervals(axes: Any, panel: ForestPanel, arm_labels: Mapping[str, str]) -> None:
    styles = dict(zip(arm_labels, series_styles(), strict=False))
    axes.axvline(printed_null(panel.comparisons[0].measure), color="0.5", linewidth=0.6)
    for y, row in enumerate(panel.rows):
        if isinstance(row, str):
            continue
        printed = row.printed
        if _has_margin(row):
            margin = null_value(row.section.analysis)
            margin = np.exp(min(margin, 700)) if row.measure.log_scale else margin
            axes.vlines(margin, y - 0.5, y + 0.5, color="black", linestyle=":", linewidth=0.8)
        axes.hlines(y, printed.lower, printed.upper, color="black", linewidth=0.8)
        axes.plot(printed.estimate, y, **(styles[row.row.arm] | {"linestyle": ""}))
    if panel.is_of_ratios:
        ratio_axis(axes, "x")
    axes.set_ylim(len(panel.rows) - 0.4, -0.6)
    axes.set_xlabel("\n".join(_axis_label(panel.scale)))


def _label_rows(axes: Any, panel: ForestPanel, arm_labels: Mapping[str, str]) -> None:
    """Titles and arms on the left, and numbers on the right."""
    beside = {"textcoords": "offset points", "va": "center_baseline", "in_layout": False}
    for y, row in enumerate(panel.rows):
        name, indent = (row, 0) if isinstance(row, str) else (shorten(arm_labels[row.row.arm], ARM_WIDTH), INDENT)
        axes.annotate(name, (0, y), (indent, 0), xycoords=("figure fraction", "data"), **beside)
        if isinstance(row, Comparison):
            axes.annotate(_numbers(row), (1, y), (GAP, 0), xycoords=("axes fraction", "data"), **beside)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _numbers(comparison: Comparison) -> str:
    printed = comparison.printed
    return f"{fixed(printed.estimate, printed.places)} {interval(printed.lower, printed.upper, printed.places)}"
