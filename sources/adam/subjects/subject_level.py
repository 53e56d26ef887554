"""Columns that have one value for each subject, whether they stand in ADSL or in the BDS."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table

Convert = Callable[[pd.Series], pd.Series]

_FLAGS = {"y": "Y", "yes": "Y", "true": "Y", "1.0": "Y", "n": "N", "no": "N", "false": "N", "0.0": "N", "": "N"}


def flags(column: pd.Series) -> pd.Series:
    return each_distinct(names(column), lambda text: _FLAGS.get(match_key(text), text))


def first_of_each(records: pd.DataFrame, subjects: pd.Index) -> pd.Series:
    first = records.drop_duplicates("subject")
    return pd.Series(first["value"].to_numpy(), pd.Index(first["subject"], dtype=object)).reindex(subjects)


def read_column(
    review: Review, table: Table, rows: pd.Index, column: str, convert: Convert, what: str, remedy: str, hint: str = ""
) -> pd.DataFrame:
    """The records that have a value, checked to agree within each subject. `hint` is the remedy for a non-number."""
    records = review.records(table, rows, column, convert)
    if records["value"].dtype.kind == "f":
        review.check(records, rules.is_number(table.name, column, hint))
        records = records[records["value"].notna()]
        agreeing = records[np.isfinite(records["value"])]
    else:
        records = agreeing = records[records["value"] != ""]
    if table is review.bds:
        review.check(agreeing, rules.same_within_subject(table.name, column, what, remedy))
    return records


def rows_of(review: Review, table: Table, bds_rows: pd.Index, subjects: pd.Index) -> pd.Index:
    ids = review.subjects["bds"].loc[bds_rows] if table is review.bds else review.subjects["adsl"]
    return ids.index[ids.isin(subjects)]


def subject_values(
    review: Review,
    bds_rows: pd.Index,
    subjects: pd.Index,
    column: str,
    convert: Convert,
    what: str = "value",
    hint: str = "",
) -> pd.Series | None:
    """One value for each subject, NaN where there is none. None if the column is absent."""
    table = review.home_of(column)
    if table is None:
        return None
    rows = rows_of(review, table, bds_rows, subjects)
    remedy = "It must be the same on all of a subject's rows."
    if what == "value":
        remedy += " If it changes during the trial, give its value at baseline."
    return first_of_each(read_column(review, table, rows, column, convert, what, remedy, hint), subjects)


def require_of_all(review: Review, bds_rows: pd.Index, column: str, values: pd.Series, remedy: str) -> None:
    """As `require`, but a subject with no BDS row has no cell there to fill in."""
    if review.home_of(column) is review.bds and values.isna().any():
        has_row = values.index.isin(review.subjects["bds"].loc[bds_rows])
        problem = f"The subject has no row to take {column} from."
        require(review, column, values[~has_row], f"Add {column} to ADSL, for every subject.", problem)
        values = values[has_row]
    require(review, column, values, remedy)


def require(review: Review, column: str, values: pd.Series, remedy: str, problem: str = "") -> None:
    table = review.home_of(column) or review.bds
    records = pd.DataFrame({"subject": values.index, "value": values.to_numpy()})
    review.check(records, rules.is_present(table.name, column, problem or f"{column} is empty.", remedy))
