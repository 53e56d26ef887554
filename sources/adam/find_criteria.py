"""`find_criteria` describes the subjects and rows that validation chose, as conditions on the source data."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from rtbmi.methods.trial import NO_LEVEL, Trial
from rtbmi.schemas.spelling import cell_text, match_key, natural_key
from rtbmi.sources.adam.columns import term_columns
from rtbmi.sources.adam.prepared import MISSING, Condition, Criteria
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.where import evaluate_where
from rtbmi.sources.adam.subjects.subject_level import (
    Subjects,
    factor_levels,
    flag_values,
    locate_subjects,
    narrowed,
    not_empty,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, is_missing
from rtbmi.sources.table import Table


def find_criteria(
    validation: Validation,
    subjects: Subjects,
    trial: Trial,
    outcome: Observations,
    arm: str,
    baseline_visit: str,
    population: pd.Index,
    parameter_rows: pd.Index,
) -> Criteria:
    """Return the conditions by which another program can select the same subjects and rows.

    `subjects` are those of the `population` who are not left out for want of a baseline or a term.
    """
    bds, columns = validation.bds, validation.columns
    of_parameter = []
    if bds.has(columns.parameter):
        of_parameter.append(_condition(validation, bds, columns.parameter, parameter_rows))

    of_subjects, subjects_unused = _subject_conditions(validation, subjects, population, parameter_rows, baseline_visit)
    if not all(condition.in_adsl for condition in of_subjects):
        of_subjects += of_parameter

    of_rows = [*of_parameter, *_where_conditions(validation, parameter_rows)]
    if bds.has("DTYPE"):
        of_rows.append(_condition(validation, bds, "DTYPE", outcome.records.index))
    visits = _visit_conditions(validation, parameter_rows, trial.visits)
    at_any_visit = Condition(columns.visit.upper(), tuple(value for each in visits.values() for value in each.values))
    of_visit_and_value = [at_any_visit, _has_a_value(validation, bds, columns.value)]
    selected = rows_meeting(bds, subjects.bds_rows, [*of_rows, *of_visit_and_value])

    value_columns = dict.fromkeys(trial.visits, columns.value.upper())
    if validation.wide:  # the source has no such rows and columns
        for row, visit in bds.cells(columns.visit).drop_duplicates().items():
            value_columns[visit] = str(row).partition(" (column ")[2].removesuffix(")")  # as `wide_to_long` labels it
        visits, of_visit_and_value = {}, []

    levels = {term.name: _group_conditions(validation, subjects, term.name, term.levels) for term in trial.subgroups}
    for by_level in levels.values():
        if unrecorded := by_level.get(NO_LEVEL):
            by_level[NO_LEVEL] = Condition(unrecorded.column, (MISSING, *unrecorded.values), unrecorded.in_adsl)
    return Criteria(
        subjects=tuple(of_subjects),
        rows=tuple(dict.fromkeys([*of_rows, *of_visit_and_value])),
        arms=_group_conditions(validation, subjects, arm, trial.arms),
        levels=levels,
        visits=visits,
        value_columns=value_columns,
        subjects_unused=subjects_unused,
        values_unused=len(selected) - int(np.count_nonzero(~np.isnan(trial.outcome))),
    )


def _as_written(cell: object) -> str:
    return cell if isinstance(cell, str) else cell_text(cell)


def _spellings(table: Table, column: str, rows: pd.Index) -> list[str]:
    return sorted(each_distinct(table.cells(column, rows), _as_written).unique(), key=natural_key)


def _condition(
    validation: Validation, table: Table, column: str, rows: pd.Index, names: Sequence[str] = ()
) -> Condition:
    """Return the condition that the column has any value on these rows. "NA" is missing unless among `names`."""
    keys = set(map(match_key, names)) - {""}
    values = (
        MISSING if is_missing(cell_text(text)) and match_key(text) not in keys else text
        for text in _spellings(table, column, rows)
    )
    return Condition(column.upper(), tuple(dict.fromkeys(values)), in_adsl=table is validation.adsl)


def _has_a_value(validation: Validation, table: Table, column: str) -> Condition:
    return Condition(column.upper(), (MISSING,), in_adsl=table is validation.adsl, negated=True)


def _is_among(values: Sequence[str], cell: object) -> bool:
    return _as_written(cell) in values or (MISSING in values and is_missing(cell_text(cell)))


def rows_meeting(table: Table, rows: pd.Index, conditions: Sequence[Condition]) -> pd.Index:
    for condition in conditions:
        cells = table.cells(condition.column, rows)
        if condition.negated:  # such a condition is on numbers, which may all be distinct
            rows = rows[~np.isnan(table.numbers(cells).to_numpy())]
        else:
            rows = rows[each_distinct(cells, partial(_is_among, condition.values), bool).to_numpy()]
    return rows


def _home_and_rows(validation: Validation, subjects: Subjects, column: str) -> tuple[Table, pd.Index]:
    """Return the table that a subject-level column is read from, and the subjects' rows in it."""
    table = validation.home_or_bds(column)
    return table, subjects.bds_rows if table is validation.bds else subjects.adsl_rows


