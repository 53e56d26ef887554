"""Several rows for one subject and visit: an error unless a summary row stands for them, with a `where` to mend it."""

from functools import partial

import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.adam_keys import FIRST_ANALYSIS_FLAG, SERIES, is_adam_key
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.records.propose_where import differing_keys_first, possible_keys, propose_where
from rtbmi.sources.adam.records.summary_rows import is_summarised
from rtbmi.sources.adam.records.visit_values import has_repeats, repeated
from rtbmi.sources.adam.validation import Validation

IF_IMPUTATIONS = "If the rows are multiple imputations, choose none: give the data as they were before imputation."


def one_row_for_each_visit(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """The records less those that a summary row stands for. Any other repeat is an error."""
    if not has_repeats(records):
        return records
    bds = validation.bds
    summarised = is_summarised(bds, records)
    kept = validation.keep(records, ~summarised, "Repeated measurements that have a summary row")
    if has_repeats(kept):
        remedy = _remedy(validation, records, kept)
        tell_apart = partial(differing_keys_first, validation)
        validation.check(kept, rules.one_row_per_visit(bds.name, validation.columns.visit, tell_apart, remedy))
        return kept
    summaries = kept[kept["slot"].isin(records["slot"][summarised])]
    problem = (
        f'Where a subject has several rows for a visit, the one with DTYPE "{summaries["dtype"].iloc[0]}" is used; '
        f"elsewhere, the single row. Summary rows used in this way: {len(summaries)}."
    )
    validation.note(bds, "column DTYPE", problem)
    return kept


def _remedy(validation: Validation, records: pd.DataFrame, kept: pd.DataFrame) -> str:
    """`kept` are the `records` that no summary row stands for."""
    sentences = []
    if proposal := propose_where(validation, records):
        lines = " or ".join(proposal.lines(validation.selection.where))
        sentences.append("Choose the rows that the analysis plan names.")
        if proposal.open_column:
            sentences.append(f"Nothing in the data says which {proposal.open_column} that is: {lines}.")
        else:
            sentences.append(f"This leaves one for every subject and visit: {lines}.")
        sentences += proposal.evidence.values()
        if not all(is_adam_key(column) for column in (*proposal.where, proposal.open_column) if column):
            sentences.append(IF_IMPUTATIONS)
        return " ".join(sentences)

    keys = possible_keys(validation, kept)
    summary_dtypes = sorted(rules.SUMMARY_DTYPES.intersection(repeated(kept)["dtype"]))
    if summary_dtypes:
        sentences.append(f"It is not clear that the {quoted(summary_dtypes)} row stands for the others.")
    sentences.append("No `where` leaves one row for every subject and visit that has a value.")
    for column in SERIES:
        if column in keys:
            sentences.append(f"If the plan analyses one {column}, name it in `where`.")
    if FIRST_ANALYSIS_FLAG in keys:
        sentences.append(
            f"If the plan leaves out every row that lacks {FIRST_ANALYSIS_FLAG}, even a visit's only one, "
            "name that in `where`."
        )
    sentences.append(IF_IMPUTATIONS)
    sentences.append("Otherwise replace them with the one value that the plan defines, such as their mean.")
    return " ".join(sentences)
