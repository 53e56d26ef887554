"""The `where` of a draft, tried on the data."""

from dataclasses import dataclass, field

import pandas as pd

from rtbmi.draft.layout import DataLayout
from rtbmi.schemas.adam_names import is_adam_key
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.records import SUMMARY_DTYPES
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.records.already_imputed import find_imputations
from rtbmi.sources.adam.records.observations import IF_IMPUTATIONS
from rtbmi.sources.adam.records.propose_where import Proposal, propose_where
from rtbmi.sources.adam.records.visit_values import (
    dropped_dtypes,
    has_repeats,
    parallel_series,
    visit_records,
    with_a_value,
    without_summarised,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.adam.wide import wide_to_long
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table


@dataclass
class Choice:
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # why each condition is there
    alternatives: list[str] = field(default_factory=list)  # whole lines, of which a person must choose one


def choose_where(bds: Table, layout: DataLayout) -> Choice:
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

    records = _less_averages_without_baseline(validation, records)
    if not has_repeats(without_summarised(bds, records)):
        return choice
    try:
        proposal = propose_where(validation, records)
        if not proposal or proposal.open_column:
            proposal = propose_where(validation, records, may_lose_visits=True) or proposal
    except InputError:  # the conditions would pick one imputation
        return Choice()
    return _with_proposal(choice, bds, records, proposal) if proposal else Choice()


def _validation_of(bds: Table, layout: DataLayout) -> Validation:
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


def _less_averages_without_baseline(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """Leaves out averages that have no baseline, since such data were made for the analysis of one timepoint."""
    bds, column = validation.bds, validation.columns.baseline
    is_summary = records["dtype"].isin(SUMMARY_DTYPES)
    if not (is_summary.any() and bds.has(column) and next(parallel_series(validation, records), None)):
        return records
    has_baseline = bds.numbers(bds.cells(column, records.index)).notna()
    return records if has_baseline[is_summary].any() else records[~is_summary]


def _with_proposal(choice: Choice, bds: Table, records: pd.DataFrame, proposal: Proposal) -> Choice:
    for column, wanted in proposal.where.items():
        choice.remarks.append(_remark(bds, records, column, f"{proposal.evidence[column]} Confirm this choice."))
        visits_before = records["slot"].nunique()
        records = _add_condition(choice, bds, records, column, wanted)
        if lost := visits_before - records["slot"].nunique():
            choice.remarks.append(f"At {lost} of the subjects' visits only another {column} has a value.")
    if proposal.open_column:
        to_do = "Nothing in the data says which to analyse. Take the # from the line that the analysis plan calls for."
        choice.remarks.append(_remark(bds, records, proposal.open_column, to_do))
        return Choice({}, choice.remarks, proposal.lines(choice.where))
    return choice


def _remark(bds: Table, records: pd.DataFrame, column: str, conclusion: str) -> str:
    listed = quoted(names(bds.cells(column, records.index)).unique(), 10)
    remark = f"Some visits have several rows for a subject, with {column} {listed}. {conclusion}"
    return remark if is_adam_key(column) else f"{remark} {IF_IMPUTATIONS}"
