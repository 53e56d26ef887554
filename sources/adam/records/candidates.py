"""The rows from which observed values are chosen, in the same steps for the outcome and ancillary parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.visit_values import visit_records, with_a_value
from rtbmi.sources.adam.records.where import evaluate_where, report_lost_values
from rtbmi.sources.adam.validation import Validation


@dataclass(frozen=True)
class Candidates:
    """`records` shrink as rows are set aside. The other fields go on describing all that were read."""

    records: pd.DataFrame  # as `visit_records` gives them
    meets_where: pd.DataFrame  # whether each row meets each condition
    is_chosen: pd.Series  # whether it meets them all
    imputed: pd.Index  # rows that hold imputed values, and are rightly left out

    @cached_property
    def observed(self) -> pd.DataFrame:
        """These are the records that `where` chooses, and that have an observed value at a listed visit."""
        valued = with_a_value(self.records)
        is_observed = self.is_chosen.loc[valued.index] & ~valued.index.isin(self.imputed)
        return valued if is_observed.all() else valued[is_observed]


def read_candidates(validation: Validation, rows: pd.Index, subjects: pd.Index) -> Candidates:
    """Those of a parameter's `rows` that are these subjects'."""
    meets_where = evaluate_where(validation, rows)
    in_population = validation.bds_ids.loc[rows].isin(subjects)
    meets_where = validation.keep(meets_where, in_population, "Subject not in the population")
    is_chosen = meets_where.all(axis=1)
    records = visit_records(validation, meets_where.index)
    imputed = check_not_imputed(validation, meets_where, is_chosen, with_a_value(records))
    return Candidates(records, meets_where, is_chosen, imputed)


def with_a_baseline(validation: Validation, candidates: Candidates, subjects: pd.Index) -> Candidates:
    """`subjects` are those who have one."""
    records = candidates.records
    records = validation.keep(records, records["subject"].isin(subjects), "Subject with no baseline value")
    return replace(candidates, records=records)


def apply_where(validation: Validation, candidates: Candidates) -> Candidates:
    where, records = validation.selection.where, candidates.records
    if not where:
        return candidates
    is_chosen = candidates.is_chosen.loc[records.index]
    report_lost_values(validation, candidates.meets_where, is_chosen, with_a_value(records), candidates.imputed)
    records = validation.keep(records, is_chosen, f"Not selected by {', '.join(where)}")
    return replace(candidates, records=records)
