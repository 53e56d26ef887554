"""The observed values at the listed visits."""

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.records.repeated_rows import one_row_for_each_visit
from rtbmi.sources.adam.records.visit_values import dropped_dtypes
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import names, texts
from rtbmi.sources.table import Table


def visits_in_order(table: Table, rows: pd.Index, column: str) -> list[str]:
    visit = names(table.cells(column, rows))
    order = sorted(set(visit) - {""}, key=natural_key)
    if table.has(f"{column}N"):
        number = table.numbers(table.cells(f"{column}N", rows)).groupby(visit).min().fillna(np.inf)
        order.sort(key=lambda name: number[name])
    return order


def observations(review: Review, records: pd.DataFrame, all_rows: pd.Index) -> pd.DataFrame:
    """Of the `visit_records` that `where` chooses, those of observed values at the listed visits."""
    bds, columns, selection = review.bds, review.columns, review.selection
    position = {match_key(visit): k for k, visit in enumerate(selection.visits)}
    if len(position) < len(selection.visits):
        review.error(bds, f"column {columns.visit}", "Two of the listed visits are the same.", "List each once.")
    for k in sorted(set(position.values()) - set(records["k"].unique())):
        there = visits_in_order(bds, all_rows, columns.visit)
        if match_key(selection.visits[k]) in map(match_key, there):
            problem = f'`where` and `population` leave no row for visit "{selection.visits[k]}".'
            is_endpoint = k == len(selection.visits) - 1
            remedy = "Change them, since it is the endpoint." if is_endpoint else "Change them, or leave the visit out."
            review.error(bds, f"column {columns.visit}", problem, remedy)
        else:
            review.not_found(bds, columns.visit, "visit", selection.visits[k], there, "visits")
    _warn_of_misspelled_visits(review, records)
    records = review.keep(records, records["k"] >= 0, "Baseline and other visits")
    records = _without_imputed(review, records)
    records = review.keep(records, records["value"].notna(), "No value")
    records = records.assign(visit=np.array(selection.visits, object)[records["k"]])
    review.check(records, rules.is_number(bds.name, columns.value))
    return one_row_for_each_visit(review, records)


def _warn_of_misspelled_visits(review: Review, records: pd.DataFrame) -> None:
    """A value under "Wk 8" would be set aside, and the subject's "Week 8" imputed."""
    column, valued = review.columns.visit, records[np.isfinite(records["value"])]
    others = valued[valued["k"] < 0]
    labels = texts(review.bds.cells(column, others.index))
    for label in sorted(labels.unique()[:500]):
        for k, visit in enumerate(review.selection.visits):
            if resembles(label, visit):
                rows = others[(labels == label) & ~others["subject"].isin(valued["subject"][valued["k"] == k])]
                if len(rows):
                    problem = f'{column} is "{label}", which is not analysed, and the subject has no "{visit}".'
                    review.warn(
                        review.bds,
                        rules.place(rows[:1]),
                        f"{problem} Such rows: {len(rows)}.",
                        "If they are one visit, spell it one way.",
                    )


def _without_imputed(review: Review, records: pd.DataFrame) -> pd.DataFrame:
    if not review.bds.has("DTYPE"):
        return records
    selection, dropped = review.selection, dropped_dtypes(review.selection)
    kept = {dtype.upper() for dtype in selection.keep_dtypes}
    review.check(records, rules.known_dtype(review.bds.name, selection.keep_dtypes, selection.drop_dtypes))
    for dtype in sorted(set(records["dtype"].unique()) - {"", *rules.SUMMARY_DTYPES} | dropped):
        if dtype not in kept:
            records = review.keep(records, records["dtype"] != dtype, f"Imputed in the data (DTYPE {dtype})")
        elif count := (records["dtype"] == dtype).sum():
            problem = f'{count} rows with DTYPE "{dtype}" are treated as observed, as keep_dtypes asks.'
            review.note(review.bds, "column DTYPE", problem)
    return records
