"""Data with a column for each visit, turned into a BDS."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Columns
from rtbmi.sources.cells.numerals import UNDECIDED
from rtbmi.sources.table import Table


def lengthened(table: Table, columns: Columns, visits: tuple[str, ...]) -> Table:
    """The table as it is, unless it has no visit or value column and has columns named as the visits are."""
    by_key = {match_key(column): column for column in table.frame.columns}
    found = {visit: by_key[match_key(visit)] for visit in visits if match_key(visit) in by_key}
    if table.has(columns.visit) or table.has(columns.value) or not found:
        return table
    value, rest, parts = columns.value.upper(), table.frame.drop(columns=[*found.values(), "CHG"], errors="ignore"), []
    for visit, column in found.items():
        cells, numbers = table.frame[column], table.numbers(table.frame[column])
        # What is not a number stays as written, for validation to quote.
        part = rest.copy()
        part[columns.visit.upper()], part[value] = visit, numbers.astype(object).mask(np.isinf(numbers), cells)
        parts.append(part.set_axis([f"{row} (column {column})" for row in part.index]))
    return replace(
        table,
        frame=pd.concat(parts),
        rows_read=table.rows_read * len(found),
        decimal_marks={**table.decimal_marks, value: UNDECIDED},
        labels={value: "Outcome", **table.labels},
        notes=(*table.notes, "It has a column for each visit, so each of its cells is counted as a row."),
    )
