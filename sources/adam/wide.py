"""`wide_to_long` turns data with a column for each visit into a BDS."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.schemas.adam_names import PERIOD_NUMBERS, SERIES
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Columns
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.cells.numbers import UNDECIDED
from rtbmi.sources.table import Table

_IDENTIFIER = re.compile(
    r".*(SUBJ|PATIENT|PARTICIPANT|PERSON).*|(?!STUDY|SITE)(.{0,8})ID|(PAT|PT|CASE|RAND)(NO|NUM|NR)?"
)


def wide_to_long(table: Table, columns: Columns, visits: tuple[str, ...], has_adsl: bool = False) -> Table:
    """Return a BDS if the table has columns named as the visits and no visit or value column, or else the table."""
    by_key = {match_key(column): column for column in table.frame.columns}
    listed = {match_key(visit): visit for visit in visits}  # one that is listed twice is refused later, as in a BDS
    visit_columns = {visit: by_key[key] for key, visit in listed.items() if key in by_key}
    if table.has(columns.visit) or table.has(columns.value) or not visit_columns:
        return table

    if not has_adsl and has_no_identifier(table, columns):
        identifiers = {columns.subject.upper(): [f"row {row}" for row in table.frame.index]}
        note = "No column identifies the subjects, so each row is taken as one, and is known by its number."
        table = replace(table, frame=table.frame.assign(**identifiers), notes=(*table.notes, note))

    value_column = columns.value.upper()
    other_columns = table.frame.drop(columns=[*visit_columns.values(), "CHG"], errors="ignore")
    parts = []
    for visit, column in visit_columns.items():
        cells = table.frame[column]
        numbers = table.numbers(cells)
        part = other_columns.copy()
        part[columns.visit.upper()] = visit
        # What is not a number stays as written, for validation to quote.
        part[value_column] = numbers.astype(object).mask(np.isinf(numbers), cells)
        parts.append(part.set_axis([f"{row} (column {column})" for row in part.index]))
    return replace(
        table,
        frame=pd.concat(parts),
        rows_read=table.rows_read * len(visit_columns),
        decimal_marks={**table.decimal_marks, value_column: UNDECIDED},
        labels={value_column: "Outcome", **table.labels},
        notes=(*table.notes, "It has a column for each visit, so each of its cells is counted as a row."),
    )


def has_no_identifier(table: Table, columns: Columns) -> bool:
    """Tell whether each row can only be a subject. If a column may link rows, the study file must name it."""
    if columns.subject.upper() != Columns().subject or len(table.parameters) > 1:
        return False
    may_repeat_subjects = (*SERIES, *PERIOD_NUMBERS)
    return not any(
        _IDENTIFIER.fullmatch(bare_name(name)) or name in may_repeat_subjects for name in table.frame.columns
    )


def in_terms_of_the_file(findings: Iterable[Finding], columns: Columns, endpoint: str) -> tuple[Finding, ...]:
    """Reword findings so that they name neither AVISIT nor AVAL, which the user's wide file does not have."""
    places = {f"column {columns.visit}": "", f"column {columns.value}": f"column {endpoint}"}
    reworded = []
    for finding in findings:
        problem = re.sub(rf'(?<!")\b{Columns().value}\b(?!")', "the value", finding.problem)
        problem = re.sub("^the value", "The value", problem)
        reworded.append(replace(finding, place=places.get(finding.place, finding.place), problem=problem))
    return tuple(reworded)
