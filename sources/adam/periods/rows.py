"""The period of each row, and so of each listed visit."""

import re

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.periods import EVERY_PERIOD, PERIOD_NUMBERS, for_period, period_in_name
from rtbmi.sources.adam.records.candidates import Candidates
from rtbmi.sources.adam.records.visit_values import rows_that_differ
from rtbmi.sources.adam.records.where_line import where_line
from rtbmi.sources.adam.subjects.subject_level import NOT_COMBINED, first_of_each, rows_of
from rtbmi.sources.adam.validation import Periods, Validation
from rtbmi.sources.cells.text import each_distinct, names


def period_column(validation: Validation) -> str:
    """Returns the column in which the BDS records each row's period. It is empty if there is none."""
    visit = validation.columns.visit.upper()  # which may be PERIOD, in data that are not ADaM
    return next((column for column in PERIOD_NUMBERS if validation.bds.has(column) and column != visit), "")


def check_periods_are_not_combined(validation: Validation, observed: pd.DataFrame) -> None:
    """Stops if a subject has the same visit in two periods, since every later finding would follow from that."""
    bds, column = validation.bds, period_column(validation)
    first = observed.loc[rows_that_differ(bds, observed["slot"], column)]
    if first.empty:
        return
    visit, period = validation.selection.visits[first["k"].iloc[0]], names(bds.cells(column, observed.index))
    problem = f'Visit "{visit}" is in several periods: {column} is {quoted(period.loc[first.index])}. {NOT_COMBINED}'
    lines = [where_line(validation.selection.where, {column: [each]}) for each in period[period != ""].unique()[:4]]
    validation.error(bds, rules.place(first), problem, f"Choose the one that the plan names: {' or '.join(lines)}.")
    raise InputError(validation.findings)


def read_periods(validation: Validation, candidates: Candidates) -> tuple[Periods, pd.Index]:
    """Returns the listed visits' periods, and the rows that the data record as being of other periods.

    A visit's period is that of most of its rows, since a few subjects may move on to the next period early.
    """
    records, column = candidates.records, period_column(validation)
    has_later_columns = any(period_in_name(name) > 1 for table in validation.tables for name in table.frame.columns)
    if not (column or has_later_columns):
        return Periods(), records.index[:0]

    on_each_row, told_by = _as_recorded(validation, records, column), column
    is_recorded = bool(on_each_row.loc[candidates.observed.index].any())
    if not is_recorded:
        on_each_row, told_by = _by_dates(validation, records)
    observed = records.assign(period=on_each_row).loc[candidates.observed.index]
    observed = observed[observed["period"] > 0]
    commonest = observed.groupby("k")["period"].agg(lambda periods: periods.mode().iloc[0])
    of_visits = tuple(int(commonest.get(k, 0)) for k in range(len(validation.selection.visits)))
    periods = Periods(of_visits, told_by, is_recorded, has_later_columns or bool((on_each_row > 1).any()))

    if len(astray := observed[~observed["period"].isin(periods.analysed)]):
        problem = (
            f"By {told_by} this value is of period {astray['period'].iloc[0]}, unlike most at its visit. "
            f"It is analysed with them. Such values: {len(astray)}."
        )
        validation.note(validation.bds, rules.place(astray[:1]), problem)
    is_of_another = ~on_each_row.isin([0, *periods.analysed]) & ~records.index.isin(observed.index)
    return periods, records.index[is_of_another] if is_recorded else records.index[:0]


def _as_recorded(validation: Validation, records: pd.DataFrame, column: str) -> pd.Series:
    """Returns each row's period, and 0 where the column does not give one."""
    if not column:
        return pd.Series(0, records.index)
    return each_distinct(names(validation.bds.cells(column, records.index)), _number, int)


def _number(label: str) -> int:
    """Returns 2 for "2" or "Period 02", and 0 for a label with no single number."""
    numbers = re.findall(r"[0-9]+", label)
    return int(numbers[0]) if len(numbers) == 1 and len(numbers[0]) < 4 else 0


def _by_dates(validation: Validation, records: pd.DataFrame) -> tuple[pd.Series, str]:
    """Returns each row's period, the last whose first dose was before the row's date, and the columns that tell it.

    It is 0 where nothing tells. A flaw in a date stops nothing here.
    """
    bds, date = validation.bds, validation.columns.date
    starts = {period: for_period("TRTSDT", period) for period in EVERY_PERIOD[1:]}
    starts = {period: column for period, column in starts.items() if validation.home_of(column)}
    if not (starts and bds.has(date)) or validation.wide:
        return pd.Series(0, records.index), ""

    day, ids = bds.days(bds.cells(date, records.index)), pd.Index(records["subject"].unique(), dtype=object)
    on_each_row = np.isfinite(day).astype(int)
    for period, column in starts.items():
        table = validation.home_or_bds(column)
        dated = validation.records(table, rows_of(validation, table, records.index, ids), column, table.days)
        start = records["subject"].map(first_of_each(dated[np.isfinite(dated["value"])], ids)).astype(float)
        on_each_row = on_each_row.mask(np.isfinite(day) & (day > start), period)
    return on_each_row, f"{date} and {', '.join(starts.values())}"
