"""The observed values at the listed visits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.records.repeated_rows import one_row_for_each_visit
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit, dropped_dtypes, kept_dtypes
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names, texts
from rtbmi.sources.table import Table


@dataclass(frozen=True)
class Observations:
    records: pd.DataFrame  # as `visit_records` gives them, with the name of the `visit`
    values: Floats  # (n, K), NaN where missing


def read_observations(
    validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index, subjects: pd.Index
) -> Observations:
    """From the `records` that `where` chooses among all the `parameter_rows`."""
    _check_listed_visits(validation, records, parameter_rows)
    _warn_of_misspelled_visits(validation, records)
    records = validation.keep(records, records["k"] >= 0, "Baseline and other visits")
    records = _without_imputed(validation, records)
    records = validation.keep(records, records["value"].notna(), "No value")
    visits = np.array(validation.selection.visits, object)
    records = records.assign(visit=visits[records["k"]])
    validation.check(records, rules.is_number(validation.bds.name, validation.columns.value))
    records = one_row_for_each_visit(validation, records)
    return Observations(records, by_subject_and_visit(validation, subjects, records, records["value"]))


def _check_listed_visits(validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index) -> None:
    """Each must be listed once, and have a row."""
    bds, column, visits = validation.bds, validation.columns.visit, validation.selection.visits
    positions = set(validation.visit_positions.values())
    if len(positions) < len(visits):
        validation.error(bds, f"column {column}", "Two of the listed visits are the same.", "List each once.")
    for k in sorted(positions - set(records["k"].unique())):
        there = _visits_in_order(bds, parameter_rows, column)
        if match_key(visits[k]) in map(match_key, there):
            problem = f'`where` and `population` leave no row for visit "{visits[k]}".'
            is_endpoint = k == len(visits) - 1
            remedy = "Change them, since it is the endpoint." if is_endpoint else "Change them, or leave the visit out."
            validation.error(bds, f"column {column}", problem, remedy)
        else:
            validation.not_found(bds, column, "visit", visits[k], validation.wide_columns or there, "visits")


def _visits_in_order(bds: Table, rows: pd.Index, column: str) -> list[str]:
    visit = names(bds.cells(column, rows))
    order = sorted(set(visit) - {""}, key=natural_key)
    if bds.has(f"{column}N"):
        on_each_row = bds.numbers(bds.cells(f"{column}N", rows))
        number = on_each_row.groupby(visit).min().fillna(np.inf)
        order.sort(key=lambda name: number[name])
    return order


def _warn_of_misspelled_visits(validation: Validation, records: pd.DataFrame) -> None:
    """A value under "Wk 8" would be set aside, and the subject's "Week 8" imputed."""
    bds, column = validation.bds, validation.columns.visit
    valued = records[np.isfinite(records["value"])]
    unlisted = valued[valued["k"] < 0]
    labels = texts(bds.cells(column, unlisted.index))
    for label in sorted(labels.unique()[:500]):
        for k, visit in enumerate(validation.selection.visits):
            if not resembles(label, visit):
                continue
            seen_at_visit = valued["subject"][valued["k"] == k]
            suspects = unlisted[(labels == label) & ~unlisted["subject"].isin(seen_at_visit)]
            if len(suspects):
                problem = (
                    f'{column} is "{label}", which is not analysed, and the subject has no "{visit}". '
                    f"Such rows: {len(suspects)}."
                )
                validation.warn(bds, rules.place(suspects[:1]), problem, "If they are one visit, spell it one way.")


def _without_imputed(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    bds, selection = validation.bds, validation.selection
    if not bds.has("DTYPE"):
        return records
    validation.check(records, rules.known_dtype(bds.name, selection.keep_dtypes, selection.drop_dtypes))
    kept, dropped = kept_dtypes(selection), dropped_dtypes(selection)
    for dtype in sorted(set(records["dtype"].unique()) | dropped):
        has_it = records["dtype"] == dtype
        rows = f'{has_it.sum()} rows with DTYPE "{dtype}"'
        if dtype in dropped or dtype not in rules.OBSERVED_DTYPES | kept:
            records = validation.keep(records, ~has_it, f"Imputed in the data (DTYPE {dtype})")
        elif dtype in rules.LIMIT_DTYPES:
            problem = f"{rows} were measured beyond a limit of the test. They are observed, at the value that is given."
            validation.note(bds, "column DTYPE", problem)
        elif dtype not in rules.OBSERVED_DTYPES:
            validation.note(bds, "column DTYPE", f"{rows} are treated as observed, as keep_dtypes asks.")
    return records