def _subject_conditions(
    validation: Validation, subjects: Subjects, population: pd.Index, parameter_rows: pd.Index, baseline_visit: str
) -> tuple[list[Condition], int]:
    """Return the conditions on subjects, and how many meet them but lack a baseline or a term, if none tells those."""
    selection, in_population = validation.selection, []
    everyone = locate_subjects(validation, parameter_rows, population)
    for column, wanted in selection.population_conditions.items():
        table, rows = _home_and_rows(validation, everyone, column)
        if table is validation.bds:  # its rows may be of another period, or be empty beside the subject's value
            rows = _rows_with_own_value(validation, column, rows)
        in_population.append(_condition(validation, table, column, rows, wanted))
    if not in_population:
        in_population.append(_has_a_value(validation, validation.adsl or validation.bds, validation.columns.subject))

    def meeting(conditions: Sequence[Condition]) -> set[str]:
        in_bds = rows_meeting(validation.bds, everyone.bds_rows, [each for each in conditions if not each.in_adsl])
        ids = set(population if all(each.in_adsl for each in conditions) else validation.bds_ids.loc[in_bds])
        if validation.adsl:
            in_adsl = rows_meeting(validation.adsl, everyone.adsl_rows, [each for each in conditions if each.in_adsl])
            ids &= set(validation.adsl_ids.loc[in_adsl])
        return ids

    if len(subjects.ids) == len(population):
        return in_population, 0
    of_terms = _signs_of_terms(validation, everyone) if selection.missing_covariates == "exclude" else []
    for of_baseline in ([], *_signs_of_a_baseline(validation, baseline_visit, parameter_rows)):
        if meeting([*of_baseline, *of_terms]) == set(subjects.ids):
            return [*in_population, *of_baseline, *of_terms], 0
    return in_population, len(population) - len(subjects.ids)


def _rows_with_own_value(validation: Validation, column: str, rows: pd.Index) -> pd.Index:
    """Return those of the population's BDS rows from which their value of one of its columns was read."""
    convert = flag_values if isinstance(validation.selection.population, str) else factor_levels
    records = validation.records(validation.bds, rows, column, convert)
    records = narrowed(records, validation.kept_rows)
    with_value = not_empty(records)
    return records.index[records.index.isin(with_value.index) | ~records["subject"].isin(with_value["subject"])]


def _signs_of_terms(validation: Validation, subjects: Subjects) -> list[Condition]:
    """Return the condition that a covariate or factor has a value, for each that some subject lacks."""
    conditions = []
    for column, key in term_columns(validation.selection):
        table, rows = _home_and_rows(validation, subjects, column)
        cells = table.cells(column, rows)
        if key.endswith("factors"):
            levels = factor_levels(cells)
            if (levels == "").any():
                conditions.append(_condition(validation, table, column, rows[levels != ""], list(levels.unique())))
        elif table.numbers(cells).isna().any():
            conditions.append(_has_a_value(validation, table, column))
    return conditions


def _signs_of_a_baseline(validation: Validation, baseline_visit: str, rows: pd.Index) -> Iterator[list[Condition]]:
    bds, adsl, columns = validation.bds, validation.adsl, validation.columns
    has_a_value, in_bds = _has_a_value(validation, bds, columns.value), []
    if bds.has(columns.baseline):
        in_bds.append([_has_a_value(validation, bds, columns.baseline)])
    if bds.has("ABLFL") and not validation.wide:
        flagged = rows[flag_values(bds.cells("ABLFL", rows)) == "Y"]
        in_bds.append([_condition(validation, bds, "ABLFL", flagged), has_a_value])
    if baseline_visit:
        in_bds.append([_visit_conditions(validation, rows, [baseline_visit])[baseline_visit], has_a_value])
    yield from in_bds
    where = _where_conditions(validation, rows)  # each timepoint may have a baseline of its own
    yield from ([*conditions, chosen] for conditions in in_bds for chosen in where)
    if adsl and adsl.has(columns.baseline):
        yield [_has_a_value(validation, adsl, columns.baseline)]


def _where_conditions(validation: Validation, rows: pd.Index) -> list[Condition]:
    meets_where = evaluate_where(validation.with_empty_log(), rows)
    return [
        _condition(validation, validation.bds, column, rows[meets_where[column]], wanted)
        for column, wanted in validation.selection.where.items()
    ]


def _visit_conditions(validation: Validation, rows: pd.Index, visits: Sequence[str]) -> dict[str, Condition]:
    column = validation.columns.visit.upper()
    there = [(match_key(text), text) for text in _spellings(validation.bds, column, rows)]
    return {visit: Condition(column, tuple(text for key, text in there if key == match_key(visit))) for visit in visits}


def _group_conditions(
    validation: Validation, subjects: Subjects, column: str, groups: Sequence[str]
) -> dict[str, Condition]:
    """Return a condition for each arm or level. One may be called "NA", so no spelling counts as missing here."""
    table, rows = _home_and_rows(validation, subjects, column)
    there = _spellings(table, column, rows)
    in_adsl = table is validation.adsl
    return {
        group: Condition(column.upper(), tuple(value for value in there if cell_text(value) == group), in_adsl)
        for group in groups
    }
