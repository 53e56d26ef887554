"""`check_not_imputed` refuses data that were imputed before they reached rtbmi.

Such data would be analysed as if they were observed, and would leave no missing value to impute.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags
from rtbmi.schemas.bds import BDS, LIMIT_DTYPES, OBSERVED_DTYPES, SUMMARY_DTYPES
from rtbmi.schemas.breaches import unknown_dtype
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.records.visit_values import (
    differing_columns,
    dropped_dtypes,
    has_repeats,
    kept_dtypes,
    repeated,
)
from rtbmi.sources.adam.records.where import where_line
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table, rows_marked

# --- These find imputations, by a column that numbers or flags them, or by the values of repeated rows.

# SAS, mice, SPSS, Stata and others give such names, less punctuation, to the imputation's number or to a flag.
MARKER = re.compile(
    r"(IS|WAS|MI)?IMPUT(E|ED|ATION)?(N|NO|NR|NUM|NUMBER|ID|INDEX|FL|FLAG|TYPE|METHOD)?"
    r"|IMP(NUM|NUMBER|FL|FLAG)|MI(M|NUM|FL)|MJ"
)
_MAYBE_MARKER = re.compile(r"IMP(N|NO|NR|ID)?")  # IMP is also the investigational medicinal product
_NOT_MARKED = ("", "0.0", "n", "no", "false", "none", "observed", "original")

# Stacked imputations show in two ways: observed values are copied exactly, and the others are drawn afresh.
_FEWEST_COPIED = 0.4  # share of the values; repeated measurements agree so often only on a coarse scale
_MOST = 0.8  # the share at which a sign is taken to hold
_SUBJECTS_EXAMINED = 2000  # enough to show them


@dataclass(frozen=True)
class Imputations:
    column: str  # that numbers or flags them; empty if only the repeated rows show them
    copies: int  # of the data, or of its missing values
    rows: pd.Index  # known to hold imputed values
    observed: tuple[str, ...] = ()  # the column's values on the rows that are the observed data, if there are such


def find_imputations(
    validation: Validation, meets_where: pd.DataFrame, values: pd.DataFrame, chosen: pd.DataFrame
) -> list[Imputations]:
    """Return the imputations that a column's name or the values show. Stacked copies come first.

    `values` are the records with a value, and `chosen` are those that `where` and DTYPE leave.
    """
    bds, visit_count = validation.bds, len(validation.selection.visits)
    markers = [column for column in bds.frame.columns if _is_marker(validation, column, values)]
    if not (markers or has_repeats(values)):
        return []

    # A column of any name may number imputations, if `where` chooses by it or repeated rows differ in it.
    suspects = [column.upper() for column in meets_where.columns] if has_repeats(values) else []
    repeats = repeated(chosen)["slot"]
    if len(repeats):
        rows_of_first = repeats.index[repeats == repeats.iloc[0]]
        suspects += differing_columns(bds, rows_of_first[:100])
    suspects = [column for column in suspects if column not in (validation.columns.value.upper(), "DTYPE")]

    def copies_by(column: str, records: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        """Return the records that the conditions on other columns leave, and a label for the copy that each is in."""
        other_columns = [name for name in meets_where.columns if name.upper() != column]
        left = records[meets_where[other_columns].loc[records.index].all(axis=1)]
        if column:
            return left, names(bds.cells(column, left.index))
        return left, left.groupby("slot").cumcount().astype(str)

    def looks_stacked(column: str, records: pd.DataFrame) -> bool:
        examined = records[records["slot"] < _SUBJECTS_EXAMINED * visit_count]
        left, label = copies_by(column, examined)
        complete = _no_endpoint_is_missing(validation, meets_where.index, values)
        return _look_imputed(left, label, visit_count, complete)

    found = []
    for column in dict.fromkeys([*markers, *suspects]):
        if column in markers or looks_stacked(column, values):
            found += _imputations(column, *copies_by(column, values))
    has_stacked = any(imputations.copies > 1 for imputations in found)
    if len(repeats) and not has_stacked and looks_stacked("", chosen):
        # Even if one copy is the observed data, no column's value can choose it.
        found += [replace(imputations, observed=()) for imputations in _imputations("", *copies_by("", chosen))]
    return sorted(found, key=lambda imputations: -imputations.copies)


def _no_endpoint_is_missing(validation: Validation, rows: pd.Index, values: pd.DataFrame) -> bool:
    """Tell whether every subject with one of `rows` has an endpoint among `values`."""
    is_endpoint = values["k"] == len(validation.selection.visits) - 1
    return values["subject"][is_endpoint].nunique() == validation.bds_ids.loc[rows].nunique()


def _is_marked(label: pd.Series) -> pd.Series:
    """Tell which labels are an imputation's number, or say that the row is imputed."""
    return each_distinct(label, lambda text: match_key(text) not in _NOT_MARKED, bool)


