"""What reports call the parameter, the population and the terms."""

import pandas as pd

from rtbmi.methods.trial import Term
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table


def parameter_label_and_code(validation: Validation, rows: pd.Index) -> tuple[str, str]:
    """Data that name no parameter are known by their value column."""
    bds, columns = validation.bds, validation.columns
    code = _first_name(bds, columns.parameter, rows)
    label = _first_name(bds, "PARAM", rows) or code or _label(bds, columns.value)
    return label, code or columns.value.upper()


def population_label(validation: Validation) -> str:
    column = validation.selection.population
    return _label(validation.home_or_bds(column), column) if column else ""


def term_labels(validation: Validation, terms: tuple[Term, ...]) -> dict[str, str]:
    return {term.name.upper(): _label(validation.home_or_bds(term.name), term.name) for term in terms}


def _first_name(bds: Table, column: str, rows: pd.Index) -> str:
    """In alphabetical order, so that the order of rows cannot matter. Empty if there is none."""
    if not bds.has(column):
        return ""
    found = set(names(bds.cells(column, rows)).unique()) - {""}
    return str(min(found, default=""))


def _label(table: Table, column: str) -> str:
    return table.labels.get(column.upper(), column)
