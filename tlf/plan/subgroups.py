"""The table and the forest plots of an analysis's subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtbmi.methods.contract import Estimator, Measure, all_measures, is_on_log_scale
from rtbmi.methods.trial import Flags, Term
from rtbmi.methods.wording import (
    NOT_ESTIMABLE,
    Description,
    Headline,
    Variable,
    fixed,
    join_with_and,
    level,
    or_contrast,
    upper_first,
)
from rtbmi.methods.wording import level as confidence_level
from rtbmi.tlf.figures.canvas import HEIGHT, as_figure, drawing, height_above, ratio_axis
from rtbmi.tlf.model import Column, Figure, Group, Output, TextTable, text_column
from rtbmi.tlf.render.fonts import shorten
from rtbmi.tlf.results import PrintedEstimate, ResultRow, Section, as_printed, printed_null
from rtbmi.tlf.tables.by_arm import estimate_and_se_cell, estimate_cell, interval_cell, p_value_cell
from rtbmi.tlf.text.appendix.methods import interaction_test, subgroup_return_notes
from rtbmi.tlf.text.footnotes import contrasts_note, scale_note
from rtbmi.tlf.text.terms import INFERENCES, interval, p_value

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


def subgroups_by_estimator(section: Section) -> Iterator[tuple[Description, list[Subgroup]]]:
    """Yield each estimator that is fitted within subgroups, with its results for each subgroup column."""
    for description in section.descriptions if section.trial.subgroups else ():
        if description.estimator.in_subgroups:
            yield description, [_subgroup(section, description.estimator, column) for column in section.trial.subgroups]


def _subgroup(section: Section, estimator: Estimator, column: Term) -> Subgroup:
    table = section.result.subgroups
    assert table is not None  # as the trial has subgroups
    is_own = table["quantity"].isin([*(measure.name for measure in estimator.measures), estimator.interaction])
    *estimates, interaction = table[is_own & (table["subgroup"] == column.name) & table["primary"]].itertuples()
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


def subgroup_notes(section: Section, description: Description, subgroups: list[Subgroup]) -> list[str]:
    tests = dict.fromkeys(interaction_test(section, subgroup.interaction.inference) for subgroup in subgroups)
    arms = "over all arms" if description.estimator.gives_means else "for each arm with Bonferroni's correction"
    notes = [
        f"Each subgroup has its own {description.subgroup_model}. Inference: {INFERENCES[section.primary_inference]}. "
        f"The interaction, {arms}, is by {join_with_and(list(tests))}. Nothing is adjusted for multiplicity."
    ]
    notes[0] = " ".join([notes[0], *subgroup_return_notes(section)])
    rows = (row for subgroup in subgroups for level in subgroup.levels for row in level.rows.values())
    if any(np.isnan(row.estimate) for row in rows):
        notes.append("NE = not estimable, as where a level is too small; the findings give the reason.")
    return notes


# --- The table of an analysis's subgroups.


def subgroup_table(section: Section) -> Iterator[Output]:
    for description, subgroups in subgroups_by_estimator(section):
        variable, gives_means = description.variables[0], description.estimator.gives_means
        groups = [
            Group(
                f"{subgroup.label}: {interaction_text(section, subgroup)}",
                [row for level in subgroup.levels for row in _rows(section, variable.headline, level)],
            )
            for subgroup in subgroups
        ]
        heads = (
            "N",
            "Observed",
            *_heads(section, variable),
            f"{confidence_level(section.analysis.alpha)} CI",
            "P-value",
        )
        table = TextTable([*map(text_column, ("Level", "Arm")), *map(Column, heads)], groups, stub=2)

        about_estimates = [
            f"Arms are compared with {section.reference}. N = subjects; observed = with a value at {section.endpoint}.",
            scale_note(section) if gives_means else description.model,
            contrasts_note(section),
            "CI = confidence interval" + ("; SE = standard error." if "(SE)" in "".join(heads) else "."),
        ]
        notes = [*subgroup_notes(section, description, subgroups), " ".join(filter(None, about_estimates))]
        yield Output(
            f"{description.title} at {section.endpoint}, by Subgroup", table, notes, quantities=tuple(variable.headline)
        )


def _heads(section: Section, variable: Variable) -> Iterator[str]:
    """Yield the heads of the columns of each arm's estimate and of the comparisons. A ratio has no SE beside it."""
    of_arm, comparison, of_contrast = variable.headline
    compared = variable.short_labels.get(comparison, "")
    if variable.estimator.gives_means:  # whose title already names the response
        compared = compared.split()[0]
    compared += or_contrast(section, " or") if of_contrast else ""
    for quantity, head in ((of_arm, variable.short_labels.get(of_arm, "")), (comparison, compared)):
        yield head if not quantity or is_on_log_scale(quantity) else f"{head}\n(SE)"


