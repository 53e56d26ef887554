"""These functions write `where`, find the rows that meet it, and report what it may remove by mistake."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rtbmi.schemas.bds import SUMMARY_DTYPES
from rtbmi.schemas.breaches import place
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, is_missing, names, texts
from rtbmi.sources.table import on_rows

Where = Mapping[str, Sequence[str]]
FLAG_KEYS = ("", "y", "n")  # what a flag holds, as match keys. Any other value names a series, such as a timepoint


def where_line(present: Where, changes: Where) -> str:
    """Return a whole line of a study file, so that no condition is lost when it replaces the one that is there."""
    changed = {column.upper() for column in changes}
    unchanged = {column: values for column, values in present.items() if column.upper() not in changed}
    conditions = []
    for column, values in {**unchanged, **changes}.items():
        is_bare_key = re.fullmatch(r"[A-Za-z0-9_-]+", column)
        key = column if is_bare_key else toml_value(column)
        value = values[0] if len(values) == 1 else list(values)
        conditions.append(f"{key} = {toml_value(value)}")
    return f"where = {{ {', '.join(conditions)} }}"


def toml_value(value: object) -> str:
    """Return text or a list as TOML. JSON's are TOML's too, and hold no line break that could end a comment."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # which JSON allows, and TOML does not


def evaluate_where(validation: Validation, rows: pd.Index) -> pd.DataFrame:
    """Tell whether each row meets each condition, in a frame with a column for each condition."""
    bds, meets_where = validation.bds, {}
    for column, wanted in validation.selection.where.items():
        cells = texts(bds.cells(column, rows))
        there = sorted(cells.unique(), key=natural_key)
        wanted_keys = {match_key(value) for value in wanted}
        accepted = {text for text in there if match_key(text) in wanted_keys}
        if "" in wanted_keys:
            accepted.update(filter(is_missing, there))
        if not accepted:
            validation.not_found(bds, column, "row with the value", wanted[0] if wanted else "", there, "where")
            raise InputError(validation.findings)

        keys_there = {match_key(text) for text in there}
        absent = [value for value in wanted if value and match_key(value) not in keys_there]
        if absent:
            validation.warn(bds, f"column {column}", f"No row has {quoted(absent)}.", f"There are {quoted(there)}.")
        meets_where[column] = cells.isin(accepted)
    return pd.DataFrame(meets_where, rows, dtype=bool)


def check_not_a_subgroup(validation: Validation, meets_where: pd.DataFrame, imputed: pd.Index) -> None:
    """Report subjects whom `where` leaves with no row. They stay in, wholly imputed, which is no subgroup."""
    if len(imputed):
        meets_where = meets_where.drop(imputed)
    subject = on_rows(validation.bds_ids, meets_where.index)
    for column in meets_where.columns:
        meets = meets_where[column]
        keeps_a_row = meets.groupby(subject).any()
        if keeps_a_row.all():
            continue
        keeps_every_row = meets.groupby(subject).all()
        takes_whole_subjects = keeps_a_row.equals(keeps_every_row) and subject.duplicated().any()
        removed_cells = names(validation.bds.cells(column, meets.index))[~meets]
        is_a_flag = (removed_cells == "").any() or column.upper().endswith("FL")

        emptied = keeps_a_row.index[~keeps_a_row]
        problem = f"`where` leaves no row for {len(emptied)} subjects, such as {quoted(emptied[:3])}."
        remedy = (
            "It selects rows, so those subjects stay in, with every value missing. To select subjects, use "
            "`population` instead, which takes the same conditions."
        )
        report = validation.error if takes_whole_subjects and not is_a_flag else validation.warn
        report(validation.bds, f"column {column}", problem, remedy)


def report_lost_values(
    validation: Validation, meets_where: pd.DataFrame, is_chosen: pd.Series, values: pd.DataFrame, imputed: pd.Index
) -> None:
    """Say where `where` leaves a subject none of the `values` at a visit. The `imputed` rows are no loss."""
    observed = values.drop(imputed, errors="ignore") if len(imputed) else values
    is_chosen = on_rows(is_chosen, observed.index)
    slot_keeps_a_value = np.isin(observed["slot"], observed["slot"][is_chosen], kind="table")
    lost = observed[~slot_keeps_a_value]
    if lost.empty:
        return
    lost_meets = meets_where.loc[lost.index]
    unmet_columns = [column for column in lost_meets.columns if not lost_meets[column].all()]
    unmet_by_first = next(column for column in unmet_columns if not lost_meets[column].iloc[0])

    visits, at, first = validation.selection.visits, place(lost[:1]), lost.iloc[0]
    counts = np.bincount(lost.drop_duplicates("slot")["k"])
    by_visit = ", ".join(f'{counts[k]} at "{visits[k]}"' for k in np.flatnonzero(counts))
    cell = texts(validation.bds.cells(unmet_by_first, lost.index[:1])).iloc[0]
    problem = (
        "`where` removes a subject's only value at a visit, which then counts as missing. Here it is "
        f'{first["value"]:g} at "{visits[first["k"]]}", where {unmet_by_first} is "{cell}". '
        f"Such visits: {counts.sum()} ({by_visit}). Subjects affected: {lost['subject'].nunique()}."
    )

    def chooses_a_series(column: str) -> bool:
        """Tell whether the column chooses among series, such as timepoints, that most visits have several of."""
        cells = names(validation.bds.cells(column, observed.index))
        names_a_series = each_distinct(cells, lambda cell: match_key(cell) not in FLAG_KEYS, bool)
        series_in_slot = cells.where(names_a_series).groupby(observed["slot"]).nunique()
        return bool((series_in_slot > 1).mean() > 0.5)

    if all(column.upper() != "DTYPE" and chooses_a_series(column) for column in unmet_columns):
        validation.note(validation.bds, at, problem)
        return
    if unmet_by_first.upper() == "DTYPE" and observed["dtype"][is_chosen].isin(SUMMARY_DTYPES).all():
        remedy = (
            "Remove DTYPE from `where`: a summary row is then used where there is one, and the single row elsewhere."
        )
    else:
        remedy = f"If the analysis plan uses those values, correct {' and '.join(unmet_columns)} on their rows."
    validation.warn(validation.bds, at, problem, remedy)
