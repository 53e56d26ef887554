"""`subject_values` reads and checks a column that has one value for each subject, in ADSL or in the BDS."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pandera.pandas as pa

from rtbmi.methods.trial import Flags
from rtbmi.schemas.breaches import NOT_NULL, Wording, differs_within_subject, not_a_flag, not_a_number
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.validation import Convert, Validation
from rtbmi.sources.cells.numbers import numbers
from rtbmi.sources.cells.text import each_distinct, is_missing, names, texts
from rtbmi.sources.table import Table, on_rows, rows_marked

NOT_COMBINED = "The periods of a crossover are not combined: each analysis is of one period."
_FLAGS = {"y": "Y", "yes": "Y", "true": "Y", "1.0": "Y", "n": "N", "no": "N", "false": "N", "0.0": "N", "": "N"}


@dataclass(frozen=True)
class Subjects:
    """This holds some subjects, and the rows from which their subject-level columns are read."""

    ids: pd.Index
    bds_rows: pd.Index  # of the outcome's parameter
    adsl_rows: pd.Index


def locate_subjects(validation: Validation, outcome_rows: pd.Index, ids: pd.Index) -> Subjects:
    bds_rows = rows_of(validation, validation.bds, outcome_rows, ids)
    adsl_rows = rows_of(validation, validation.adsl, outcome_rows, ids) if validation.adsl else pd.Index([])
    return Subjects(ids, bds_rows, adsl_rows)


def rows_of(validation: Validation, table: Table, bds_rows: pd.Index, ids: pd.Index) -> pd.Index:
    """Return these subjects' rows in ADSL, or among `bds_rows`."""
    if table is validation.bds:
        rows, on_each_row = bds_rows, on_rows(validation.bds_ids, bds_rows)
    else:
        rows, on_each_row = table.frame.index, validation.adsl_ids
    is_theirs = on_each_row.isin(ids).to_numpy()
    return rows if is_theirs.all() else rows[is_theirs]


def subject_records(
    validation: Validation, subjects: Subjects, table: Table, column: str, convert: Convert
) -> pd.DataFrame:
    """Return the subjects' records of a column that should have one value for each of them.

    In a BDS it may change on rows that the analysis does not use, as the arm does in another period. It is then read
    from the rows that are kept: those that `where` chooses in the period analysed, and for the arm if need be only
    those at the listed visits. A column that never changes is read from all rows, since some subjects have no others.
    """
    if table is not validation.bds:
        return validation.records(table, subjects.adsl_rows, column, convert)
    records = validation.records(table, subjects.bds_rows, column, convert)
    arms = [arm.upper() for arm in (validation.columns.arm, "TRTP", "TRTA") if arm]
    is_of_arm = any(column.upper() in (arm, f"{arm}N") for arm in arms)
    return narrowed(records, validation.kept_rows_for_arm if is_of_arm else validation.kept_rows)


def narrowed(records: pd.DataFrame, narrower_rows: Iterable[pd.Index]) -> pd.DataFrame:
    """Narrow the records to each of these sets of rows in turn, until no subject has two values."""
    for rows in narrower_rows:
        if not differ_within_a_subject(records):
            break
        records = records[records.index.isin(rows)]
    return records


def differ_within_a_subject(records: pd.DataFrame) -> bool:
    """Tell whether some subject has two different values. An empty cell does not count as one."""
    return bool(_subject_differs(not_empty(records)).any())


def _subject_differs(records: pd.DataFrame) -> Flags:
    """Mark the records of each subject who has two different values."""
    subject, _ = pd.factorize(records["subject"].to_numpy())
    value, _ = pd.factorize(records["value"].to_numpy())
    _, first_of_subject = np.unique(subject, return_index=True)
    return np.isin(subject, subject[value != value[first_of_subject[subject]]])


def not_empty(records: pd.DataFrame) -> pd.DataFrame:
    values = records["value"].to_numpy()
    has_value = ~np.isnan(values) if values.dtype.kind == "f" else pd.notna(values) & (values != "")
    return rows_marked(records, has_value)


def flag_values(cells: pd.Series) -> pd.Series:
    """Return "Y" for each way of writing yes, and "N" for each way of writing no or nothing. Other text stays."""
    return each_distinct(names(cells), lambda text: _FLAGS.get(match_key(text), text))


def factor_levels(cells: pd.Series) -> pd.Series:
    """Return each level, or "" if it is missing. "NA" is a level, as in North America, unless the rest are numbers."""
    written = texts(cells)
    others = pd.Series([text for text in written.unique() if not is_missing(text)], dtype=object)
    others_are_numbers = np.isfinite(numbers(others)).all()

    def level(text: str) -> str:
        if text.upper() == "NA" and not others_are_numbers:
            return text
        return "" if is_missing(text) else text

    return each_distinct(written, level)


