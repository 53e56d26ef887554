"""The candidates are the rows from which a parameter's observed values are chosen. Start at `read_candidates`."""

from dataclasses import dataclass

import pandas as pd

from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.visit_values import visit_records, with_a_value
from rtbmi.sources.adam.records.where import evaluate_where, report_lost_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.table import on_rows, rows_marked


@dataclass(frozen=True)
class Candidates:
    """This holds a parameter's rows for the subjects analysed, and what `where` and imputation say of each."""

    records: pd.DataFrame  # as `visit_records` gives them
    meets_where: pd.DataFrame  # whether each row meets each condition
    is_chosen: pd.Series  # whether it meets them all
    imputed: pd.Index  # rows that hold imputed values, and are rightly left out
    observed: pd.DataFrame  # the records that `where` chooses, and that have an observed value at a listed visit


def read_candidates(validation: Validation, rows: pd.Index, subjects: pd.Index) -> Candidates:
    """Return those of a parameter's `rows` that are these subjects', or stop if they are already imputed."""
    meets_where = evaluate_where(validation, rows)
    in_population = on_rows(validation.bds_ids, rows).isin(subjects)
    meets_where = validation.keep(meets_where, in_population, "Subject not in the population")
    is_chosen = pd.Series(meets_where.to_numpy().all(axis=1), meets_where.index)
    records = visit_records(validation, meets_where.index)
    valued = with_a_value(records)
    value_is_chosen = on_rows(is_chosen, valued.index).to_numpy()
    imputed = check_not_imputed(validation, meets_where, value_is_chosen, valued)
    observed = rows_marked(valued, value_is_chosen & ~valued.index.isin(imputed))
    return Candidates(records, meets_where, is_chosen, imputed, observed)


def apply_where(validation: Validation, candidates: Candidates, records: pd.DataFrame) -> pd.DataFrame:
    """Return those of some of the candidates' `records` that `where` chooses, and report any value that it loses."""
    where = validation.selection.where
    if not where:
        return records
    is_chosen = on_rows(candidates.is_chosen, records.index)
    report_lost_values(validation, candidates.meets_where, is_chosen, with_a_value(records), candidates.imputed)
    return validation.keep(records, is_chosen, f"Not selected by {', '.join(where)}")
