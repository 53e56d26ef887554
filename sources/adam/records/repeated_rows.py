"""Several rows for one subject and visit: the summary row that stands for them, or the `where` that chooses one."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.visit_values import Where, differences, where_line
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import decimals, names
from rtbmi.sources.table import Table

ANALYSIS_FLAG = re.compile(r"ANL\d*FL")
SERIES = ("ATPT", "BASETYPE")  # each of whose values is an outcome of its own
# To choose by these would choose subjects, or choose by the outcome.
NOT_A_KEY = re.compile(r"SITE|CENT(ER|RE)|STUDY_?ID|SUBJ|CHG|CHANGE|^AVAL|^BASE$|^CRIT|NRIND")
IF_IMPUTATIONS = "If the rows are multiple imputations, choose none: give the data as they were before imputation."
SLOTS_SEARCHED = 20  # for the columns in which their rows differ


def one_row_for_each_visit(review: Review, records: pd.DataFrame) -> pd.DataFrame:
    """The records less those that a summary row stands for. Any other repeat is an error."""
    if not records["slot"].duplicated().any():
        return records
    bds, summarised = review.bds, _summarised(review.bds, records)
    kept = review.keep(records, ~summarised, "Repeated measurements that have a summary row")
    if kept["slot"].duplicated().any():
        remedy = _remedy(review, records, kept)
        review.check(
            kept, rules.one_row_per_visit(bds.name, review.columns.visit, lambda at: _apart(review, at), remedy)
        )
        return kept
    used = kept[kept["slot"].isin(records["slot"][summarised])]
    problem = (
        f'Where a subject has several rows for a visit, the one with DTYPE "{used["dtype"].iloc[0]}" is used; '
        f"elsewhere, the single row. Summary rows used in this way: {len(used)}."
    )
    review.note(bds, "column DTYPE", problem)
    return kept


def without_summarised(bds: Table, records: pd.DataFrame) -> pd.DataFrame:
    return records[~_summarised(bds, records)]


def _summarised(bds: Table, records: pd.DataFrame) -> pd.Series:
    """Which records are measurements that, beyond doubt, one summary row stands for."""
    repeats = records[records["slot"].duplicated(keep=False)]
    is_summary = repeats["dtype"].isin(rules.SUMMARY_DTYPES)
    if repeats["dtype"][is_summary].nunique() != 1:  # with AVERAGE and MAXIMUM, the plan must choose
        return pd.Series(False, records.index)
    summaries = repeats[is_summary].drop_duplicates("slot", keep=False)
    measured = repeats[~is_summary & repeats["slot"].isin(summaries["slot"])]
    slot = measured["slot"]

    def on_its_summary(cells: pd.Series) -> pd.Series:
        return slot.map(cells.loc[summaries.index].set_axis(pd.Index(summaries["slot"])))

    summary, by_slot = on_its_summary(repeats["value"]), measured["value"].groupby(slot)
    rounding = 0.51 * 10.0 ** -decimals(summaries["value"].to_numpy())
    doubt = (summary < by_slot.transform("min") - rounding) | (summary > by_slot.transform("max") + rounding)
    doubt |= measured["dtype"] != ""
    for column in bds.frame.columns:
        if column in SERIES:  # the summary is of one timepoint, and this row is of another
            cells = names(bds.cells(column, repeats.index))
            own, theirs = cells.loc[measured.index], on_its_summary(cells)
            doubt |= (own != theirs) & (theirs != "") & (own == theirs).groupby(slot).transform("any")
        elif column == "ANL01FL":  # the data choose this row, and not the summary
            cells = names(bds.cells(column, repeats.index)).str.upper()
            doubt |= (cells.loc[measured.index] == "Y") & (on_its_summary(cells) != "Y")
    return pd.Series(records.index.isin(measured.index[~slot.isin(slot[doubt])]), records.index)


def is_adam_key(column: str) -> bool:
    """Whether ADaM says what the column tells apart. Any other may number imputations that the values do not show."""
    return column in (*SERIES, "DTYPE") or bool(ANALYSIS_FLAG.fullmatch(column))


def _apart(review: Review, rows: pd.Index) -> dict[str, list[str]]:
    """The columns that tell rows apart, those most likely to be the key first."""
    found, value = differences(review.bds, rows), review.columns.value.upper()
    order = sorted(found, key=lambda name: (name not in SERIES, not name.startswith(("ANL", "DTYPE")), name == value))
    return {name: found[name] for name in order}


def _keys(review: Review, records: pd.DataFrame) -> list[str]:
    """The columns in which the rows of some subject and visit differ."""
    slots = records["slot"][records["slot"].duplicated()].unique()
    spread_out = slots[np.unique(np.linspace(0, len(slots) - 1, SLOTS_SEARCHED).astype(int))] if len(slots) else []
    some = records[records["slot"].isin(spread_out)]
    found = {name for _, rows in some.groupby("slot") for name in differences(review.bds, rows.index[:100])}
    return [name for name in _apart(review, some.index) if name in found]


def _choices(column: str, cells: pd.Series, slot: pd.Series) -> list[tuple[str, ...]]:
    """The values that a condition on this column could ask for."""
    if ANALYSIS_FLAG.fullmatch(column):
        return [(value,) for value in cells.unique() if value.upper() == "Y"]
    if column == "DTYPE":  # never the summary rows alone, since a single measurement has none
        return [("", value) for value in sorted(cells.unique()) if value.upper() in rules.SUMMARY_DTYPES]
    # What leaves a row for every subject and visit must leave one for the first.
    return [(value,) for value in sorted(cells[slot == slot.iloc[0]].unique(), key=natural_key)]


def choose_rows(review: Review, records: pd.DataFrame) -> Where | None:
    """Conditions that leave exactly one row for each subject and visit of `records`, if there are any."""
    bds, slots = review.bds, records["slot"].nunique()
    unusable = (review.columns.value.upper(), review.columns.baseline.upper())
    where, met, left = {}, pd.DataFrame(index=records.index), records

    def surplus(rows: pd.DataFrame) -> int:
        return len(without_summarised(bds, rows)) - slots

    for column in _keys(review, records):
        if column in unusable or NOT_A_KEY.search(column) or not surplus(left):
            continue
        cells = names(bds.cells(column, records.index))
        remaining = cells.loc[left.index]
        tried = {values: left[remaining.isin(values)] for values in _choices(column, remaining, left["slot"])}
        whole = {values: surplus(rows) for values, rows in tried.items() if rows["slot"].nunique() == slots}
        if whole and min(whole.values()) < surplus(left):
            where[column] = min(whole, key=whole.__getitem__)
            met[column], left = cells.isin(where[column]), tried[where[column]]
    if surplus(left):
        return None
    # Raises InputError if the conditions would pick one imputation.
    check_not_imputed(replace(review, findings=[]), met, records)
    return where


def _remedy(review: Review, records: pd.DataFrame, kept: pd.DataFrame) -> str:
    keys = _keys(review, kept)
    if arm_column(review.columns, review.bds).upper() in keys:
        return (
            "They may be two subjects, or two periods. Set columns.subject to a column that tells subjects apart, "
            "or leave one period in the data."
        )
    if where := choose_rows(review, records):
        line = where_line(review.selection.where, where)
        caveat = "" if all(map(is_adam_key, where)) else f" {IF_IMPUTATIONS}"
        tried = f"This leaves one for every subject and visit: {line}."
        return f"Choose the rows that the analysis plan names. {tried}{caveat}"
    series = "".join(f"If the plan analyses one {column}, name it in `where`. " for column in SERIES if column in keys)
    if "ANL01FL" in keys:
        series += "If the plan leaves out every row that lacks ANL01FL, even a visit's only one, name that in `where`. "
    kinds = sorted(rules.SUMMARY_DTYPES.intersection(kept["dtype"][kept["slot"].duplicated(keep=False)]))
    unclear = f"It is not clear that the {quoted(kinds)} row stands for the others. " if kinds else ""
    return (
        f"{unclear}No `where` leaves one row for every subject and visit that has a value. {series}"
        f"{IF_IMPUTATIONS} Otherwise replace them with the one value that the plan defines, such as their mean."
    )
