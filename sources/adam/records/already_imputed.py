"""Data that were imputed before they came here. Analysed as if observed, they leave no value missing to impute."""

import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import Finding, InputError, quoted
from rtbmi.sources.adam.records.imputation_signs import Imputations, find_imputations, is_marked, no_endpoint_is_missing
from rtbmi.sources.adam.records.visit_values import dropped_dtypes, kept_dtypes, repeated
from rtbmi.sources.adam.records.where_line import where_line
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

FROM_BEFORE = "Give the data as they were before imputation, with missing values left empty"


def check_not_imputed(
    validation: Validation, meets_where: pd.DataFrame, is_chosen: pd.Series, values: pd.DataFrame
) -> pd.Index:
    """Refuse to take imputed values for observed ones. Returns the rows that are imputed, and rightly left out.

    `values` are the records with a value, whether or not they meet the conditions of `where`.
    """
    selection = validation.selection
    is_chosen = is_chosen.loc[values.index]
    is_dropped = values["dtype"].isin(dropped_dtypes(selection))
    is_used = is_chosen & ~is_dropped
    chosen = values if is_used.all() else values[is_used]
    _check_dtype_mi(validation, values, chosen)
    found = find_imputations(validation, meets_where, values, chosen)

    has_observed_dtype = values["dtype"].isin(rules.OBSERVED_DTYPES | kept_dtypes(selection))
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
        if len(imputed_but_chosen):
            complete = no_endpoint_is_missing(validation, meets_where.index, chosen)
            _report_imputed_rows(validation, imputations, imputed_but_chosen, complete)
        elif imputed.empty:
            complete = no_endpoint_is_missing(validation, meets_where.index, chosen)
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
    """Alone, since the other findings about such data would advise keeping one of the copies."""
    place = f"column {column or validation.columns.value}"
    return InputError([Finding(validation.bds.name, place, problem, remedy)])


def _remedy(validation: Validation, imputations: Imputations) -> str:
    where, column = validation.selection.where, imputations.column
    if imputations.observed:
        line = where_line(where, {column: imputations.observed})
        return f"To analyse the observed data, set {line}."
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
    """These `rows` are known to be imputed, and would be analysed."""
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
    """Every row has an imputation's number, and nothing says which values were imputed."""
    column = imputations.column
    label = names(validation.bds.cells(column, chosen.index))
    if not is_marked(label).any():
        return
    remedy = f"{_remedy(validation, imputations)} If no value was imputed, remove the column."
    if complete:
        problem = f"The data are already imputed: {column} shows one completed imputation, and no endpoint is missing."
        raise _error(validation, column, f"{problem} Its imputed values would count as observed.", remedy)
    problem = f"{column} shows that the data may be partly imputed. Every value counts as observed."
    validation.warn(validation.bds, f"column {column}", problem, remedy)
