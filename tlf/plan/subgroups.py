"""The table and the forest plots of an analysis's subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtbmi.methods.trial import Flags, Term
from rtbmi.tlf.figures.canvas import HEIGHT, as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Column, Figure, Group, Output, TextTable, text_column
from rtbmi.tlf.render.fonts import shorten
from rtbmi.tlf.results import PrintedEstimate, ResultRow, Section, as_printed, headline_quantities
from rtbmi.tlf.tables.by_arm import estimate_and_se_cell, estimate_cell, interval_cell, p_value_cell
from rtbmi.tlf.text.appendix.estimates import interaction_test, subgroup_return_notes
from rtbmi.tlf.text.estimates import contrasts_note, scale_note
from rtbmi.tlf.text.numbers import NOT_ESTIMABLE, fixed, interval, level, p_value
from rtbmi.tlf.text.numbers import level as confidence_level
from rtbmi.tlf.text.terms import (
    INFERENCES,
    join_with_and,
    mean_name,
    or_contrast,
    response_name,
    response_title,
    upper_first,
)

# --- An analysis's subgroups as their table and figure see them, and the footnotes that both have.


@dataclass(frozen=True)
class Level:
    name: str
    members: Flags  # (n,)
    rows: dict[tuple[str, str], ResultRow]  # by quantity, and arm or contrast


@dataclass(frozen=True)
class Subgroup:
    """One column's results, under its primary inference."""

    label: str
    levels: list[Level]
    interaction: ResultRow


def subgroups_of(section: Section) -> list[Subgroup]:
    return [_subgroup(section, column) for column in section.trial.subgroups]


def _subgroup(section: Section, column: Term) -> Subgroup:
    table = section.result.subgroups
    assert table is not None  # as the trial has subgroups
    *estimates, interaction = table[(table["subgroup"] == column.name) & table["primary"]].itertuples()
    levels = []
    for name in dict.fromkeys(str(row.level) for row in estimates):
        rows = {(str(row.quantity), str(row.arm)): row for row in estimates if row.level == name}
        levels.append(Level(name, column.as_recorded == name, rows))
    return Subgroup(section.data.labels[column.name.upper()], levels, interaction)


def interaction_text(section: Section, subgroup: Subgroup) -> str:
    """It names the inference only where the main analysis's could not be used."""
    test = subgroup.interaction
    shown = p_value(test.p_value)
    text = f"p {shown[0]} {shown[1:]}" if shown[0] in "<>" else f"p = {shown}"
    if np.isnan(test.p_value):
        text = "not tested"
    other = f" ({INFERENCES[test.inference]})" if test.inference != section.primary_inference else ""
    return f"interaction {text}{other}"


def subgroup_notes(section: Section, subgroups: list[Subgroup]) -> list[str]:
    model = "MMRM" if section.analysis.is_mmrm else "imputation and analysis of covariance"
    if section.analysis.estimator == "direct":
        model = "analysis by the direct estimator"
    tests = dict.fromkeys(interaction_test(section, subgroup.interaction.inference) for subgroup in subgroups)
    notes = [
        f"Each subgroup has its own {model}, with a mean for each arm and level, at the level's covariate means. "
        f"Inference: {INFERENCES[section.primary_inference]}. "
        f"The interaction, over all arms, is by {join_with_and(list(tests))}. Nothing is adjusted for multiplicity."
    ]
    notes[0] = " ".join([notes[0], *subgroup_return_notes(section)])
    rows = (row for subgroup in subgroups for level in subgroup.levels for row in level.rows.values())
    if any(np.isnan(row.estimate) for row in rows):
        notes.append("NE = not estimable, as where a level is too small; the findings give the reason.")
    return notes


# --- The table of an analysis's subgroups.


def subgroup_table(section: Section) -> Iterator[Output]:
    subgroups = subgroups_of(section)
    if not subgroups:
        return
    groups = [
        Group(
            f"{subgroup.label}: {interaction_text(section, subgroup)}",
            [row for level in subgroup.levels for row in _rows(section, level)],
        )
        for subgroup in subgroups
    ]
    if section.analysis.on_logs:
        heads = ["Ratio to\nbaseline", f"Ratio{or_contrast(section, ' or')}"]
    else:
        heads = [f"{mean_name(section)}\n(SE)", f"Difference{or_contrast(section, ' or')}\n(SE)"]
    interval = f"{confidence_level(section.analysis.alpha)} CI"
    columns = [*map(text_column, ("Level", "Arm")), *map(Column, ("N", "Observed", *heads, interval, "P-value"))]

    terms = f"Arms are compared with {section.reference}. N = subjects; observed = with a value at {section.endpoint}."
    about_estimates = " ".join(filter(None, [terms, scale_note(section), contrasts_note(section)]))
    abbreviations = "CI = confidence interval" + ("." if section.analysis.on_logs else "; SE = standard error.")
    notes = [*subgroup_notes(section, subgroups), f"{about_estimates} {abbreviations}"]
    yield Output(
        f"{response_title(section)} at {section.endpoint}, by Subgroup", TextTable(columns, groups, stub=2), notes
    )


def _rows(section: Section, level: Level) -> list[list[str]]:
    """One for each arm and contrast. Only the first names the level."""
    trial, quantities = section.trial, headline_quantities(section)
    estimate = estimate_cell if section.analysis.on_logs else estimate_and_se_cell  # a ratio's SE is of its log
    rows: list[list[str]] = []
    for name in section.arms_and_contrasts:
        of_arm, of_comparison = ["", "", ""], ["", "", ""]
        if mean := level.rows.get((quantities.of_arm, name)):
            members = level.members & (trial.arm == trial.arms.index(name))
            observed = members & ~section.endpoint_is_missing
            of_arm = [str(members.sum()), str(observed.sum()), estimate(section, mean)]
        kind = quantities.against_reference if mean else quantities.of_contrast
        if compared := level.rows.get((kind, name)):
            of_comparison = [cell(section, compared) for cell in (estimate, interval_cell, p_value_cell)]
        rows.append(["" if rows else level.name, name, *of_arm, *of_comparison])
    return rows


# --- The forest plots of an analysis's subgroups: one for each arm or contrast that is compared.

LINES_PER_FIGURE = 21
LABEL_WIDTH = 190  # points


class SubgroupLine(NamedTuple):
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


def _pages(
    section: Section, subgroups: list[Subgroup], overall: ResultRow, compared: Flags
) -> Iterator[list[SubgroupLine]]:
    """Each starts with all subjects. A subgroup is split only if it is longer than a page."""
    everyone = _line(section, "All subjects", compared, overall)
    page, most_levels = [everyone], LINES_PER_FIGURE - 2
    for subgroup in subgroups:
        heading = SubgroupLine(shorten(subgroup.label, LABEL_WIDTH), upper_first(interaction_text(section, subgroup)))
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


def _line(section: Section, name: str, subjects: Flags, row: ResultRow) -> SubgroupLine:
    printed = as_printed(section, row)
    numbers = f"{fixed(printed.estimate, printed.places)} {interval(printed.lower, printed.upper, printed.places)}"
    label = f"{shorten(name, LABEL_WIDTH - 50)} (N={subjects.sum()})"
    return SubgroupLine(label, NOT_ESTIMABLE if np.isnan(printed.estimate) else numbers, printed)


def _draw(section: Section, lines: list[SubgroupLine], is_contrast: bool, notes: list[str]) -> Figure:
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
