"""Which BDS rows are the observations of an analysis."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.cells import decimals, each_distinct, is_missing, names, texts
from rtbmi.sources.review import Review
from rtbmi.sources.table import Table


def parameter_rows(review: Review, parameter: str | None, key: str = "parameter") -> pd.Index:
    bds, column = review.bds, review.columns.parameter
    if not bds.has(column):
        return bds.frame.index
    there = [code for code in bds.parameters if code]
    if parameter is None and len({match_key(code) for code in there}) > 1:
        review.error(
            bds, f"column {column}", "There are several parameters.", f"Set parameter to one of {quoted(there, 60)}."
        )
        raise InputError(review.findings)
    parameter = parameter or next(iter(there), "")
    codes = each_distinct(names(bds.cells(column)), match_key)
    rows = bds.frame.index[codes == match_key(parameter)]
    if rows.empty:
        review.not_found(bds, column, "parameter", parameter, there, key)
        raise InputError(review.findings)
    unnamed = bds.frame.loc[codes == "", review.columns.value.upper()] if parameter else pd.Series(dtype=float)
    for row in unnamed.index[np.isfinite(bds.numbers(unnamed))][:20]:
        review.error(bds, f"row {row}", f"There is a value, but {column} is empty.", "Fill it in, or remove the row.")
    return rows


def conditions(review: Review, rows: pd.Index) -> pd.DataFrame:
    """Whether each row meets each condition of `where`."""
    met = {}
    for column, wanted in review.selection.where.items():
        cells, keys = (texts(review.bds.cells(column, rows)), {match_key(value) for value in wanted})
        accepted = {t for t in cells.unique() if match_key(t) in keys or ("" in keys and is_missing(t))}
        met[column] = cells.isin(accepted)
        there = sorted(cells.unique(), key=natural_key)
        absent = [value for value in wanted if value and match_key(value) not in set(map(match_key, there))]
        if not met[column].any():
            review.not_found(review.bds, column, "row with the value", next(iter(wanted), ""), there, "where")
            raise InputError(review.findings)
        if absent:
            review.warn(review.bds, f"column {column}", f"No row has {quoted(absent)}.", f"There are {quoted(there)}.")
    return pd.DataFrame(met, rows, dtype=bool)


def check_not_a_subgroup(review: Review, met: pd.DataFrame) -> None:
    """Subjects whom `where` leaves with no row stay in, wholly imputed. Someone who meant a subgroup must be told."""
    subject = review.subjects["bds"].loc[met.index]
    for column in met.columns:
        some, every = met[column].groupby(subject).any(), met[column].groupby(subject).all()
        if some.all():
            continue
        cells = names(review.bds.cells(column, met.index))[~met[column]]
        subgroup = some.equals(every) and (cells != "").all() and not column.upper().endswith("FL")
        problem = f"`where` leaves no row for {(~some).sum()} subjects, such as {quoted(some.index[~some][:3])}."
        remedy = "It selects rows, so those subjects stay in and are imputed. To select subjects, use `population`."
        (review.error if subgroup and subject.duplicated().any() else review.warn)(
            review.bds, f"column {column}", problem, remedy
        )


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


def check_change(review: Review, records: pd.DataFrame, baseline: pd.Series) -> None:
    bds, value = review.bds, review.columns.value
    # CHG belongs to AVAL, so it says nothing of another column beside AVAL.
    if not bds.has("CHG") or (bds.has("AVAL") and value.upper() not in ("AVAL", "CHG", "PCHG")):
        return
    records = records.assign(
        baseline=records["subject"].map(baseline).astype(float), change=bds.numbers(bds.cells("CHG", records.index))
    )
    review.check(
        records,
        rules.change_agrees(
            bds.name, value, _rounding(*(records[c].to_numpy() for c in ("value", "baseline", "change")))
        ),
    )


def _rounding(value: Floats, baseline: Floats, change: Floats) -> float:
    """How far CHG can be off only because the columns were rounded when they were saved."""
    places = max(decimals(value), decimals(baseline))
    coarser = 0.5 * 10.0 ** -decimals(change) if decimals(change) < places else 0.0
    return coarser + (10.0**-places if places >= 3 else 0.0)
