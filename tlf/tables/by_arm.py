"""Tables that have a column for each arm share these parts."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rtbmi.methods.trial import Flags
from rtbmi.methods.wording import TableLine, upper_first, visit_name
from rtbmi.schemas.study.method import LOCF
from rtbmi.tlf.model import Column, Group, TextTable, text_column
from rtbmi.tlf.results import ResultRow, Section, arm_name
from rtbmi.tlf.text.terms import (
    INFERENCES,
    conclusion_text,
    count,
    estimate_and_se,
    estimate_text,
    interval_text,
    p_value,
)

# How each kind of `TableLine` shows a row of the results.
CELLS: dict[str, Callable[[Section, ResultRow], str]] = {
    "estimate": estimate_text,
    "estimate and SE": estimate_and_se,
    "interval": interval_text,
    "p-value": lambda section, row: p_value(row.p_value),
    "p-value at the margin": lambda section, row: p_value(row.p_noninferiority),
    "conclusion": lambda section, row: conclusion_text(row),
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


def subject_rows(section: Section, are_imputed: bool, visit: int = -1) -> list[list[str]]:
    """Return the rows that count subjects at a visit. `are_imputed` tells whether its missing values were imputed."""
    name, missing = visit_name(section.trial.visits[visit]), np.isnan(section.trial.outcome[:, visit])
    left_out = section.is_left_out | ~section.analysed(visit)
    rows = [["Subjects analysed, N", *counts_by_arm(section, ~left_out)]]
    if left_out.any():
        by = "by" if section.analysis.strategies == [LOCF] else "at"
        lacking = section.no_value if section.observed_model else f"no value {by} {name}"
        rows = [
            [f"Left out, with {lacking}, n (%)", *shares_by_arm(section, left_out)],
            ["Subjects analysed, n (%)", *shares_by_arm(section, ~left_out)],
        ]
    if section.fills_in or section.observed_model:  # Otherwise those who are analysed are those who were observed.
        fate = upper_first(section.filled_word) if are_imputed else "Missing"
        if not (section.analysis.draws_nothing and are_imputed):  # Those tables have more rows, and need the room.
            rows.append([f"Observed at {name}, n (%)", *shares_by_arm(section, ~missing)])
        rows.append([f"{fate} at {name}, n (%)", *shares_by_arm(section, missing & section.analysed(visit))])
    return rows


def groups_by_inference(
    section: Section, lines: Sequence[TableLine], about: str = "", visit: str = "", variable: str = ""
) -> Iterator[Group]:
    """Yield the lines under each inference, by default at the endpoint. A line with nothing to show is left out.

    `about` begins each heading, in a table that has several such sets of groups. A trend over the arms stands under
    the last of them.
    """
    for inference in section.inferences:
        results = section.result_rows(visit, inference, variable)
        rows = []
        for line in lines:
            shown = [row for row in results.values() if row.quantity in line.quantities]
            cells = {arm_name(row) or section.arm_names[-1]: CELLS[line.shows](section, row) for row in shown}
            if cells:
                rows.append([line.label, *(cells.get(name, "") for name in section.arms_and_contrasts)])
        yield Group(": ".join(filter(None, [about, inference_heading(section, inference)])), rows)


def inference_heading(section: Section, inference: str) -> str:
    """Return the heading of an inference's rows. The model's own needs none, if there is no other."""
    if len(section.inferences) == 1:
        return "" if inference == "model" else INFERENCES[inference]
    return INFERENCES[inference] + " (primary)" * (inference == section.primary_inference)
