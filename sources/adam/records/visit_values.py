"""BDS rows as records of a subject, a visit and a value, before any is chosen among those of one subject and visit."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Selection
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table


def visit_records(validation: Validation, rows: pd.Index) -> pd.DataFrame:
    """A record for each row. Beside its `subject`, `text` and `value`, it has:

    - `k`: its visit's position among those listed, or -1;
    - `slot`: a number for its subject and listed visit, one higher at the subject's next visit;
    - `dtype`: its DTYPE in upper case, or "".
    """
    bds, columns = validation.bds, validation.columns
    records = validation.records(bds, rows, columns.value, bds.numbers)
    position = validation.visit_positions
    records["k"] = each_distinct(bds.cells(columns.visit, rows), lambda visit: position.get(match_key(visit), -1), int)
    subject_number, _ = pd.factorize(records["subject"])
    records["slot"] = subject_number * len(validation.selection.visits) + records["k"]
    records["dtype"] = read_dtypes(bds, rows)
    return records


def read_dtypes(bds: Table, rows: pd.Index) -> pd.Series:
    if not bds.has("DTYPE"):
        return pd.Series("", rows, dtype=object)
    return each_distinct(names(bds.cells("DTYPE", rows)), str.upper)


def kept_dtypes(selection: Selection) -> set[str]:
    return {dtype.upper() for dtype in selection.keep_dtypes}


def dropped_dtypes(selection: Selection) -> frozenset[str]:
    dropped = rules.IMPUTED_DTYPES | {dtype.upper() for dtype in selection.drop_dtypes}
    return dropped - kept_dtypes(selection)


def with_a_value(records: pd.DataFrame) -> pd.DataFrame:
    """Those at the listed visits."""
    valued = (records["k"] >= 0) & np.isfinite(records["value"])
    return records if valued.all() else records[valued]


def repeated(records: pd.DataFrame) -> pd.DataFrame:
    """Those that share their subject and visit with another."""
    return records[records["slot"].duplicated(keep=False)]


def has_repeats(records: pd.DataFrame) -> bool:
    return bool(records["slot"].duplicated().any())


def differing_columns(bds: Table, rows: pd.Index) -> dict[str, list[str]]:
    """The columns that tell a few rows apart, with their values."""
    differing = {}
    for column, cells in bds.frame.loc[rows].items():
        values = list(names(cells).unique())
        if len(values) > 1:
            differing[str(column)] = values
    return differing


def rows_that_differ(table: Table, key: pd.Series, column: str) -> pd.Index:
    """Finds the first key whose rows differ in the column, and returns a row for each value. There may be none."""
    if not table.has(column):
        return key.index[:0]
    pairs = pd.DataFrame({"key": key, "value": names(table.cells(column, key.index))})
    distinct = pairs[pairs["value"] != ""].drop_duplicates()
    shared = distinct[distinct["key"].duplicated(keep=False)]
    return shared.index[shared["key"].isin(shared["key"][:1])]


def by_subject_and_visit(validation: Validation, ids: pd.Index, records: pd.DataFrame, values: pd.Series) -> Floats:
    """One of `values` for each record: (n, K), NaN where there is no record."""
    array = np.full((len(ids), len(validation.selection.visits)), np.nan)
    subject_position = ids.get_indexer(pd.Index(records["subject"]))
    array[subject_position, records["k"].to_numpy()] = values
    return array
