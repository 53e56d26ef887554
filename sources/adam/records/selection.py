"""Which BDS rows an analysis looks at: its parameter, and the conditions of `where`."""

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, is_missing, names, texts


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
        remedy = (
            "It selects rows, so those subjects stay in and are imputed. To select subjects, use `population` instead, "
            'with a column that is "Y" for those to analyse.'
        )
        (review.error if subgroup and subject.duplicated().any() else review.warn)(
            review.bds, f"column {column}", problem, remedy
        )


def report_lost_values(review: Review, met: pd.DataFrame, values: pd.DataFrame, imputed: pd.Index) -> None:
    """Say where `where` leaves a subject none of the `values` at a visit. The `imputed` rows are no loss."""
    observed = values.drop(imputed, errors="ignore") if len(imputed) else values
    chosen = met.all(axis=1).loc[observed.index]
    lost = observed[~np.isin(observed["slot"], observed["slot"][chosen], kind="table")]
    if lost.empty:
        return
    columns = [column for column in met.columns if not met[column].loc[lost.index].all()]
    counts, first = np.bincount(lost.drop_duplicates("slot")["k"]), lost.iloc[0]
    by_visit = ", ".join(f'{counts[k]} at "{review.selection.visits[k]}"' for k in np.flatnonzero(counts))
    failed = next(column for column in columns if not met[column].loc[lost.index[0]])
    cell = texts(review.bds.cells(failed, lost.index[:1])).iloc[0]
    problem = (
        f"`where` removes a subject's only value at a visit, which then counts as missing. Here it is "
        f'{first["value"]:g} at "{review.selection.visits[first["k"]]}", where {failed} is "{cell}". '
        f"Such visits: {counts.sum()} ({by_visit}). Subjects affected: {lost['subject'].nunique()}."
    )
    if all(_chooses_a_series(review, column, observed) for column in columns):
        review.note(review.bds, rules.place(lost[:1]), problem)
        return
    remedy = f"If the analysis plan uses those values, correct {' and '.join(columns)} on their rows."
    if failed.upper() == "DTYPE" and observed["dtype"][chosen].isin(rules.SUMMARY_DTYPES).all():
        remedy = (
            "Remove DTYPE from `where`: a summary row is then used where there is one, and the single row elsewhere."
        )
    review.warn(review.bds, rules.place(lost[:1]), problem, remedy)


def _chooses_a_series(review: Review, column: str, observed: pd.DataFrame) -> bool:
    """As among timepoints, which most visits have several of, and none of which stands in for another."""
    cells = names(review.bds.cells(column, observed.index))
    named = each_distinct(cells, lambda cell: match_key(cell) not in ("", "y", "n"), bool)
    return column.upper() != "DTYPE" and bool((cells.where(named).groupby(observed["slot"]).nunique() > 1).mean() > 0.5)