def _is_marker(validation: Validation, column: str, values: pd.DataFrame) -> bool:
    name, outcome = bare_name(column), bare_name(validation.columns.value)
    if MARKER.fullmatch(name) or column == ".IMP":
        return True
    flags_the_outcome = name.startswith(outcome) and MARKER.fullmatch(name.removeprefix(outcome))
    if not (flags_the_outcome or _MAYBE_MARKER.fullmatch(name)):
        return False
    label = names(validation.bds.cells(column, values.index))
    if flags_the_outcome:
        return label.nunique() <= 2  # with more, it is another version of the outcome
    is_a_number = label.str.fullmatch(r"\d*").all()
    differs_within_visit = (label.groupby(values["slot"]).nunique() > 1).any()
    return bool(is_a_number and (differs_within_visit or label.nunique() == 1))


def _summarise_slots(values: pd.DataFrame, label: pd.Series) -> pd.DataFrame:
    """Return for each subject and visit its `copies`, their `low` and `high` values, and whether they `varied`."""
    in_copy = values["value"].groupby([values["slot"], label]).max()
    by_slot = in_copy.groupby(level=0)
    low, high = by_slot.min(), by_slot.max()
    return pd.DataFrame({"copies": by_slot.size(), "low": low, "high": high, "varied": high > low})


def _original_label(values: pd.DataFrame, label: pd.Series, slots: pd.DataFrame) -> str | None:
    """Return the label of any copy that is the observed data. It lacks just the values that vary among the others."""
    in_varied_slots = label[values["slot"].isin(slots.index[slots["varied"]])]
    never_varied = set(label.unique()) - set(in_varied_slots.unique())
    if len(never_varied) != 1:
        return None
    original: str = never_varied.pop()
    its_slots = values["slot"][label == original].unique()
    lacked = slots.drop(its_slots)
    return original if len(lacked) and lacked["varied"].mean() >= _MOST else None


def _imputations(column: str, values: pd.DataFrame, label: pd.Series) -> list[Imputations]:
    """Return what a column that numbers or flags imputations says of these records, or nothing if it marks none."""
    marked = _is_marked(label)
    if not marked.any():
        return []
    slots = _summarise_slots(values, label)
    is_stacked = slots["copies"].max() > 1
    if is_stacked and slots["varied"].any():
        original = _original_label(values, label, slots)
        if original is None:
            is_varied = values["slot"].isin(slots.index[slots["varied"]])
            return [Imputations(column, label.nunique(), values.index[is_varied])]
        return [Imputations(column, label.nunique() - 1, label.index[label != original], (original,))]

    copies = label[marked].nunique() if is_stacked else 1
    # A mark that is on every row does not say which were imputed.
    rows = label.index[:0] if marked.all() else label.index[marked]
    observed = sorted(label[~marked].unique())
    return [Imputations(column, copies, rows, tuple(observed))]


