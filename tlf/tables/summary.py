"""All of a study's analyses side by side: a table and a forest plot."""

from collections.abc import Iterator, Sequence
from typing import Any

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.tlf.figures.canvas import HEIGHT, drawing, finish, series_styles
from rtbmi.tlf.model import Column, Group, Output, Section, Table, stub
from rtbmi.tlf.render.fonts import shorten, text_width
from rtbmi.tlf.tables.responder import rule_text, shown
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import interval, level, p_value, with_spread

ROWS_PER_FIGURE = 24
AXIS_ROWS = 3  # the room that a panel's axis takes

Line = tuple[Section, Any]


def _by_scale(sections: Sequence[Section]) -> dict[str, list[Line]]:
    """Each analysis's comparisons at its endpoint, under its primary inference, by what they measure."""
    scales: dict[str, list[Line]] = {}
    for section in sections:
        what, wanted = f"{section.data.parameter} at {section.endpoint}", "difference"
        scale = f"{what}: difference in change from {section.reference}"
        if section.analysis.responder:
            rule = rule_text(section.analysis.responder)
            scale, wanted = f"{what}, {rule}: percentage points from {section.reference}", "risk-difference"
        for (quantity, _), row in section.rows().items():
            if quantity == wanted:
                scales.setdefault(scale, []).append((section, row))
    return scales


def _cells(section: Section, row: Any) -> list[str]:
    estimate, se, lower, upper, places = shown(section, row)
    return [with_spread(estimate, se, places), interval(lower, upper, places), p_value(row.p_value)]


def _levels(sections: Sequence[Section]) -> str:
    levels = {section.analysis.id: level(section.analysis.alpha) for section in sections}
    same = len(set(levels.values())) == 1
    return next(iter(levels.values())) if same else "; ".join(f"{at} for {name}" for name, at in levels.items())


def summary_table(sections: Sequence[Section]) -> Output:
    groups = []
    for scale, lines in _by_scale(sections).items():
        rows = []
        for position, (section, row) in enumerate(lines):
            about = [section.analysis.id, prose.method_name(section), prose.INFERENCES[row.inference]]
            first = not position or lines[position - 1][0] is not section
            rows.append(
                [*(about if first else [about[0], "", ""]), row.arm, *_cells(section, row), row.conclusion.capitalize()]
            )
        groups.append(Group(scale, rows))
    columns = [
        *map(stub, ("Analysis", "Missing values", "Inference", "Arm")),
        *map(Column, ("Estimate (SE)", "CI", "P-value")),
    ]
    notes = [
        f"Each analysis's primary inference. CI = confidence interval ({_levels(sections)}); SE = standard error. "
        "P-values are two-sided."
    ]
    return Output("summary", "All Analyses at the Endpoint", Table([*columns, stub("Conclusion")], groups), notes)


def _pages(scales: dict[str, list[Line]]) -> Iterator[list[tuple[str, list[Line]]]]:
    page, room = list[tuple[str, list[Line]]](), ROWS_PER_FIGURE
    for scale, lines in scales.items():
        for start in range(0, len(lines), ROWS_PER_FIGURE - AXIS_ROWS):
            part = lines[start : start + ROWS_PER_FIGURE - AXIS_ROWS]
            if len(part) + AXIS_ROWS > room:
                yield page
                page, room = [], ROWS_PER_FIGURE
            page.append((scale, part))
            room -= len(part) + AXIS_ROWS
    yield page


def _arm_labels(page: Sequence[tuple[str, list[Line]]]) -> dict[str, str]:
    """Names too long for the axis get a number, which a footnote explains."""
    arms = dict.fromkeys(row.arm for _, lines in page for _, row in lines)
    return {arm: arm if text_width(arm) <= 150 else f"arm [{number}]" for number, arm in enumerate(arms, 1)}


def _panel(axes: Any, scale: str, lines: Sequence[Line], labels: dict[str, str]) -> None:
    styles = dict(zip(labels, series_styles(), strict=False))
    axes.axvline(0, color="0.5", linewidth=0.6)
    for y, (section, row) in enumerate(lines):
        if section.analysis.margin and row.quantity == "difference":
            axes.vlines(null_value(section.analysis), y - 0.5, y + 0.5, color="black", linestyle=":", linewidth=0.8)
        estimate, _, lower, upper, _ = shown(section, row)
        axes.hlines(y, lower, upper, color="black", linewidth=0.8)
        axes.plot(estimate, y, **{**styles[row.arm], "linestyle": ""})
    axes.set_ylim(len(lines) - 0.4, -0.6)
    axes.set_yticks(
        range(len(lines)), [f"{shorten(s.analysis.id, 110)}: {shorten(labels[row.arm], 150)}" for s, row in lines]
    )
    figures = [_cells(*line) for line in lines]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(lines)), [f"{cells[0].split()[0]} {cells[1]}" for cells in figures])
    for side in (axes, right):
        side.tick_params(axis="y", length=0)
        side.spines[["left", "right"]].set_visible(False)
    axes.set_xlabel(shorten(scale, 380))


def forest_plots(sections: Sequence[Section]) -> Iterator[Output]:
    for page in _pages(_by_scale(sections)):
        rows, labels = [len(lines) for _, lines in page], _arm_labels(page)
        with drawing(min(HEIGHT + 0.3, 0.3 * (sum(rows) + 2 * len(rows)))) as canvas:
            for axes, panel in zip(
                canvas.subplots(len(page), squeeze=False, height_ratios=rows)[:, 0], page, strict=True
            ):
                _panel(axes, *panel, labels)
            figure = finish(canvas)
        notes = [f"Estimates and confidence intervals ({_levels(sections)}) under each analysis's primary inference."]
        notes += ["The dotted line is the non-inferiority margin."] * any(
            section.analysis.margin is not None for section in sections
        )
        notes += filter(None, ["; ".join(f"{label} = {arm}" for arm, label in labels.items() if label != arm)])
        yield Output("forest-figure", "Forest Plot of All Analyses", figure, notes, "Figure")
