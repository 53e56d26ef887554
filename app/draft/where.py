"""The `where` of a draft, tried on the data."""

from dataclasses import dataclass, field

import pandas as pd

from rtbmi.draft.layout import Layout
from rtbmi.schemas.adam_keys import SERIES, is_adam_key
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.records.imputation_signs import find_imputations
from rtbmi.sources.adam.records.repeated_rows import IF_IMPUTATIONS, propose_where
from rtbmi.sources.adam.records.summary_rows import without_summarised
from rtbmi.sources.adam.records.visit_values import dropped_dtypes, has_repeats, visit_records, with_a_value
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.adam.wide import wide_to_long
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table


@dataclass
class Choice:
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # why each condition is there


def choose_where(bds: Table, layout: Layout) -> Choice:
    """No conditions if none are needed, or if none would be right: `check` then says what is."""
    if not layout.visits:
        return Choice()
    validation = _validation_of(bds, layout)
    bds, choice = validation.bds, Choice()
    values = with_a_value(visit_records(validation, bds.frame.index))
    records = values[~values["dtype"].isin(dropped_dtypes(validation.selection))]

    no_conditions = pd.DataFrame(index=values.index)
    for found in find_imputations(validation, no_conditions, values, records):
        if found.observed and records.index.isin(found.rows).any():
            choice.remarks.append(f"{found.column} marks imputed rows. This leaves them out.")
            records = _add_condition(choice, bds, records, found.column, found.observed)
        elif found.copies > 1 and has_repeats(records):
            return Choice()

    try:
        if _resolve_repeats(choice, validation, records):
            return choice
        for series in filter(bds.has, SERIES):
            records = _choose_commonest(choice, bds, records, series)
            if _resolve_repeats(choice, validation, records):
                return choice
    except InputError:  # the conditions would pick one imputation
        pass
    return Choice()


def _validation_of(bds: Table, layout: Layout) -> Validation:
    columns = Columns(**{role: name for role, name in layout.columns.items() if name})
    selection = Selection.model_construct(visits=tuple(layout.visits), reference="")
    bds = wide_to_long(bds, columns, selection.visits)
    return Validation(bds, None, columns, selection, bds_ids=names(bds.cells(columns.subject)))


def _add_condition(
    choice: Choice, bds: Table, records: pd.DataFrame, column: str, wanted: tuple[str, ...]
) -> pd.DataFrame:
    """Returns the records that meet it."""
    choice.where[column] = wanted
    return records[names(bds.cells(column, records.index)).isin(wanted)]


def _resolve_repeats(choice: Choice, validation: Validation, records: pd.DataFrame) -> bool:
    """Add any conditions that it takes to leave one row for each subject and visit. False if none would."""
    bds = validation.bds
    if not has_repeats(without_summarised(bds, records)):
        return True
    where = propose_where(validation, records)
    if not where:
        return False
    for column, wanted in where.items():
        choice.remarks.append(_remark(column, names(bds.cells(column, records.index))))
        records = _add_condition(choice, bds, records, column, tuple(wanted))
    return True


def _choose_commonest(choice: Choice, bds: Table, records: pd.DataFrame, series: str) -> pd.DataFrame:
    """Each timepoint is an outcome of its own, so one may be chosen though it is missing at some visits."""
    cells = names(bds.cells(series, records.index))
    if cells.nunique() < 2:
        return records
    commonest = cells[cells != ""].mode().iloc[0]
    choice.remarks.append(_remark(series, cells))
    chosen = _add_condition(choice, bds, records, series, (commonest,))
    lost = records["slot"].nunique() - chosen["slot"].nunique()
    if lost:
        choice.remarks.append(f"At {lost} of the subjects' visits only another {series} has a value.")
    return chosen


def _remark(column: str, cells: pd.Series) -> str:
    listed = ", ".join(f'"{value}"' for value in sorted(cells.unique())[:10])
    remark = f"Some visits have several rows for a subject, with {column} {listed}. Confirm this choice among them."
    return remark if is_adam_key(column) else f"{remark} {IF_IMPUTATIONS}"
