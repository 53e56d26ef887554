"""Several rows for one subject and visit: an error unless a summary row stands for them, with a `where` to mend it."""

import re
from functools import partial

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.adam_keys import ANALYSIS_FLAG, FIRST_ANALYSIS_FLAG, SERIES, is_adam_key, key_rank
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.columns import arm_column
from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.summary_rows import is_summarised, without_summarised
from rtbmi.sources.adam.records.visit_values import differing_columns, has_repeats, repeated
from rtbmi.sources.adam.records.where_line import Where, where_line
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

# To choose by these would choose subjects, or choose by the outcome.
NOT_A_KEY = re.compile(r"SITE|CENT(ER|RE)|STUDY_?ID|SUBJ|CHG|CHANGE|^AVAL|^BASE$|^CRIT|NRIND")
IF_IMPUTATIONS = "If the rows are multiple imputations, choose none: give the data as they were before imputation."
SLOTS_SEARCHED = 20  # for the columns in which their rows differ


def one_row_for_each_visit(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """The records less those that a summary row stands for. Any other repeat is an error."""
    if not has_repeats(records):
        return records
    bds = validation.bds
    summarised = is_summarised(bds, records)
    kept = validation.keep(records, ~summarised, "Repeated measurements that have a summary row")
    if has_repeats(kept):
        remedy = _remedy(validation, records, kept)
        tell_apart = partial(_differing_keys_first, validation)
        validation.check(kept, rules.one_row_per_visit(bds.name, validation.columns.visit, tell_apart, remedy))
        return kept
    summaries = kept[kept["slot"].isin(records["slot"][summarised])]
    problem = (
        f'Where a subject has several rows for a visit, the one with DTYPE "{summaries["dtype"].iloc[0]}" is used; '
        f"elsewhere, the single row. Summary rows used in this way: {len(summaries)}."
    )
    validation.note(bds, "column DTYPE", problem)
    return kept


def _remedy(validation: Validation, records: pd.DataFrame, kept: pd.DataFrame) -> str:
    """`kept` are the `records` that no summary row stands for."""
    keys = _possible_keys(validation, kept)
    if arm_column(validation.columns, validation.bds).upper() in keys:
        return (
            "They may be two subjects, or two periods. Set columns.subject to a column that tells subjects apart, "
            "or leave one period in the data."
        )

    sentences = []
    where = propose_where(validation, records)
    if where:
        line = where_line(validation.selection.where, where)
        sentences.append("Choose the rows that the analysis plan names.")
        sentences.append(f"This leaves one for every subject and visit: {line}.")
        if not all(is_adam_key(column) for column in where):
            sentences.append(IF_IMPUTATIONS)
        return " ".join(sentences)

    summary_dtypes = sorted(rules.SUMMARY_DTYPES.intersection(repeated(kept)["dtype"]))
    if summary_dtypes:
        sentences.append(f"It is not clear that the {quoted(summary_dtypes)} row stands for the others.")
    sentences.append("No `where` leaves one row for every subject and visit that has a value.")
    for column in SERIES:
        if column in keys:
            sentences.append(f"If the plan analyses one {column}, name it in `where`.")
    if FIRST_ANALYSIS_FLAG in keys:
        sentences.append(
            f"If the plan leaves out every row that lacks {FIRST_ANALYSIS_FLAG}, even a visit's only one, "
            "name that in `where`."
        )
    sentences.append(IF_IMPUTATIONS)
    sentences.append("Otherwise replace them with the one value that the plan defines, such as their mean.")
    return " ".join(sentences)


def propose_where(validation: Validation, records: pd.DataFrame) -> Where | None:
    """Conditions that leave exactly one row for each subject and visit of `records`, if there are any.

    Raises InputError if they would pick one imputation.
    """
    bds, columns = validation.bds, validation.columns
    slot_count = records["slot"].nunique()

    def surplus_of(rows: pd.DataFrame) -> int:
        return len(without_summarised(bds, rows)) - slot_count

    where = {}
    meets_where = pd.DataFrame(index=records.index)
    left, surplus = records, surplus_of(records)
    for column in _possible_keys(validation, records):
        if surplus == 0:
            break
        if column in (columns.value.upper(), columns.baseline.upper()) or NOT_A_KEY.search(column):
            continue
        cells = names(bds.cells(column, records.index))
        before, cells_before = left, cells.loc[left.index]
        # Of the conditions on this column that lose no subject's visit, the first that leaves fewest rows.
        for wanted in _possible_conditions(column, cells_before, before["slot"]):
            after = before[cells_before.isin(wanted)]
            if after["slot"].nunique() < slot_count:
                continue
            surplus_after = surplus_of(after)
            if surplus_after < surplus:
                where[column] = wanted
                left, surplus = after, surplus_after
        if column in where:
            meets_where[column] = cells.isin(where[column])
    if surplus:
        return None
    check_not_imputed(validation.with_empty_log(), meets_where, meets_where.all(axis=1), records)
    return where


def _possible_conditions(column: str, cells: pd.Series, slot: pd.Series) -> list[tuple[str, ...]]:
    """The values that a condition on this column could ask for."""
    if ANALYSIS_FLAG.fullmatch(column):
        return [(value,) for value in cells.unique() if value.upper() == "Y"]
    if column == "DTYPE":  # never the summary rows alone, since a single measurement has none
        return [("", value) for value in sorted(cells.unique()) if value.upper() in rules.SUMMARY_DTYPES]
    # What leaves a row for every subject and visit must leave one for the first.
    in_first_slot = cells[slot == slot.iloc[0]].unique()
    return [(value,) for value in sorted(in_first_slot, key=natural_key)]


def _possible_keys(validation: Validation, records: pd.DataFrame) -> list[str]:
    """The columns in which the rows of some subject and visit differ, the likeliest key first."""
    slots = records["slot"][records["slot"].duplicated()].unique()
    if len(slots) == 0:
        return []
    evenly_spaced = np.linspace(0, len(slots) - 1, SLOTS_SEARCHED).astype(int)
    sample = records[records["slot"].isin(slots[evenly_spaced])]
    within_a_slot: set[str] = set()
    for _, rows in sample.groupby("slot"):
        within_a_slot.update(differing_columns(validation.bds, rows.index[:100]))
    return [column for column in _differing_keys_first(validation, sample.index) if column in within_a_slot]


def _differing_keys_first(validation: Validation, rows: pd.Index) -> dict[str, list[str]]:
    """As `differing_columns`, with the likeliest key first and the value last."""
    differing = differing_columns(validation.bds, rows)
    value_column = validation.columns.value.upper()
    order = sorted(differing, key=lambda column: (key_rank(column), column == value_column))
    return {column: differing[column] for column in order}
