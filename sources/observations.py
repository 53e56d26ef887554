"""The observed values at the listed visits."""

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.cells import each_distinct, names, texts
from rtbmi.sources.review import Review
from rtbmi.sources.table import Table


def visits_in_order(table: Table, rows: pd.Index, column: str) -> list[str]:
    visit = names(table.cells(column, rows))
    order = sorted(set(visit) - {""}, key=natural_key)
    if table.has(f"{column}N"):
        number = table.numbers(table.cells(f"{column}N", rows)).groupby(visit).min().fillna(np.inf)
        order.sort(key=lambda name: number[name])
    return order


def observations(review: Review, rows: pd.Index, all_rows: pd.Index) -> pd.DataFrame:
    """Records of observed values at the listed visits, with the visit's position in `k`."""
    bds, columns, selection = review.bds, review.columns, review.selection
    position = {match_key(visit): k for k, visit in enumerate(selection.visits)}
    if len(position) < len(selection.visits):
        review.error(bds, f"column {columns.visit}", "Two of the listed visits are the same.", "List each once.")
    records = review.records(bds, rows, columns.value, bds.numbers)
    records["k"] = each_distinct(bds.cells(columns.visit, rows), lambda v: position.get(match_key(v), -1), int)
    for k in sorted(set(position.values()) - set(records["k"].unique())):
        there = visits_in_order(bds, all_rows, columns.visit)
        if match_key(selection.visits[k]) in map(match_key, there):
            problem = f'`where` and `population` leave no row for visit "{selection.visits[k]}".'
            review.error(bds, f"column {columns.visit}", problem, "Change them, or leave the visit out.")
        else:
            review.not_found(bds, columns.visit, "visit", selection.visits[k], there, "visits")
    _warn_of_misspelled_visits(review, records)
    records = review.keep(records, records["k"] >= 0, "Baseline and other visits")
    records = _without_imputed(review, records)
    records = review.keep(records, records["value"].notna(), "No value")
    records = records.assign(visit=np.array(selection.visits, object)[records["k"]])
    review.check(
        records,
        rules.is_number(bds.name, columns.value),
        rules.one_row_per_visit(bds.name, columns.visit, lambda at: _differences(bds, at, columns.value)),
    )
    return records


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
    kept = {dtype.upper() for dtype in review.selection.keep_dtypes}
    dropped = (rules.IMPUTED_DTYPES | {dtype.upper() for dtype in review.selection.drop_dtypes}) - kept
    records = records.assign(dtype=each_distinct(names(review.bds.cells("DTYPE", records.index)), str.upper))
    review.check(records, rules.known_dtype(review.bds.name, rules.SUMMARY_DTYPES | kept | dropped))
    for dtype in sorted(set(records["dtype"].unique()) - rules.SUMMARY_DTYPES | dropped):
        if dtype not in kept:
            records = review.keep(records, records["dtype"] != dtype, f"Imputed in the data (DTYPE {dtype})")
        elif count := (records["dtype"] == dtype).sum():
            problem = f'{count} rows with DTYPE "{dtype}" are treated as observed, as keep_dtypes asks.'
            review.note(review.bds, "column DTYPE", problem)
    return records


def _differences(table: Table, rows: pd.Index, value: str) -> dict[str, list[str]]:
    """The columns that tell rows apart, those most likely to be the key first."""
    cells = {str(name): list(texts(column).unique()) for name, column in table.frame.loc[rows].items()}
    apart = [name for name, values in cells.items() if len(values) > 1]
    apart.sort(key=lambda name: (not name.startswith(("ANL", "ATPT", "BASETYPE", "DTYPE")), name == value.upper()))
    return {name: cells[name] for name in apart}
