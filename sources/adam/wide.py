"""Data with a column for each visit, turned into a BDS."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Columns
from rtbmi.sources.cells.numerals import UNDECIDED
from rtbmi.sources.table import Table


def wide_to_long(table: Table, columns: Columns, visits: tuple[str, ...]) -> Table:
    """The table as it is, unless it has no visit or value column and has columns named as the visits are."""
    by_key = {match_key(column): column for column in table.frame.columns}
    listed = {match_key(visit): visit for visit in visits}  # one that is listed twice is refused later, as in a BDS
    visit_columns = {visit: by_key[key] for key, visit in listed.items() if key in by_key}
    if table.has(columns.visit) or table.has(columns.value) or not visit_columns:
        return table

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
