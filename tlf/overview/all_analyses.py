"""A table and a forest plot set the comparisons of all a study's analyses side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import mode
from typing import Any

import numpy as np

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.wording import IN_APPENDIX, level, or_in_appendix, upper_first
from rtbmi.tlf.figures.canvas import (
    HEIGHT,
    WIDTH_IN_POINTS,
    as_figure,
    drawing,
    height_above,
    ratio_axis,
    series_styles,
)
from rtbmi.tlf.model import Column, Figure, Group, Output, TextTable, text_column
from rtbmi.tlf.render.fonts import shorten, text_width, wrap
from rtbmi.tlf.results import ALL_ARMS, Comparison, Section, StudyResults, comparisons_of, observed_models, printed_null
from rtbmi.tlf.text.footnotes import contrast_weights, nominal_notes
from rtbmi.tlf.text.headings import analysis_name
from rtbmi.tlf.text.terms import (
    INFERENCES,
    average_named,
    conclusion_text,
    conditions_named,
    estimate_and_interval,
    estimate_cell,
    has_equal_weights,
    interval_text,
    method_name,
    p_value,
)


@dataclass(frozen=True)
class Scale:
    """This says what some comparisons measure. They share a heading in the table, and an axis in the plot."""

    outcome: str
    measure: str
    details: tuple[str, ...] = ()  # what tells it from others of that outcome and measure

    @property
    def name(self) -> str:
        return f"{self.outcome}: {self.measure}"

    @property
    def heading(self) -> str:
        return f"{self.name} ({'; '.join(self.details)})" if self.details else self.name


def _comparisons_by_scale(study: StudyResults) -> dict[Scale, list[Comparison]]:
    """Return the comparisons to set side by side. There are none unless the study has several analyses and arms."""
    scales: dict[Scale, list[Comparison]] = {}
    for section in study.sections if len(study.sections) > 1 else ():
        for comparison in comparisons_of(section):
            variable, average = comparison.variable, comparison.average
            outcome, details = f"{section.parameter} at {section.endpoint}", variable.details
            if average:
                outcome, visits = f"{section.parameter}, {average}", average_named(section, average)
                details += (f"average of {visits}" if has_equal_weights(section) else visits,)
            if variable.definition:
                outcome += f", {variable.definition}"
            scales.setdefault(Scale(outcome, variable.axis, details), []).append(comparison)

    # A contrast shares the scale of the comparisons with the reference, but may not be one of them.
    renamed = {}
    for scale, comparisons in scales.items():
        has_contrast = any(comparison.is_contrast for comparison in comparisons)
        renamed[replace(scale, measure=f"{scale.measure}, or contrast") if has_contrast else scale] = comparisons
    return renamed


def _confidence_levels(study: StudyResults) -> str:
    """Name the usual confidence level, and the analyses that have another."""
    levels = {analysis_name(section, study): level(section.analysis.alpha) for section in study.sections}
    usual = mode(levels.values())
    return "; ".join([usual, *(f"{percent} for {name}" for name, percent in levels.items() if percent != usual)])


# --- The table

MOST_ROWS = 20  # under one heading


def summary_table(study: StudyResults) -> Iterator[Output]:
    scales = _comparisons_by_scale(study)
    if not scales:
        return
    groups = [group for scale, comparisons in scales.items() for group in _groups(study, scale, comparisons)]
    shown = [comparison for comparisons in scales.values() for comparison in comparisons]
    arm = "arm or contrast" if any(comparison.is_contrast for comparison in shown) else "arm"
    numbers = map(Column, ("Estimate (SE)", "CI", "P-value"))
    columns = [text_column(f"Analysis, and {arm}"), *numbers, text_column("Conclusion")]
    how = "how each analysis deals with missing values, and its primary inference"
    if any(_own_population(study, section) for section in study.sections):
        how = "how each analysis deals with missing values, its primary inference, and any conditions on its subjects"
    notes = [
        f"In brackets: {how}. "
        f"CI = confidence interval ({_confidence_levels(study)}); SE = standard error. P-values are two-sided."
    ]
    for model in observed_models(study.sections):
        notes[0] += f" {model.abbreviation} = {model.full_name}."
    if any(comparison.measure.log_scale for comparison in shown):
        notes[0] += " Ratios are transformed back from the log scale, so no SE is shown."
    notes += [*_contrast_notes(study, shown), *nominal_notes(study.sections[0])]
    averaged = ", and Averaged over Visits" if any(comparison.average for comparison in shown) else ""
    yield Output(f"All Analyses at the Endpoint{averaged}", TextTable(columns, groups), notes)


def _groups(study: StudyResults, scale: Scale, comparisons: Sequence[Comparison]) -> Iterator[Group]:
    """Yield a scale's groups. Each fits on a page, so that no number is parted from the heading that explains it."""
    heading, rows = scale.heading, list[list[str]]()
    for section in study.sections:
        own = [comparison for comparison in comparisons if comparison.section is section]
        if not own:
            continue
        if rows and len(rows) + 1 + len(own) > MOST_ROWS:
            yield Group(heading, rows)
            heading, rows = f"{scale.heading}, continued", []
        method = upper_first(own[0].variable.missing_values) or method_name(section)
        about = [method, INFERENCES[section.primary_inference], *_own_population(study, section)]
        rows.append([f"{analysis_name(section, study)} [{'; '.join(about)}]"])
        for name, result in ((comparison.name, comparison.row) for comparison in own):
            numbers = [estimate_cell(section, result), interval_text(section, result), p_value(result.p_value)]
            rows.append([name, *numbers, conclusion_text(result)])
    yield Group(heading, rows)


