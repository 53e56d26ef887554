"""Whether one identifier stands for several subjects, as it does when each site numbers its own from 1."""

import re

import pandas as pd

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.records import place
from rtbmi.sources.adam.columns import arm_column, bare_name
from rtbmi.sources.adam.records.visit_values import rows_that_differ
from rtbmi.sources.adam.subjects.subject_level import NOT_COMBINED
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table

# The names of columns within whose values subjects may be numbered.
ENROLLING_UNIT = re.compile(
    r"(STUDY|TRIAL)?(SITE|CENTER|CENTRE|CLINIC|HOSPITAL|INV|INVESTIGATOR|COUNTRY|STUDY|TRIAL)(ID|NO|NUM|NUMBER|CODE)?"
)


def enrolling_units(table: Table) -> list[str]:
    return [column for column in table.frame.columns if ENROLLING_UNIT.fullmatch(bare_name(column))]


def check_identifies_subjects(validation: Validation, table: Table, key: pd.Series) -> None:
    """Stops if rows with the same `key` are from different sites or arms, since every later finding would follow.

    The `key` of a row is its subject in ADSL, and its subject and visit in the BDS.
    """
    key = key[key.duplicated(keep=False)]
    if key.empty:
        return
    subject, arm = validation.columns.subject, arm_column(validation.columns, table)
    in_two_arms = rows_that_differ(table, key, arm)
    # USUBJID is unique by definition. Beside it, a column such as SITE is likelier to be a place on the body.
    units = enrolling_units(table) if subject.upper() != "USUBJID" or len(in_two_arms) else []
    units.sort(key=lambda unit: pd.concat([key, names(table.cells(unit, key.index))], axis=1).duplicated().sum())
    for column in units:  # the one that tells most rows apart comes first
        if len(rows := rows_that_differ(table, key, column)):
            problem = f"{subject} repeats across {column}, so it does not identify a subject."
            remedy = f"Add a column that joins {column} and {subject}, and set columns.subject to it."
            if in_two_arms.empty and table is validation.bds:
                remedy += f" If these rows are one subject's, choose one {column} with `where`."
            raise _refusal(validation, table, rows, column, problem, remedy)

    if table is validation.bds and len(in_two_arms):
        problem = f"{subject} repeats across {arm}, so one visit has rows of two subjects or of two periods."
        remedy = (
            "If they are two subjects, set columns.subject to a column that tells them apart. "
            f"{NOT_COMBINED} Choose its rows with `where`."
        )
        raise _refusal(validation, table, in_two_arms, arm, problem, remedy)


def _refusal(
    validation: Validation, table: Table, rows: pd.Index, column: str, problem: str, remedy: str
) -> InputError:
    shown = pd.DataFrame({"subject": names(table.cells(validation.columns.subject, rows))})
    values = quoted(names(table.cells(column, rows)), 6)
    validation.error(table, place(shown), f"{problem} One {validation.columns.subject} has {column} {values}.", remedy)
    return InputError(validation.findings)
