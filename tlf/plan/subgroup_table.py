"""The table of an analysis's subgroups."""

from collections.abc import Iterator

from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.plan.subgroups import Level, interaction_text, subgroup_notes, subgroups_of
from rtbmi.tlf.results.estimates import headline_quantities
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.tables.by_arm import estimate_and_se_cell, estimate_cell, interval_cell, p_value_cell
from rtbmi.tlf.text.estimates import contrasts_note, scale_note
from rtbmi.tlf.text.numbers import level as confidence_level
from rtbmi.tlf.text.terms import mean_name, or_contrast, response_title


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
    yield Output(f"{response_title(section)} at {section.endpoint}, by Subgroup", Table(columns, groups, stub=2), notes)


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
