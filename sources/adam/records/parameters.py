"""Which BDS rows are the outcome's, and which are each ancillary parameter's."""

import numpy as np
import pandas as pd

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names


def rows_by_parameter(validation: Validation) -> tuple[pd.Index, dict[str, pd.Index]]:
    """The outcome's rows, and by code those of the ancillary parameters. All but the first are counted as set aside."""
    bds, selection = validation.bds, validation.selection
    if bds.has(validation.columns.parameter):
        _check_parameter_is_named(validation)
        code_on_row = each_distinct(names(bds.cells(validation.columns.parameter)), match_key)
        outcome_rows = _rows_with(validation, code_on_row, selection.parameter, "parameter")
        ancillary_rows = {}
        for code in selection.ancillary.parameters:
            ancillary_rows[code] = _rows_with(validation, code_on_row, code, "ancillary.parameters")
    else:  # then the study names no parameter, or `check_columns` would have stopped
        outcome_rows, ancillary_rows = bds.frame.index, {}

    ancillary_count = sum(len(rows) for rows in ancillary_rows.values())
    validation.count(bds, "rows", "Ancillary parameters, for imputation only", ancillary_count)
    validation.count(bds, "rows", "Other parameters", bds.rows_read - len(outcome_rows) - ancillary_count)
    return outcome_rows, ancillary_rows


def _codes_in_bds(validation: Validation) -> list[str]:
    return [code for code in validation.bds.parameters if code]


def _check_parameter_is_named(validation: Validation) -> None:
    """A study need not name it if the BDS has only one."""
    codes = _codes_in_bds(validation)
    has_several = len({match_key(code) for code in codes}) > 1
    if has_several and validation.selection.parameter is None:
        place, remedy = f"column {validation.columns.parameter}", f"Set parameter to one of {quoted(codes, 60)}."
        validation.error(validation.bds, place, "There are several parameters.", remedy)
        raise InputError(validation.findings)


def _rows_with(validation: Validation, code_on_row: pd.Series, code: str | None, key: str) -> pd.Index:
    """`code` is from the study file's `key`. If there is none, the BDS's only parameter is meant."""
    bds, column = validation.bds, validation.columns.parameter
    codes = _codes_in_bds(validation)
    if not code:
        code = codes[0] if codes else ""
    rows = bds.frame.index[code_on_row == match_key(code)]
    if rows.empty:
        validation.not_found(bds, column, "parameter", code, codes, key)
        raise InputError(validation.findings)

    if code:
        without_code = bds.frame.loc[code_on_row == "", validation.columns.value.upper()]
        has_value = np.isfinite(bds.numbers(without_code))
        problem = f"There is a value, but {column} is empty."
        for row in without_code.index[has_value][:20]:
            validation.error(bds, f"row {row}", problem, "Fill it in, or remove the row.")
    return rows
