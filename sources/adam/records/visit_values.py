"""The values at the listed visits, before any row is chosen among those of one subject and visit."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Selection
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table

Where = Mapping[str, Sequence[str]]


def visit_positions(review: Review, rows: pd.Index) -> pd.Series:
    """Each row's place among the listed visits, or -1."""
    position = {match_key(visit): k for k, visit in enumerate(review.selection.visits)}
    return each_distinct(review.bds.cells(review.columns.visit, rows), lambda v: position.get(match_key(v), -1), int)


def dtypes(bds: Table, rows: pd.Index) -> pd.Series:
    if not bds.has("DTYPE"):
        return pd.Series("", rows, dtype=object)
    return each_distinct(names(bds.cells("DTYPE", rows)), str.upper)


def dropped_dtypes(selection: Selection) -> frozenset[str]:
    dropped = rules.IMPUTED_DTYPES | {dtype.upper() for dtype in selection.drop_dtypes}
    return dropped - {dtype.upper() for dtype in selection.keep_dtypes}


def visit_records(review: Review, rows: pd.Index) -> pd.DataFrame:
    """A record for each row, with its `dtype`, its visit's position `k`, and a `slot` for its subject and visit."""
    records = review.records(review.bds, rows, review.columns.value, review.bds.numbers)
    records["k"] = visit_positions(review, rows)
    records["slot"] = pd.factorize(records["subject"])[0] * len(review.selection.visits) + records["k"]
    records["dtype"] = dtypes(review.bds, rows)
    return records


def with_a_value(records: pd.DataFrame) -> pd.DataFrame:
    """Those at the listed visits."""
    valued = (records["k"] >= 0) & np.isfinite(records["value"])
    return records if valued.all() else records[valued]


def differences(bds: Table, rows: pd.Index) -> dict[str, list[str]]:
    """The columns that tell a few rows apart, with their values."""
    found = {str(name): list(names(column).unique()) for name, column in bds.frame.loc[rows].items()}
    return {name: values for name, values in found.items() if len(values) > 1}


def where_line(present: Where, changes: Where) -> str:
    """The whole line for the study file, so that no condition is lost when it replaces the one that is there."""
    changed = {column.upper() for column in changes}
    conditions = []
    for column, values in {**{c: v for c, v in present.items() if c.upper() not in changed}, **changes}.items():
        key = column if re.fullmatch(r"[A-Za-z0-9_-]+", column) else json.dumps(column, ensure_ascii=False)
        conditions.append(f"{key} = {json.dumps(values[0] if len(values) == 1 else list(values), ensure_ascii=False)}")
    return f"where = {{ {', '.join(conditions)} }}".replace("\x7f", "\\u007f")  # which JSON allows, and TOML does not
