"""Columns that have one value for each subject, whether they stand in ADSL or in the BDS."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.validation import Convert, Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table

NOT_COMBINED = "The periods of a crossover are not combined: each analysis is of one period."
_FLAGS = {"y": "Y", "yes": "Y", "true": "Y", "1.0": "Y", "n": "N", "no": "N", "false": "N", "0.0": "N", "": "N"}


@dataclass(frozen=True)
class Subjects:
    """Some subjects, and the rows from which their subject-level columns are read."""

    ids: pd.Index
    bds_rows: pd.Index  # of the outcome's parameter
    adsl_rows: pd.Index


def locate_subjects(validation: Validation, outcome_rows: pd.Index, ids: pd.Index) -> Subjects:
    bds_rows = rows_of(validation, validation.bds, outcome_rows, ids)
    adsl_rows = rows_of(validation, validation.adsl, outcome_rows, ids) if validation.adsl else pd.Index([])
    return Subjects(ids, bds_rows, adsl_rows)


def rows_of(validation: Validation, table: Table, bds_rows: pd.Index, ids: pd.Index) -> pd.Index:
    """These subjects' rows in ADSL, or among `bds_rows`."""
    if table is validation.bds:
        rows, on_each_row = bds_rows, validation.bds_ids.loc[bds_rows]
    else:
        rows, on_each_row = table.frame.index, validation.adsl_ids
    is_theirs = on_each_row.isin(ids)
    return rows if is_theirs.all() else rows[is_theirs]


def subject_records(
    validation: Validation, subjects: Subjects, table: Table, column: str, convert: Convert
) -> pd.DataFrame:
    """Returns the subjects' records of a column that should have one value for each of them.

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
    """Narrows the records to each of these sets of rows in turn, until no subject has two values."""
    for rows in narrower_rows:
        if not differ_within_a_subject(records):
            break
        records = records[records.index.isin(rows)]
    return records


def differ_within_a_subject(records: pd.DataFrame) -> bool:
    """Tells whether some subject has two different values. An empty cell does not count as one."""
    return bool(not_empty(records).drop_duplicates(["subject", "value"])["subject"].duplicated().any())


def not_empty(records: pd.DataFrame) -> pd.DataFrame:
    return records[records["value"].notna() & (records["value"] != "")]


def flag_values(cells: pd.Series) -> pd.Series:
    """Each way of writing yes as "Y", and of writing no or nothing as "N". Any other text stays."""
    return each_distinct(names(cells), lambda text: _FLAGS.get(match_key(text), text))


def first_of_each(records: pd.DataFrame, ids: pd.Index) -> pd.Series:
    """The value of each subject's first record, NaN if there is none."""
    first = records.drop_duplicates("subject")
    by_subject = pd.Series(first["value"].to_numpy(), pd.Index(first["subject"], dtype=object))
    return by_subject.reindex(ids)


def sole_values(records: pd.DataFrame, ids: pd.Index) -> pd.Series:
    """The value that all of each subject's records have. NaN if there are none, or if they differ."""
    distinct = records.drop_duplicates(["subject", "value"])
    return first_of_each(distinct.drop_duplicates("subject", keep=False), ids)


def checked_values(
    validation: Validation, table: Table, records: pd.DataFrame, column: str, what: str, remedy: str, hint: str = ""
) -> pd.DataFrame:
    """The records that have a value, checked to agree within each subject. `hint` is the remedy for a non-number."""
    if records["value"].dtype.kind == "f":
        validation.check(records, rules.is_number(table.name, column, hint))
        filled = records[records["value"].notna()]
        comparable = filled[np.isfinite(filled["value"])]
    else:
        filled = records[records["value"] != ""]
        comparable = filled
    if table is validation.bds:
        validation.check(comparable, rules.same_within_subject(table.name, column, what, remedy))
    return filled


def subject_values(
    validation: Validation, subjects: Subjects, column: str, convert: Convert, what: str = "value", hint: str = ""
) -> pd.Series | None:
    """One value for each subject, NaN where there is none. None if the column is absent."""
    table = validation.home_of(column)
    if table is None:
        return None
    remedy = "It must be the same on all of a subject's rows."
    if what == "value":
        remedy += " If it changes during the trial, give its value at baseline."
    elif what == "arm":
        remedy += f" {NOT_COMBINED} List the visits of one, or choose its rows with `where`."
    records = subject_records(validation, subjects, table, column, convert)
    records = checked_values(validation, table, records, column, what, remedy, hint)
    return first_of_each(records, subjects.ids)


def check_none_missing(validation: Validation, column: str, values: pd.Series, problem: str, remedy: str) -> None:
    """An error for each subject who has none among `values`."""
    records = pd.DataFrame({"subject": values.index, "value": values.to_numpy()})
    validation.check(records, rules.is_present(validation.home_or_bds(column).name, column, problem, remedy))


def check_has_a_row(validation: Validation, column: str, values: pd.Series) -> None:
    """For `values` that can be missing only for want of a row."""
    among = ", among those that the analysis keeps" if validation.kept_rows else ""
    problem = f"The subject has no row to take {column} from{among}."
    remedy = f"Add {column} to ADSL, for every subject; or leave the subject out with `population`."
    check_none_missing(validation, column, values, problem, remedy)


def check_filled_in(validation: Validation, subjects: Subjects, column: str, values: pd.Series, remedy: str) -> None:
    """`remedy` is for an empty cell. A subject with no BDS row has no cell there to fill in, and is told so."""
    if validation.home_of(column) is validation.bds and values.isna().any():
        has_row = values.index.isin(subject_records(validation, subjects, validation.bds, column, names)["subject"])
        check_has_a_row(validation, column, values[~has_row])
        values = values[has_row]
    check_none_missing(validation, column, values, f"{column} is empty.", remedy)
