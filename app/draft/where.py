"""The `where` of a draft, tried on the data."""

from dataclasses import dataclass, field, replace

import pandas as pd

from rtbmi.schemas.findings import InputError
from rtbmi.sources.adam.records.already_imputed import find_imputations
from rtbmi.sources.adam.records.repeated_rows import (
    IF_IMPUTATIONS,
    SERIES,
    choose_rows,
    is_adam_key,
    without_summarised,
)
from rtbmi.sources.adam.records.visit_values import dropped_dtypes, visit_records, with_a_value
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import names


@dataclass
class Choice:
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # why each condition is there


def choose_where(review: Review) -> Choice:
    """No conditions if none are needed, or if none would be right: `check` then says what is."""
    bds, choice = review.bds, Choice()
    review = replace(review, subjects={"bds": names(bds.cells(review.columns.subject))})
    values = with_a_value(visit_records(review, bds.frame.index))
    records = values[~values["dtype"].isin(dropped_dtypes(review.selection))]

    def keep(column: str, wanted: tuple[str, ...], remark: str) -> pd.DataFrame:
        choice.where[column] = wanted
        choice.remarks.append(remark)
        return records[names(bds.cells(column, records.index)).isin(wanted)]

    for found in find_imputations(review, pd.DataFrame(index=values.index), values, records):
        if found.observed and records.index.isin(found.rows).any():
            records = keep(found.column, found.observed, f"{found.column} marks imputed rows. This leaves them out.")
        elif found.copies > 1 and records["slot"].duplicated().any():
            return Choice()

    try:
        for series in (None, *filter(bds.has, SERIES)):
            # Each timepoint is an outcome of its own, so one may be chosen though it is missing at some visits.
            if series and (cells := names(bds.cells(series, records.index))).nunique() > 1 and (cells != "").any():
                before = records["slot"].nunique()
                records = keep(series, (cells[cells != ""].mode().iloc[0],), _among(series, cells))
                if lost := before - records["slot"].nunique():
                    choice.remarks.append(f"At {lost} of the subjects' visits only another {series} has a value.")
            if not without_summarised(bds, records)["slot"].duplicated().any():
                return choice
            if where := choose_rows(review, records):
                for column, wanted in where.items():
                    records = keep(column, tuple(wanted), _among(column, names(bds.cells(column, records.index))))
                return choice
    except InputError:  # the conditions would pick one imputation
        pass
    return Choice()


def _among(column: str, cells: pd.Series) -> str:
    listed = ", ".join(f'"{value}"' for value in sorted(cells.unique())[:10])
    remark = f"Some visits have several rows for a subject, with {column} {listed}. Confirm this choice among them."
    return remark if is_adam_key(column) else f"{remark} {IF_IMPUTATIONS}"