def first_of_each(records: pd.DataFrame, ids: pd.Index) -> pd.Series:
    """Return the value of each subject's first record, or NaN if there is none."""
    subject = pd.Index(records["subject"], dtype=object, copy=False)
    is_first = ~subject.duplicated()
    return pd.Series(records["value"].to_numpy()[is_first], subject[is_first]).reindex(ids)


def sole_values(records: pd.DataFrame, ids: pd.Index) -> pd.Series:
    """Return the value that all of each subject's records have, or NaN if there are none or they differ."""
    return first_of_each(rows_marked(records, ~_subject_differs(records)), ids)


def checked_values(
    validation: Validation,
    table: Table,
    records: pd.DataFrame,
    column: str,
    declared: pa.Column,
    remedy: str,
    hint: str = "",
) -> pd.DataFrame:
    """Check the records that have a value against the `declared` column and within each subject, and return them.

    `remedy` is for a subject whose rows disagree, and `hint` is for a cell that should hold a number and does not.
    """
    filled = not_empty(records)
    are_numbers = filled["value"].dtype.kind == "f"
    if are_numbers:  # what is no number cannot be compared, so it is told first
        validation.check(table, column, filled, declared, not_a_number(column, hint))
    if table is validation.bds:
        comparable = rows_marked(filled, np.isfinite(filled["value"].to_numpy())) if are_numbers else filled
        check_same_within_subject(validation, table, comparable, column, declared, remedy)
    if not are_numbers:
        validation.check(table, column, filled, declared, not_a_flag(column))
    return filled


def check_same_within_subject(
    validation: Validation, table: Table, records: pd.DataFrame, column: str, declared: pa.Column, remedy: str
) -> None:
    """Add an error for each subject whose records, which all have a value, disagree."""
    wording = differs_within_subject(column, declared.title or "value", remedy)
    validation.check_across(table, column, records, {"USUBJID": records["subject"], "value": records["value"]}, wording)


def subject_values(
    validation: Validation,
    subjects: Subjects,
    column: str,
    convert: Convert,
    declared: pa.Column,
    if_empty: str = "Fill it in.",
    hint: str = "",
    may_be_empty: bool = False,
) -> pd.Series | None:
    """Return each subject's value, checked against the `declared` column, or None if the column is absent.

    The value is NaN where there is none. `if_empty` is the remedy for that, and `hint` for what is not a number.
    Even if the column `may_be_empty`, some subject must have a value.
    """
    table = validation.home_of(column)
    if table is None:
        return None
    remedy = "It must be the same on all of a subject's rows."
    if not declared.title:
        remedy += " If it changes during the trial, give its value at baseline."
    elif declared.title == "arm":
        remedy += f" {NOT_COMBINED} List the visits of one, or choose its rows with `where`."
    records = subject_records(validation, subjects, table, column, convert)
    values = first_of_each(checked_values(validation, table, records, column, declared, remedy, hint), subjects.ids)

    if may_be_empty:
        if values.isna().all():
            validation.error(table, f"column {column}", "It is empty for every subject.", if_empty)
            return None
        return values
    if not values.hasnans:
        return values
    missing = values[values.isna()]
    if table is validation.bds:  # a subject with no BDS row has no cell there to fill in
        has_row = missing.index.isin(subject_records(validation, subjects, table, column, names)["subject"])
        check_has_a_row(validation, column, missing[~has_row], declared)
        missing = missing[has_row]
    check_none_missing(validation, column, missing, declared, f"{column} is empty.", if_empty)
    return values


def check_none_missing(
    validation: Validation, column: str, values: pd.Series, declared: pa.Column, problem: str, remedy: str
) -> None:
    """Add an error for each subject who has none among `values`, unless the `declared` column is nullable.

    The values that are there have been through `checked_values`, and are not checked again.
    """
    missing = values[values.isna()]
    if len(missing):
        records = pd.DataFrame({"subject": missing.index, "value": missing.to_numpy()})
        wording = Wording(NOT_NULL, lambda case: (f'subject "{case["subject"].iloc[0]}"', problem, remedy))
        validation.check(validation.home_or_bds(column), column, records, declared, wording)


def check_has_a_row(validation: Validation, column: str, values: pd.Series, declared: pa.Column) -> None:
    """Do as `check_none_missing` does, for values that can be missing only because the subject has no row."""
    among = ", among those that the analysis keeps" if validation.kept_rows else ""
    problem = f"The subject has no row to take {column} from{among}."
    remedy = f"Add {column} to ADSL, for every subject; or leave the subject out with `population`."
    check_none_missing(validation, column, values, declared, problem, remedy)