def _own_population(study: StudyResults, section: Section) -> list[str]:
    """Return the conditions that set an analysis's population apart, if it has any that the others do not share."""
    own = section.analysis.population if isinstance(section.analysis.population, dict) else {}
    everyones = [each.analysis.population_conditions for each in study.sections]
    apart = {column: values for column, values in own.items() if any(each.get(column) != values for each in everyones)}
    return [conditions_named(apart)] if apart else []


def _contrast_notes(study: StudyResults, comparisons: Sequence[Comparison]) -> Iterator[str]:
    """Yield a note with each contrast's weights. If analyses give one name to different weights, it says whose."""
    users: dict[str, dict[str, dict[str, None]]] = {}  # analyses, by a contrast's name and then by its weights
    for comparison in comparisons:
        if comparison.is_contrast:
            section, name = comparison.section, comparison.row.arm
            by_weights = users.setdefault(name, {})
            by_weights.setdefault(contrast_weights(section, name), {})[analysis_name(section, study)] = None
    contrasts = []
    for by_weights in users.values():
        for weights, analyses in by_weights.items():
            contrasts.append(f"{weights} (in {'; '.join(analyses)})" if len(by_weights) > 1 else weights)
    if contrasts:
        of_ratios = any(comparison.is_contrast and comparison.measure.log_scale for comparison in comparisons)
        scale = ", which for ratios are on the log scale" if of_ratios else ""
        yield or_in_appendix(f"Contrasts{scale}: {'; '.join(contrasts)}.", "the weights of each contrast")


# --- The forest plot

ROWS_PER_FIGURE = 24
AXIS_ROWS = 3  # the room that a panel's axis takes, with a label of one line
LABEL_WIDTH, TITLE_WIDTH, ARM_WIDTH, INDENT, GAP = 330, 320, 300, 12, 8  # points
TITLE_LINES = 3  # at most

Row = str | Comparison  # a line of an analysis's title, or one of its comparisons


@dataclass(frozen=True)
class ForestPanel:
    """This holds the comparisons that share an axis, under the titles of their analyses."""

    scale: Scale
    rows: list[Row]

    @property
    def comparisons(self) -> list[Comparison]:
        return [row for row in self.rows if isinstance(row, Comparison)]


def forest_plots(study: StudyResults) -> Iterator[Output]:
    """Yield a figure for each page that the comparisons need."""
    scales = _comparisons_by_scale(study)
    if not scales:
        return
    levels = _confidence_levels(study)
    pages = list(_pages(study, scales))
    for number, panels in enumerate(pages, 1):
        comparisons = [comparison for panel in panels for comparison in panel.comparisons]
        # A name that is too long for the axis gets a number, which a footnote explains.
        kinds = {comparison.name: "contrast" if comparison.is_contrast else "arm" for comparison in comparisons}
        numbered = {arm: f"{kind} [{position}]" for position, (arm, kind) in enumerate(kinds.items(), 1)}
        arm_labels = {arm: arm if text_width(arm) <= ARM_WIDTH else numbered[arm] for arm in kinds}
        notes = [f"Estimates and confidence intervals ({levels}) under each analysis's primary inference."]
        if any(map(_has_margin, comparisons)):
            notes.append("The dotted line is the non-inferiority margin.")
        if any(comparison.measure.log_scale for comparison in comparisons):
            notes[0] += " An axis of ratios is logarithmic."
        if any(comparison.is_contrast for comparison in comparisons):
            notes.append(f"{IN_APPENDIX} the weights of each contrast.")
        numbered_arms = [f"{label} = {arm}" for arm, label in arm_labels.items() if label != arm]
        if numbered_arms:
            notes.append("; ".join(numbered_arms))
        figure = _draw_page(panels, arm_labels, notes)
        shown = dict.fromkeys(comparison.section.analysis.id for comparison in comparisons)
        part = f" ({number} of {len(pages)})" if len(pages) > 1 else ""
        yield Output(f"Forest Plot of All Analyses{part}", figure, notes, kind="Figure", analyses=tuple(shown))