def _look_imputed(values: pd.DataFrame, label: pd.Series, visit_count: int, complete: bool) -> bool:
    """Tell whether the copies that `label` tells apart are imputations, and not timepoints, readers or repeats."""
    if values.empty:
        return False
    most_rows_in_a_slot = values["slot"].value_counts().max()
    if label.nunique() > most_rows_in_a_slot + 1:
        return False
    slots = _summarise_slots(values, label)
    varied, steady = slots[slots["varied"]], slots[~slots["varied"]]
    if len(varied) < 2 or steady.empty or values["dtype"].isin(SUMMARY_DTYPES).any():
        return False
    copies = varied["copies"].median()
    equally_many = (varied["copies"] == copies).mean() >= _MOST
    marks = pd.Series(label[_is_marked(label)].unique())
    numbered = marks.str.contains(r"\d").all()
    if not equally_many or not (numbered or copies > 2):
        return False

    many_copies = copies >= 5
    filled_in = complete or many_copies
    # As after a dropout, a subject whose copies vary at one visit mostly has them vary at the next too.
    before_endpoint = varied.index[varied.index % visit_count < visit_count - 1]
    like_dropout = len(before_endpoint) >= 3 and (before_endpoint + 1).isin(varied.index).mean() >= _MOST

    # The commonest value is left out, since a floor such as 0 agrees with itself in any data.
    informative = steady[steady["low"] != steady["low"].mode().iloc[0]]
    copied_exactly = (informative["copies"] > 1).sum()
    if copied_exactly >= _FEWEST_COPIED * (len(informative) + len(varied)):
        # Imputations typically differ by over two steps of the scale. Two readers are mostly closer.
        steps = np.diff(np.unique(steady["low"]))
        typical_range = (varied["high"] - varied["low"]).median()
        far_apart = len(steps) > 0 and typical_range > 2.01 * steps.min()
        return bool(sum([far_apart, like_dropout, filled_in]) >= 2)
    has_original = _original_label(values, label, slots) is not None
    return bool(has_original and filled_in and (like_dropout or many_copies))


# --- These refuse imputed data, warn of them, or set aside the rows that DTYPE marks.

FROM_BEFORE = "Give the data as they were before imputation, with missing values left empty"


def check_not_imputed(
    validation: Validation, meets_where: pd.DataFrame, is_chosen: Flags, values: pd.DataFrame
) -> pd.Index:
    """Refuse to take imputed values for observed ones, and return the imputed rows that are rightly left out.

    `values` are the records with a value, and `is_chosen` marks those that meet the conditions of `where`.
    """
    selection = validation.selection
    is_dropped = values["dtype"].isin(dropped_dtypes(selection)).to_numpy()
    chosen = rows_marked(values, is_chosen & ~is_dropped)
    if count := (values["dtype"].to_numpy() == "MI").sum():
        problem = f'{count} values are already imputed (DTYPE "MI")'
        if count == len(values):
            raise _error(validation, "DTYPE", f"All {problem}.", f"{FROM_BEFORE}.")
        if (chosen["dtype"] == "MI").any():
            remedy = 'Remove "MI" from keep_dtypes.'
            raise _error(validation, "DTYPE", f"{problem}, but would count as observed.", remedy)
        validation.note(validation.bds, "column DTYPE", f"{problem}. They are set aside, and count as missing.")

    found = find_imputations(validation, meets_where, values, chosen)
    has_observed_dtype = values["dtype"].isin(OBSERVED_DTYPES | kept_dtypes(selection)).to_numpy()
    imputed = values.index[is_dropped | (~is_chosen & ~has_observed_dtype)]
    for imputations in found:
        imputed = imputed.union(imputations.rows, sort=False)
        if imputations.observed:  # also in the copies that other conditions leave out
            label = names(validation.bds.cells(imputations.column, values.index))
            imputed = imputed.union(values.index[~label.isin(imputations.observed)], sort=False)

    for imputations in found:
        complete = _no_endpoint_is_missing(validation, meets_where.index, chosen)
        _report(validation, imputations, chosen, complete, knows_rows=not imputed.empty)
    return imputed


def _error(validation: Validation, column: str, problem: str, remedy: str) -> InputError:
    """Return an error with this one finding, since the others about such data would advise keeping one copy."""
    place = f"column {column or validation.columns.value}"
    return InputError([Finding(validation.bds.name, place, problem, remedy)])


