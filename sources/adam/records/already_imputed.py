"""Data that were imputed before they came here. Analysed as if observed, they leave no value missing to impute."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.visit_values import differences, dropped_dtypes, where_line
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, names

# As SAS, mice, SPSS, Stata and others name the imputation's number, or a flag on imputed rows; less punctuation.
MARKER = re.compile(
    r"(IS|WAS|MI)?IMPUT(E|ED|ATION)?(N|NO|NR|NUM|NUMBER|ID|INDEX|FL|FLAG|TYPE|METHOD)?"
    r"|IMP(NUM|NUMBER|FL|FLAG)|MI(M|NUM|FL)|MJ"
)
MAYBE_MARKER = re.compile(r"IMP(N|NO|NR|ID)?")  # IMP is also the investigational medicinal product
NOT_MARKED = ("", "0.0", "n", "no", "false", "none", "observed", "original")

# The two marks of stacked imputations: observed values are copied exactly, and the others are drawn afresh.
FEWEST_COPIED = 0.4  # share of the values; repeated measurements agree so often only on a coarse scale
MOST = 0.8
SUBJECTS_EXAMINED = 2000  # enough to show them

FROM_BEFORE = "Give the data as they were before imputation, with missing values left empty"


@dataclass(frozen=True)
class Imputations:
    column: str  # that numbers or flags them; empty if only the repeated rows show them
    copies: int  # of the data, or of its missing values
    rows: pd.Index  # known to hold imputed values
    observed: tuple[str, ...] = ()  # the column's values on the rows that are the observed data, if there are such


def check_not_imputed(review: Review, met: pd.DataFrame, values: pd.DataFrame) -> pd.Index:
    """Refuse to take imputed values for observed ones. Returns the rows that are imputed, and rightly left out.

    `values` are the records with a value, whether or not they meet the conditions of `where` in `met`.
    """
    selection, is_met = review.selection, met.all(axis=1).loc[values.index]
    dropped = values["dtype"].isin(dropped_dtypes(selection))
    chosen = values if is_met.all() and not dropped.any() else values[is_met & ~dropped]
    _check_dtype(review, values, chosen)
    found = find_imputations(review, met, values, chosen)
    observed_dtypes = ["", *rules.SUMMARY_DTYPES, *map(str.upper, selection.keep_dtypes)]
    imputed = values.index[dropped | (~is_met & ~values["dtype"].isin(observed_dtypes))]
    for each in found:
        imputed = imputed.union(each.rows, sort=False)
        if each.observed:  # also in the copies that other conditions leave out
            is_observed = names(review.bds.cells(each.column, values.index)).isin(each.observed)
            imputed = imputed.union(values.index[~is_observed], sort=False)

    for each in found:
        stacked = each.copies > 1 and _has_copies(review, chosen, each.column)
        if stacked or chosen.index.isin(each.rows).any():
            _report(review, each, chosen, stacked, _is_complete(review, met, chosen))
        elif imputed.empty:
            _report_unmarked(review, each, chosen, _is_complete(review, met, chosen))
    return imputed


def find_imputations(
    review: Review, met: pd.DataFrame, values: pd.DataFrame, chosen: pd.DataFrame
) -> list[Imputations]:
    """By a column's name, or else by what the values show. Stacked copies come first."""
    bds = review.bds
    named = [column for column in bds.frame.columns if _is_marker(review, column, values)]
    repeats = chosen["slot"][chosen["slot"].duplicated(keep=False)]
    suspects = [column.upper() for column in met.columns] if values["slot"].duplicated().any() else []
    if len(repeats):
        suspects += differences(bds, repeats.index[repeats == repeats.iloc[0]][:100])

    def candidates(column: str, among: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        """The records that the other conditions leave, and the column's label on each."""
        others = met[[name for name in met.columns if name.upper() != column]]
        left = among[others.loc[among.index].all(axis=1)]
        return left, names(bds.cells(column, left.index)) if column else left.groupby("slot").cumcount().astype(str)

    def looks_stacked(column: str, among: pd.DataFrame) -> bool:
        some = among[among["slot"] < SUBJECTS_EXAMINED * len(review.selection.visits)]
        return _look_imputed(review, *candidates(column, some), _is_complete(review, met, values))

    found = []
    for column in dict.fromkeys([*named, *suspects]):
        if column in named or (column not in (review.columns.value.upper(), "DTYPE") and looks_stacked(column, values)):
            found += _imputations(column, *candidates(column, values))
    if len(repeats) and not any(each.copies > 1 for each in found) and looks_stacked("", chosen):
        found += _imputations("", *candidates("", chosen))
    return sorted(found, key=lambda each: -each.copies)


def _is_marker(review: Review, column: str, values: pd.DataFrame) -> bool:
    bare, outcome = (re.sub(r"[\W_]", "", name.upper()) for name in (column, review.columns.value))
    if MARKER.fullmatch(bare) or column == ".IMP":
        return True
    flags_the_outcome = bare.startswith(outcome) and MARKER.fullmatch(bare.removeprefix(outcome))
    if not (flags_the_outcome or MAYBE_MARKER.fullmatch(bare)):
        return False
    label = names(review.bds.cells(column, values.index))
    if flags_the_outcome:
        return label.nunique() <= 2  # with more, it is another version of the outcome
    within_visit = (label.groupby(values["slot"]).nunique() > 1).any()
    return bool(label.str.fullmatch(r"\d*").all() and (within_visit or label.nunique() == 1))


def _is_marked(label: pd.Series) -> pd.Series:
    return each_distinct(label, lambda text: match_key(text) not in NOT_MARKED, bool)


def _has_copies(review: Review, chosen: pd.DataFrame, column: str) -> bool:
    repeats = chosen[chosen["slot"].duplicated(keep=False)]
    if not column:
        return not repeats.empty
    return bool((names(review.bds.cells(column, repeats.index)).groupby(repeats["slot"]).nunique() > 1).any())


def _slots(values: pd.DataFrame, label: pd.Series) -> pd.DataFrame:
    """For each subject and visit: its number of `copies`, their `low` and `high` values, and if they `varied`."""
    in_copy = values["value"].groupby([values["slot"], label]).max()
    by_slot = in_copy.groupby(level=0)
    low, high = by_slot.min(), by_slot.max()
    return pd.DataFrame({"copies": by_slot.size(), "low": low, "high": high, "varied": high > low})


def _original(values: pd.DataFrame, label: pd.Series, slots: pd.DataFrame) -> list[str]:
    """Some programs keep the observed data as one more copy. It lacks just the values that vary among the others."""
    in_varied = values["slot"].isin(slots.index[slots["varied"]])
    originals = sorted(set(label.unique()) - set(label[in_varied].unique()))
    lacked = slots["varied"].drop(values["slot"][label.isin(originals)].unique())
    return originals if len(originals) == 1 and len(lacked) and lacked.mean() >= MOST else []


def _imputations(column: str, values: pd.DataFrame, label: pd.Series) -> list[Imputations]:
    """What a column that numbers or flags imputations says of these records. Nothing, if it marks none."""
    slots, marked = _slots(values, label), _is_marked(label)
    if not marked.any():
        return []
    if slots["varied"].any() and slots["copies"].max() > 1:
        if original := _original(values, label, slots):
            return [Imputations(column, label.nunique() - 1, label.index[label != original[0]], tuple(original))]
        return [Imputations(column, label.nunique(), values.index[values["slot"].isin(slots.index[slots["varied"]])])]
    copies = label[marked].nunique() if slots["copies"].max() > 1 else 1
    rows = label.index[:0] if marked.all() else label.index[marked]
    return [Imputations(column, copies, rows, tuple(sorted(label[~marked].unique())))]


def _look_imputed(review: Review, values: pd.DataFrame, label: pd.Series, complete: bool) -> bool:
    """Whether the copies that `label` tells apart are imputations, not timepoints, readers or repeated measurements."""
    if values.empty or label.nunique() > values["slot"].value_counts().max() + 1:
        return False
    slots = _slots(values, label)
    varied, steady = slots[slots["varied"]], slots[~slots["varied"]]
    if len(varied) < 2 or steady.empty or values["dtype"].isin(rules.SUMMARY_DTYPES).any():
        return False
    copies = varied["copies"].median()
    numbered = pd.Series(label[_is_marked(label)].unique()).str.contains(r"\d").all()
    if (varied["copies"] == copies).mean() < MOST or not (numbered or copies > 2):
        return False

    # The commonest value is left out, since a floor such as 0 agrees with itself in any data.
    informative = steady[steady["low"] != steady["low"].mode().iloc[0]]
    copied = (informative["copies"] > 1).sum() >= FEWEST_COPIED * (len(informative) + len(varied))

    visits = len(review.selection.visits)
    steps = np.diff(np.unique(steady["low"]))
    far_apart = len(steps) > 0 and (varied["high"] - varied["low"]).median() > 2.01 * steps.min()
    before_the_end = varied.index[varied.index % visits < visits - 1]
    like_dropout = len(before_the_end) >= 3 and (before_the_end + 1).isin(varied.index).mean() >= MOST
    filled_in = complete or copies >= 5
    if copied:
        return sum(map(bool, (far_apart, like_dropout, filled_in))) >= 2
    return bool(_original(values, label, slots) and filled_in and (like_dropout or copies >= 5))


def _is_complete(review: Review, met: pd.DataFrame, values: pd.DataFrame) -> bool:
    """Whether every subject with a row in `met` has an endpoint among `values`."""
    at_the_end = values["subject"][values["k"] == len(review.selection.visits) - 1]
    return at_the_end.nunique() == review.subjects["bds"].loc[met.index].nunique()


def _refuse(review: Review, column: str, problem: str, remedy: str) -> InputError:
    """Alone, since the other findings about such data would advise keeping one of the copies."""
    return InputError([Finding(review.bds.name, f"column {column or review.columns.value}", problem, remedy)])


def _is_in_where(review: Review, column: str) -> bool:
    return column in map(str.upper, review.selection.where)


def _remedy(review: Review, found: Imputations) -> str:
    if found.observed:
        return (
            f"To analyse the observed data, set {where_line(review.selection.where, {found.column: found.observed})}."
        )
    return FROM_BEFORE + (f", and remove {found.column} from `where`." if _is_in_where(review, found.column) else ".")


def _report(review: Review, found: Imputations, chosen: pd.DataFrame, stacked: bool, complete: bool) -> None:
    column, remedy = found.column, _remedy(review, found)
    if stacked:
        shown_by = f"{column} tells apart" if column else "the rows for each subject and visit are"
        problem = f"The data are already imputed: {shown_by} {found.copies} imputations."
        raise _refuse(review, column, f"{problem} In any one of them, imputed values would count as observed.", remedy)
    imputed = chosen[chosen.index.isin(found.rows)]
    if found.copies > 1:
        problem = "The data are already imputed, and `where` picks one imputation."
        raise _refuse(review, column, f"{problem} Its imputed values would count as observed.", remedy)

    marks = quoted(sorted(names(review.bds.cells(column, imputed.index)).unique()), 4)
    problem = f"{len(imputed)} rows are marked as already imputed ({column} is {marks}), but count as observed."
    # Where endpoints are still missing, the flag may be for something else, such as a prorated total.
    if complete:
        raise _refuse(review, column, problem, f"{remedy} If {column} means something else, rename it.")
    review.warn(review.bds, f"column {column}", problem, remedy)


def _report_unmarked(review: Review, found: Imputations, chosen: pd.DataFrame, complete: bool) -> None:
    """Every row has an imputation's number, and nothing says which values were imputed."""
    column = found.column
    if not _is_marked(names(review.bds.cells(column, chosen.index))).any():
        return
    remedy = f"{_remedy(review, found)} If no value was imputed, remove the column."
    if complete:
        problem = f"The data are already imputed: {column} shows one completed imputation, and no endpoint is missing."
        raise _refuse(review, column, f"{problem} Its imputed values would count as observed.", remedy)
    problem = f"{column} shows that the data may be partly imputed. Every value counts as observed."
    review.warn(review.bds, f"column {column}", problem, remedy)


def _check_dtype(review: Review, values: pd.DataFrame, chosen: pd.DataFrame) -> None:
    count = (values["dtype"] == "MI").sum()
    if not count:
        return
    problem = f'{count} values are already imputed (DTYPE "MI")'
    if count == len(values):
        raise _refuse(review, "DTYPE", f"All {problem}.", f"{FROM_BEFORE}.")
    if (chosen["dtype"] == "MI").any():
        raise _refuse(review, "DTYPE", f"{problem}, but would count as observed.", 'Remove "MI" from keep_dtypes.')
    review.note(review.bds, "column DTYPE", f"{problem}. They are set aside, and imputed anew.")
