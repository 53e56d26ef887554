"""The parts that tables with a column for each arm share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rtbmi.methods.descriptive import missing_by_visit
from rtbmi.tlf.model import Column, Group
from rtbmi.tlf.results.section import ResultRow, Section
from rtbmi.tlf.text.numbers import count
from rtbmi.tlf.text.terms import INFERENCES


@dataclass(frozen=True)
class Line:
    """A line of a table, which shows something of one quantity for each arm that has it."""

    quantity: str  # as in results.csv
    label: str
    cell: Callable[[ResultRow], str]


def arm_columns(section: Section) -> list[Column]:
    trial = section.trial
    return [Column(f"{trial.arms[arm]}\n(N={(trial.arm == arm).sum()})") for arm in trial.arm_order]


def subject_rows(section: Section) -> list[list[str]]:
    arms = [missing_by_visit(section.trial, arm) for arm in section.trial.arm_order]
    return [
        ["Subjects analysed, N", *(str(arm.subjects) for arm in arms)],
        [f"Observed at {section.endpoint}, n (%)", *(count(arm.observed[-1], arm.subjects) for arm in arms)],
        [f"Imputed at {section.endpoint}, n (%)", *(count(arm.dropouts[-1], arm.subjects) for arm in arms)],
    ]


def groups_by_inference(section: Section, lines: Sequence[Line]) -> Iterator[Group]:
    """The same lines under each inference, at the endpoint. A line that is empty for every arm is left out."""
    inferences = section.inferences
    for inference in inferences:
        results = section.result_rows(inference=inference)
        rows = []
        for line in lines:
            cells = []
            for arm in section.arm_names:
                result = results.get((line.quantity, arm))
                cells.append("" if result is None else line.cell(result))
            if any(cells):
                rows.append([line.label, *cells])
        heading = INFERENCES[inference]
        if len(inferences) > 1 and inference == section.primary_inference:
            heading += " (primary)"
        yield Group(heading, rows)
