"""`read_population` finds which subjects are analysed, and checks that each identifier stands for one subject."""

import re

import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas.adsl import ADSL
from rtbmi.schemas.bds import BDS, subject_in_adsl
from rtbmi.schemas.breaches import is_empty, not_in_adsl, place, subject_has_several_rows
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.columns import arm_column, bare_name
from rtbmi.sources.adam.records.visit_values import rows_that_differ
from rtbmi.sources.adam.subjects import subject_level
from rtbmi.sources.adam.subjects.conditions import meeting_conditions, population_records
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table, on_rows


def read_population(validation: Validation, outcome_rows: pd.Index) -> pd.Index:
    """Return the subjects whom `population` chooses by a flag or conditions, or else all. Stop if there are none."""
    population = everyone = _read_identifiers(validation, outcome_rows)
    chosen_by = validation.selection.population
    if isinstance(chosen_by, str):
        population = _flagged(validation, chosen_by, outcome_rows, everyone)
    elif chosen_by:
        population = meeting_conditions(validation, chosen_by, outcome_rows, everyone)
    if population.empty:
        raise InputError(validation.findings)
    return population


def _flagged(validation: Validation, column: str, outcome_rows: pd.Index, everyone: pd.Index) -> pd.Index:
    """Return the subjects whom the population flag marks. If its column is absent, that has its own finding."""
    table = validation.home_of(column)
    if not table:
        return everyone
    records = population_records(validation, table, column, subject_level.flag_values, outcome_rows, everyone)
    remedy = "A population flag is the same on all of a subject's rows; a flag on rows belongs in `where`."
    records = subject_level.checked_values(validation, table, records, column, ADSL.columns["ITTFL"], remedy)
    flag = subject_level.first_of_each(records, everyone)
    subject_level.check_has_a_row(validation, column, flag, ADSL.columns["ITTFL"])

    population = everyone[flag == "Y"]
    if population.empty:
        remedy = f'Set population to another flag, or to a condition: population = {{ {column} = "value" }}.'
        validation.error(table, f"column {column}", 'No subject has the flag "Y".', remedy)
    validation.count(table, "subjects", f"Not in the population ({column})", len(everyone) - len(population))
    return population


def _read_identifiers(validation: Validation, outcome_rows: pd.Index) -> pd.Index:
    """Give `validation` the identifier on each row, and return every subject: ADSL's, else those in `outcome_rows`."""
    bds, adsl, column = validation.bds, validation.adsl, validation.columns.subject
    validation.bds_ids = names(bds.cells(column))
    declared, wordings = BDS.columns["USUBJID"], [is_empty(column)]
    if adsl:
        validation.adsl_ids = names(adsl.cells(column))
        check_identifies_subjects(validation, adsl, validation.adsl_ids[validation.adsl_ids != ""])
        records = pd.DataFrame({"subject": validation.adsl_ids, "value": validation.adsl_ids}, copy=False)
        validation.check(adsl, column, records, ADSL.columns["USUBJID"], is_empty(column), subject_has_several_rows())
        validation.bds_ids = _spelled_as_in_adsl(validation, adsl)
        declared, wordings = subject_in_adsl(validation.adsl_ids), [is_empty(column), not_in_adsl(adsl.name)]
    on_outcome_rows = on_rows(validation.bds_ids, outcome_rows)
    records = pd.DataFrame({"subject": on_outcome_rows, "value": on_outcome_rows}, copy=False)
    validation.check(bds, column, records, declared, *wordings)

    ids = (validation.adsl_ids if adsl else on_outcome_rows).unique()
    if len(ids) > limits.SUBJECTS:
        problem = f"There are {len(ids):,} subjects; the limit is {limits.SUBJECTS:,}."
        validation.error(adsl or bds, f"column {column}", problem, "Check columns.subject.")
        raise InputError(validation.findings)
    everyone: pd.Index = pd.Index(sorted(set(ids) - {""}, key=natural_key), dtype=object)
    return everyone


def _spelled_as_in_adsl(validation: Validation, adsl: Table) -> pd.Series:
    """Return the BDS's identifiers as ADSL spells them, where that is sure. A spreadsheet turns 007 into 7."""
    as_written = validation.bds_ids
    respelled = spellings_in_adsl(set(as_written.unique()), set(validation.adsl_ids))
    if not respelled:
        return as_written
    example = min(respelled)
    problem = (
        f"{len(respelled)} identifiers were matched to {adsl.name} despite case or zeros, "
        f'such as "{example}" to "{respelled[example]}".'
    )
    validation.note(validation.bds, f"column {validation.columns.subject}", problem)
    return each_distinct(as_written, lambda subject: respelled.get(subject, subject))


def spellings_in_adsl(in_bds: set[str], in_adsl: set[str]) -> dict[str, str]:
    """Return ADSL's spelling of each identifier that the BDS spells otherwise, or none if any could be mistaken."""
    unmatched = in_bds - in_adsl - {""}
    if not unmatched:
        return {}
    adsl_spelling = {match_key(subject): subject for subject in in_adsl}
    bds_keys = {match_key(subject) for subject in in_bds}
    if len(adsl_spelling) < len(in_adsl) or len(bds_keys) < len(in_bds):
        return {}
    return {subject: adsl_spelling[match_key(subject)] for subject in unmatched if match_key(subject) in adsl_spelling}


# Subjects may be numbered from 1 within each value of a column with such a name, so that they share identifiers.
_ENROLLING_UNIT = re.compile(
    r"(STUDY|TRIAL)?(SITE|CENTER|CENTRE|CLINIC|HOSPITAL|INV|INVESTIGATOR|COUNTRY|STUDY|TRIAL)(ID|NO|NUM|NUMBER|CODE)?"
)


def enrolling_units(table: Table) -> list[str]:
    return [column for column in table.frame.columns if _ENROLLING_UNIT.fullmatch(bare_name(column))]


def check_identifies_subjects(validation: Validation, table: Table, key: pd.Series) -> None:
    """Stop if rows with the same `key` are from different sites or arms, since every later finding would follow.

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
    # The unit that tells most rows apart comes first.
    column = next((unit for unit in units if len(rows_that_differ(table, key, unit))), "")
    if column:
        problem = f"{subject} repeats across {column}, so it does not identify a subject."
        remedy = f"Add a column that joins {column} and {subject}, and set columns.subject to it."
        if in_two_arms.empty and table is validation.bds:
            remedy += f" If these rows are one subject's, choose one {column} with `where`."
    elif table is validation.bds and len(in_two_arms):
        column = arm
        problem = f"{subject} repeats across {arm}, so one visit has rows of two subjects or of two periods."
        remedy = (
            "If they are two subjects, set columns.subject to a column that tells them apart. "
            f"{subject_level.NOT_COMBINED} Choose its rows with `where`."
        )
    else:
        return

    rows = rows_that_differ(table, key, column)
    problem += f" One {subject} has {column} {quoted(names(table.cells(column, rows)), 6)}."
    validation.error(table, place(names(table.cells(subject, rows)).to_frame("subject")), problem, remedy)
    raise InputError(validation.findings)