def _rows(section: Section, headline: Headline, level: Level) -> list[list[str]]:
    """Return a level's row for each arm and contrast. Only the first names the level."""
    trial, rows = section.trial, list[list[str]]()

    def estimate(row: ResultRow) -> str:
        return (estimate_cell if is_on_log_scale(row.quantity) else estimate_and_se_cell)(section, row)

    for name in section.arms_and_contrasts if headline.of_contrast else section.arm_names:
        counts, of_comparison, is_arm = ["", ""], ["", "", ""], name in trial.arms
        if is_arm:
            members = level.members & (trial.arm == trial.arms.index(name))
            counts = [str(members.sum()), str((members & ~section.endpoint_is_missing).sum())]
        if compared := level.rows.get((headline.against_reference if is_arm else headline.of_contrast, name)):
            of_comparison = [estimate(compared), interval_cell(section, compared), p_value_cell(section, compared)]
        own = level.rows.get((headline.of_arm, name))
        rows.append(["" if rows else level.name, name, *counts, estimate(own) if own else "", *of_comparison])
    return rows


# --- The forest plots of an analysis's subgroups: one for each arm or contrast that is compared.

LINES_PER_FIGURE = 21
LABEL_WIDTH = 190  # points


class SubgroupLine(NamedTuple):
    label: str
    numbers: str
    printed: PrintedEstimate | None = None  # None for the heading of a subgroup


def subgroup_figures(section: Section) -> Iterator[Output]:
    for description, subgroups in subgroups_by_estimator(section):
        yield from _figures_of(section, description, subgroups)


def _figures_of(section: Section, description: Description, subgroups: list[Subgroup]) -> Iterator[Output]:
    variable = description.variables[0]
    for (quantity, name), overall in section.result_rows(variable=variable.name).items():
        if quantity not in variable.headline.comparisons:
            continue
        is_contrast = quantity == variable.headline.of_contrast
        arms = list(section.weights_of(name)) if is_contrast else [name, section.reference]
        compared = np.isin(np.array(section.trial.arms)[section.trial.arm], arms)

        what = name if is_contrast else f"{name} against {section.reference}"
        title = f"{description.title} at {section.endpoint}, by Subgroup: {what}"
        about_lines = (
            f"Estimates and {level(section.analysis.alpha)} confidence intervals. The dashed line is the main "
            "analysis's estimate. N = subjects in the arms compared."
        )
        contrast = [contrasts_note(section, [name])] if is_contrast else []
        notes = [" ".join([about_lines, *contrast]), *subgroup_notes(section, description, subgroups)]
        for lines in _pages(section, subgroups, overall, compared):
            figure = _draw(all_measures()[quantity], variable.short_labels[quantity], lines, notes)
            yield Output(title, figure, notes, kind="Figure", quantities=(quantity,))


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


def _draw(measure: Measure, axis: str, lines: list[SubgroupLine], notes: list[str]) -> Figure:
    overall = lines[0].printed
    assert overall
    with drawing(height_above(notes, min(HEIGHT - 0.2, 0.28 * (len(lines) + 2)))) as canvas:
        axes = canvas.subplots()
        axes.axvline(printed_null(measure), color="0.5", linewidth=0.6)
        axes.axvline(overall.estimate, color="black", linewidth=0.6, linestyle="--")
        for y, (_, _, printed) in enumerate(lines):
            if printed and np.isfinite(printed.estimate):
                axes.hlines(y, printed.lower, printed.upper, color="black", linewidth=0.8)
                axes.plot(printed.estimate, y, marker="s" if y else "D", color="black", markersize=4.5)
        if measure.log_scale:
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

        axes.set_xlabel(f"{axis} (log scale)" if measure.log_scale else axis)
        return as_figure(canvas)
