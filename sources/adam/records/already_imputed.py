"""`check_not_imputed` refuses data that were imputed before they reached rtbmi.

Such data would be analysed as if they were observed, and would leave no missing value to impute.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rtbmi.schemas.bds import OBSERVED_DTYPES, SUMMARY_DTYPES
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

# --- These find imputations, by a column that numbers or flags them, or by the values of repeated rows.

# SAS, mice, SPSS, Stata and others give such names, less punctuation, to the imputation's number or to a flag.
_MARKER = re.compile(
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

    # A column of any name may number imputations, if `where` chooses by it or repeated rows differ in it.
    suspects = [column.upper() for column in meets_where.columns] if has_repeats(values) else []
    repeats = chosen["slot"][chosen["slot"].duplicated(keep=False)]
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
    if _MARKER.fullmatch(name) or column == ".IMP":
        return True
    flags_the_outcome = name.startswith(outcome) and _MARKER.fullmatch(name.removeprefix(outcome))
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


def _in_varied_slot(values: pd.DataFrame, slots: pd.DataFrame) -> pd.Series:
    return values["slot"].isin(slots.index[slots["varied"]])


def _original_label(values: pd.DataFrame, label: pd.Series, slots: pd.DataFrame) -> str | None:
    """Return the label of any copy that is the observed data. It lacks just the values that vary among the others."""
    in_varied_slots = label[_in_varied_slot(values, slots)]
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
            return [Imputations(column, label.nunique(), values.index[_in_varied_slot(values, slots)])]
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
    like_dropout = _vary_like_dropout(varied, visit_count)
    if _are_copied_exactly(steady, varied):
        signs = [_vary_by_over_two_steps(steady, varied), like_dropout, filled_in]
        return bool(sum(signs) >= 2)
    has_original = _original_label(values, label, slots) is not None
    return bool(has_original and filled_in and (like_dropout or many_copies))


def _are_copied_exactly(steady: pd.DataFrame, varied: pd.DataFrame) -> bool:
    # The commonest value is left out, since a floor such as 0 agrees with itself in any data.
    commonest = steady["low"].mode().iloc[0]
    informative = steady[steady["low"] != commonest]
    copied = (informative["copies"] > 1).sum()
    return bool(copied >= _FEWEST_COPIED * (len(informative) + len(varied)))


def _vary_by_over_two_steps(steady: pd.DataFrame, varied: pd.DataFrame) -> bool:
    """Tell whether copies typically differ by over two steps of the scale. Two readers are mostly closer."""
    steps = np.diff(np.unique(steady["low"]))
    typical_range = (varied["high"] - varied["low"]).median()
    return bool(len(steps) > 0 and typical_range > 2.01 * steps.min())


def _vary_like_dropout(varied: pd.DataFrame, visit_count: int) -> bool:
    """Tell whether a subject whose copies vary at one visit mostly has them vary at the next too."""
    k = varied.index % visit_count
    before_endpoint = varied.index[k < visit_count - 1]
    next_varies = (before_endpoint + 1).isin(varied.index)
    return bool(len(before_endpoint) >= 3 and next_varies.mean() >= _MOST)


# --- These refuse imputed data, or warn of them.

FROM_BEFORE = "Give the data as they were before imputation, with missing values left empty"


def check_not_imputed(
    validation: Validation, meets_where: pd.DataFrame, is_chosen: pd.Series, values: pd.DataFrame
) -> pd.Index:
    """Refuse to take imputed values for observed ones, and return the imputed rows that are rightly left out.

    `values` are the records with a value, whether or not they meet the conditions of `where`.
    """
    selection = validation.selection
    is_chosen = is_chosen.loc[values.index]
    is_dropped = values["dtype"].isin(dropped_dtypes(selection))
    is_used = is_chosen & ~is_dropped
    chosen = values if is_used.all() else values[is_used]
    _check_dtype_mi(validation, values, chosen)
    found = find_imputations(validation, meets_where, values, chosen)

    has_observed_dtype = values["dtype"].isin(OBSERVED_DTYPES | kept_dtypes(selection))
    imputed = values.index[is_dropped | (~is_chosen & ~has_observed_dtype)]
    for imputations in found:
        imputed = imputed.union(imputations.rows, sort=False)
        if imputations.observed:  # also in the copies that other conditions leave out
            label = names(validation.bds.cells(imputations.column, values.index))
            imputed = imputed.union(values.index[~label.isin(imputations.observed)], sort=False)

    for imputations in found:
        if imputations.copies > 1 and _has_several_copies(validation, chosen, imputations.column):
            raise _stacked_error(validation, imputations)
        imputed_but_chosen = chosen.index[chosen.index.isin(imputations.rows)]
        complete = _no_endpoint_is_missing(validation, meets_where.index, chosen)
        if len(imputed_but_chosen):
            _report_imputed_rows(validation, imputations, imputed_but_chosen, complete)
        elif imputed.empty:
            _report_unknown_rows(validation, imputations, chosen, complete)
    return imputed


def _check_dtype_mi(validation: Validation, values: pd.DataFrame, chosen: pd.DataFrame) -> None:
    count = (values["dtype"] == "MI").sum()
    if not count:
        return
    problem = f'{count} values are already imputed (DTYPE "MI")'
    if count == len(values):
        raise _error(validation, "DTYPE", f"All {problem}.", f"{FROM_BEFORE}.")
    if (chosen["dtype"] == "MI").any():
        raise _error(validation, "DTYPE", f"{problem}, but would count as observed.", 'Remove "MI" from keep_dtypes.')
    validation.note(validation.bds, "column DTYPE", f"{problem}. They are set aside, and imputed anew.")


def _has_several_copies(validation: Validation, chosen: pd.DataFrame, column: str) -> bool:
    repeats = repeated(chosen)
    if not column:
        return not repeats.empty
    label = names(validation.bds.cells(column, repeats.index))
    copies_in_slot = label.groupby(repeats["slot"]).nunique()
    return bool((copies_in_slot > 1).any())


def _error(validation: Validation, column: str, problem: str, remedy: str) -> InputError:
    """Return an error with this one finding, since the others about such data would advise keeping one copy."""
    place = f"column {column or validation.columns.value}"
    return InputError([Finding(validation.bds.name, place, problem, remedy)])


def _remedy(validation: Validation, imputations: Imputations) -> str:
    where, column = validation.selection.where, imputations.column
    if imputations.observed:
        return f"To analyse the observed data, set {where_line(where, {column: imputations.observed})}."
    if column in map(str.upper, where):
        return f"{FROM_BEFORE}, and remove {column} from `where`."
    return f"{FROM_BEFORE}."


def _stacked_error(validation: Validation, imputations: Imputations) -> InputError:
    column = imputations.column
    shown_by = f"{column} tells apart" if column else "the rows for each subject and visit are"
    problem = (
        f"The data are already imputed: {shown_by} {imputations.copies} imputations. "
        "In any one of them, imputed values would count as observed."
    )
    return _error(validation, column, problem, _remedy(validation, imputations))


def _report_imputed_rows(validation: Validation, imputations: Imputations, rows: pd.Index, complete: bool) -> None:
    """Refuse or warn of `rows` that are known to be imputed, and would be analysed."""
    column, remedy = imputations.column, _remedy(validation, imputations)
    if imputations.copies > 1:
        problem = "The data are already imputed, and `where` picks one imputation."
        raise _error(validation, column, f"{problem} Its imputed values would count as observed.", remedy)

    marks = sorted(names(validation.bds.cells(column, rows)).unique())
    problem = f"{len(rows)} rows are marked as already imputed ({column} is {quoted(marks, 4)}), but count as observed."
    # Where endpoints are still missing, the flag may be for something else, such as a prorated total.
    if complete:
        raise _error(validation, column, problem, f"{remedy} If {column} means something else, rename it.")
    validation.warn(validation.bds, f"column {column}", problem, remedy)


def _report_unknown_rows(
    validation: Validation, imputations: Imputations, chosen: pd.DataFrame, complete: bool
) -> None:
    """Refuse or warn of data in which every row has an imputation's number, but nothing marks the imputed values."""
    column = imputations.column
    label = names(validation.bds.cells(column, chosen.index))
    if not _is_marked(label).any():
        return
    remedy = f"{_remedy(validation, imputations)} If no value was imputed, remove the column."
    if complete:
        problem = f"The data are already imputed: {column} shows one completed imputation, and no endpoint is missing."
        raise _error(validation, column, f"{problem} Its imputed values would count as observed.", remedy)
    problem = f"{column} shows that the data may be partly imputed. Every value counts as observed."
    validation.warn(validation.bds, f"column {column}", problem, remedy)