def _has_margin(comparison: Comparison) -> bool:
    return bool(comparison.section.analysis.margin) and comparison.measure.takes_margin


def _pages(study: StudyResults, scales: Mapping[Scale, Sequence[Comparison]]) -> Iterator[list[ForestPanel]]:
    """Yield the panels of each page. An analysis stays on one page if it can."""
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
    """Yield each analysis's title and comparisons. One with too many for a page has several blocks."""
    for section in study.sections:
        own = [comparison for comparison in comparisons if comparison.section is section]
        analysis = section.analysis
        name = analysis_name(section, study) if analysis.title else f"{method_name(section)} ({analysis.id})"
        *lines, rest = wrap(name, TITLE_WIDTH).split("\n", TITLE_LINES - 1)
        title = [*lines, shorten(rest, TITLE_WIDTH)]
        step = most_rows - len(title)
        for start in range(0, len(own), step):
            yield [*title, *own[start : start + step]]


def _axis_label(scale: Scale) -> list[str]:
    """Return the label's lines. A long name has two, since cutting its middle would lose the visit and the measure."""
    name = [scale.name] if text_width(scale.name) <= LABEL_WIDTH else [scale.outcome, scale.measure]
    return [shorten(line, LABEL_WIDTH) for line in (*name, "; ".join(scale.details)) if line]


def _draw_page(panels: Sequence[ForestPanel], arm_labels: Mapping[str, str], notes: Sequence[str]) -> Figure:
    rows = [len(panel.rows) for panel in panels]
    further_lines = sum(len(_axis_label(panel.scale)) - 1 for panel in panels)
    height = min(HEIGHT + 0.3, 0.25 * (sum(rows) + 2.5 * len(panels) + further_lines))
    titles = [row for panel in panels for row in panel.rows if isinstance(row, str)]
    labels_width = max(*map(text_width, titles), *(INDENT + text_width(label) for label in arm_labels.values()))
    numbers = [estimate_and_interval(each.section, each.row) for panel in panels for each in panel.comparisons]
    left, right = labels_width / WIDTH_IN_POINTS, (max(map(text_width, numbers)) + GAP) / WIDTH_IN_POINTS
    with drawing(height_above(notes, height)) as canvas:
        canvas.set_layout_engine("constrained", rect=(left, 0, 1 - left - right, 1))  # the text stands outside it
        all_axes = canvas.subplots(len(panels), squeeze=False, height_ratios=rows).ravel()
        for axes, panel in zip(all_axes, panels, strict=True):
            _draw_panel(axes, panel, arm_labels)
        return as_figure(canvas)


def _draw_panel(axes: Any, panel: ForestPanel, arm_labels: Mapping[str, str]) -> None:
    trend_last = sorted(arm_labels, key=lambda name: name == ALL_ARMS)  # so that it takes no arm's marker
    styles = dict(zip(trend_last, series_styles(), strict=False))
    measure = panel.comparisons[0].measure
    axes.axvline(printed_null(measure), color="0.5", linewidth=0.6)
    for y, row in enumerate(panel.rows):
        if isinstance(row, str):
            continue
        printed = row.printed
        if _has_margin(row):
            margin = null_value(row.section.analysis)
            margin = np.exp(min(margin, 700)) if row.measure.log_scale else margin
            axes.vlines(margin, y - 0.5, y + 0.5, color="black", linestyle=":", linewidth=0.8)
        axes.hlines(y, printed.lower, printed.upper, color="black", linewidth=0.8)
        axes.plot(printed.estimate, y, **(styles[row.name] | {"linestyle": ""}))
    if measure.log_scale:
        ratio_axis(axes, "x")
    axes.set_ylim(len(panel.rows) - 0.4, -0.6)
    axes.set_xlabel("\n".join(_axis_label(panel.scale)))

    # Titles and arms stand on the left, and numbers on the right.
    beside = {"textcoords": "offset points", "va": "center_baseline", "in_layout": False}
    for y, row in enumerate(panel.rows):
        name, indent = (row, 0) if isinstance(row, str) else (shorten(arm_labels[row.name], ARM_WIDTH), INDENT)
        axes.annotate(name, (0, y), (indent, 0), xycoords=("figure fraction", "data"), **beside)
        if isinstance(row, Comparison):
            numbers = estimate_and_interval(row.section, row.row)
            axes.annotate(numbers, (1, y), (GAP, 0), xycoords=("axes fraction", "data"), **beside)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
