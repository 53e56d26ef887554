"""Tables that have a column for each arm share these parts."""

from collections.abc import Callable, Iterator, Sequence

from rtbmi.methods.trial import Flags
from rtbmi.methods.wording import TableLine
from rtbmi.tlf.model import Column, Group, TextTable, text_column
from rtbmi.tlf.results import ResultRow, Section
from rtbmi.tlf.text.terms import INFERENCES, count, estimate_and_se, estimate_text, interval_text, p_value

# How each kind of `TableLine` shows a row of the results.
CELLS: dict[str, Callable[[Section, ResultRow], str]] = {
    "estimate": estimate_text,
    "estimate and SE": estimate_and_se,
    "interval": interval_text,
    "p-value": lambda section, row: p_value(row.p_value),
    "p-value at the margin": lambda section, row: p_value(row.p_noninferiority),
    "conclusion": lambda section, row: str(row.conclusion).capitalize(),
}


def arm_columns(section: Section) -> list[Column]:
    trial = section.trial
    return [Column(f"{trial.arms[arm]}\n(N={(trial.arm == arm).sum()})") for arm in trial.arm_order]


def table_of_arms_and_contrasts(section: Section, groups: Sequence[Group], with_contrasts: bool = True) -> TextTable:
    """Return a table with a column for each arm and then each contrast. Each row is padded or cut to fit it."""
    contrasts = [Column(f"Contrast:\n{name}") for name in section.analysis.contrasts if with_contrasts]
    columns = [text_column(), *arm_columns(section), *contrasts]
    filled = []
    for group in groups:
        rows = [[*row, *[""] * len(columns)][: len(columns)] for row in group.rows]
        filled.append(Group(group.heading, rows))
    return TextTable(columns, filled)


def counts_by_arm(section: Section, subjects: Flags) -> list[str]:
    trial = section.trial
    return [str(subjects[trial.arm == arm].sum()) for arm in trial.arm_order]


def shares_by_arm(section: Section, subjects: Flags) -> list[str]:
    in_arms = [subjects[section.trial.arm == arm] for arm in section.trial.arm_order]
    return [count(in_arm.sum(), len(in_arm)) for in_arm in in_arms]


def subject_rows(section: Section, are_imputed: bool) -> list[list[str]]:
    """Return the rows that count subjects. `are_imputed` tells whether the missing endpoints were imputed."""
    analysed = [["Subjects analysed, N", *counts_by_arm(section, ~section.is_left_out)]]
    if section.is_left_out.any():
        analysed = [
            ["Left out, with no value after baseline, n (%)", *shares_by_arm(section, section.is_left_out)],
            ["Subjects analysed, n (%)", *shares_by_arm(section, ~section.is_left_out)],
        ]
    missing, fate = section.endpoint_is_missing, "Imputed" if are_imputed else "Missing"
    return [
        *analysed,
        [f"Observed at {section.endpoint}, n (%)", *shares_by_arm(section, ~missing)],
        [f"{fate} at {section.endpoint}, n (%)", *shares_by_arm(section, missing)],
    ]


def groups_by_inference(
    section: Section, lines: Sequence[TableLine], about: str = "", visit: str = "", variable: str = ""
) -> Iterator[Group]:
    """Yield the lines under each inference, by default at the endpoint. A line with nothing to show is left out.

    `about` begins each heading, in a table that has several such sets of groups.
    """
    inferences = section.inferences
    for inference in inferences:
        results = section.result_rows(visit, inference, variable)
        rows = []
        for line in lines:
            shown = [row for row in results.values() if row.quantity in line.quantities]
            cells = {row.arm: CELLS[line.shows](section, row) for row in shown}
            if cells:
                rows.append([line.label, *(cells.get(name, "") for name in section.arms_and_contrasts)])
        heading = f"{about}: {INFERENCES[inference]}" if about else INFERENCES[inference]
        if len(inferences) > 1 and inference == section.primary_inference:
            heading += " (primary)"
        yield Group(heading, rows)