def _report(
    validation: Validation, imputations: Imputations, chosen: pd.DataFrame, complete: bool, knows_rows: bool
) -> None:
    """Refuse or warn of imputed values among the `chosen` records. `knows_rows` is whether any row is known as imputed.

    Unless the endpoints are `complete`, a mark may be for something else, such as a prorated total, so it only warns.
    """
    bds, where, column = validation.bds, validation.selection.where, imputations.column
    remedy = f"{FROM_BEFORE}."
    if imputations.observed:
        remedy = f"To analyse the observed data, set {where_line(where, {column: imputations.observed})}."
    elif column in map(str.upper, where):
        remedy = f"{FROM_BEFORE}, and remove {column} from `where`."
    rows = chosen.index[chosen.index.isin(imputations.rows)]  # they are imputed, and would be analysed
    would_count = "Its imputed values would count as observed."

    if imputations.copies > 1 and _has_several_copies(bds, chosen, column):
        shown_by = f"{column} tells apart" if column else "the rows for each subject and visit are"
        problem = (
            f"The data are already imputed: {shown_by} {imputations.copies} imputations. "
            "In any one of them, imputed values would count as observed."
        )
        raise _error(validation, column, problem, remedy)
    if imputations.copies > 1 and len(rows):
        problem = "The data are already imputed, and `where` picks one imputation."
        raise _error(validation, column, f"{problem} {would_count}", remedy)
    if len(rows):
        marks = quoted(sorted(names(bds.cells(column, rows)).unique()), 4)
        problem = f"{len(rows)} rows are marked as already imputed ({column} is {marks}), but count as observed."
        if complete:
            raise _error(validation, column, problem, f"{remedy} If {column} means something else, rename it.")
        validation.warn(bds, f"column {column}", problem, remedy)
    elif not knows_rows and _is_marked(names(bds.cells(column, chosen.index))).any():
        remedy += " If no value was imputed, remove the column."
        if complete:
            shown = f"{column} shows one completed imputation, and no endpoint is missing."
            raise _error(validation, column, f"The data are already imputed: {shown} {would_count}", remedy)
        problem = f"{column} shows that the data may be partly imputed. Every value counts as observed."
        validation.warn(bds, f"column {column}", problem, remedy)


def _has_several_copies(bds: Table, chosen: pd.DataFrame, column: str) -> bool:
    repeats = repeated(chosen)
    if not column:
        return not repeats.empty
    copies_in_slot = names(bds.cells(column, repeats.index)).groupby(repeats["slot"]).nunique()
    return bool((copies_in_slot > 1).any())


def without_imputed_dtypes(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """Return the records less those whose DTYPE says that they are imputed, and check that each DTYPE is known."""
    bds, selection = validation.bds, validation.selection
    if not bds.has("DTYPE"):
        return records
    listed = {dtype.upper() for dtype in (*selection.keep_dtypes, *selection.drop_dtypes)}
    unlisted = records[~records["dtype"].isin(listed)] if listed else records
    wording = unknown_dtype(selection.keep_dtypes, selection.drop_dtypes)
    validation.check(bds, "DTYPE", unlisted.assign(value=unlisted["dtype"]), BDS.columns["DTYPE"], wording)
    kept, dropped = kept_dtypes(selection), dropped_dtypes(selection)
    for dtype in sorted(records["dtype"].unique()):
        has_it = records["dtype"] == dtype
        rows = f'{has_it.sum()} rows with DTYPE "{dtype}"'
        if dtype in dropped or dtype not in OBSERVED_DTYPES | kept:
            records = validation.keep(records, ~has_it, f"Imputed in the data (DTYPE {dtype})")
        elif dtype in LIMIT_DTYPES:
            problem = f"{rows} were measured beyond a limit of the test. They are observed, at the value that is given."
            validation.note(bds, "column DTYPE", problem)
        elif dtype not in OBSERVED_DTYPES:
            validation.note(bds, "column DTYPE", f"{rows} are treated as observed, as keep_dtypes asks.")
    return records
