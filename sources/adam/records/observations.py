"""`read_observations` leaves at most one observed value for each subject at each listed visit."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.adam_names import FIRST_ANALYSIS_FLAG, SERIES, is_adam_key
from rtbmi.schemas.bds import BDS, LIMIT_DTYPES, OBSERVED_DTYPES, SUMMARY_DTYPES
from rtbmi.schemas.breaches import UNIQUE_TOGETHER, Wording, not_a_number, place, unknown_dtype
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.records.propose_where import differing_keys_first, possible_keys, propose_where
from rtbmi.sources.adam.records.visit_values import (
    by_subject_and_visit,
    dropped_dtypes,
    has_repeats,
    is_summarised,
    kept_dtypes,
    repeated,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names, texts
from rtbmi.sources.table import Table


@dataclass(frozen=True)
class Observations:
    records: pd.DataFrame  # as `visit_records` gives them, with the name of the `visit`
    values: Floats  # (n, K), NaN where missing


def read_observations(
    validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index, subjects: pd.Index
) -> Observations:
    """Return the observed values, from the `records` that `where` chooses among all the `parameter_rows`."""
    _check_listed_visits(validation, records, parameter_rows)
    _warn_of_misspelled_visits(validation, records)
    records = validation.keep(records, records["k"] >= 0, "Baseline and other visits")
    records = _without_imputed(validation, records)
    column = validation.columns.value
    validation.check(validation.bds, column, records, BDS.columns["AVAL"], not_a_number(column))
    records = validation.keep(records, records["value"].notna(), "No value")
    visits = np.array(validation.selection.visits, object)
    records = records.assign(visit=visits[records["k"]])
    records = _one_row_for_each_visit(validation, records)
    return Observations(records, by_subject_and_visit(validation, subjects, records, records["value"]))


def _check_listed_visits(validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index) -> None:
    """Check the column of visits, and that each listed visit is listed once and has a row."""
    bds, column, visits = validation.bds, validation.columns.visit, validation.selection.visits
    first_of_each = bds.cells(column, records.index).drop_duplicates().index
    validation.check(bds, column, validation.records(bds, first_of_each, column, names), BDS.columns["AVISIT"])
    positions = set(validation.visit_positions.values())
    if len(positions) < len(visits):
        validation.error(bds, f"column {column}", "Two of the listed visits are the same.", "List each once.")
    for k in sorted(positions - set(records["k"].unique())):
        there = _visits_in_order(bds, parameter_rows, column)
        if match_key(visits[k]) in map(match_key, there):
            problem = f'`where` and `population` leave no row for visit "{visits[k]}".'
            is_endpoint = k == len(visits) - 1
            remedy = "Change them, since it is the endpoint." if is_endpoint else "Change them, or leave the visit out."
            validation.error(bds, f"column {column}", problem, remedy)
        else:
            validation.not_found(bds, column, "visit", visits[k], validation.wide_columns or there, "visits")


def _visits_in_order(bds: Table, rows: pd.Index, column: str) -> list[str]:
    visit = names(bds.cells(column, rows))
    order = sorted(set(visit) - {""}, key=natural_key)
    if bds.has(f"{column}N"):
        on_each_row = bds.numbers(bds.cells(f"{column}N", rows))
        number = on_each_row.groupby(visit).min().fillna(np.inf)
        order.sort(key=lambda name: number[name])
    return order


def _warn_of_misspelled_visits(validation: Validation, records: pd.DataFrame) -> None:
    """Warn of a value under a name such as "Wk 8", which would be set aside while "Week 8" is imputed."""
    bds, column = validation.bds, validation.columns.visit
    valued = records[np.isfinite(records["value"])]
    unlisted = valued[valued["k"] < 0]
    labels = texts(bds.cells(column, unlisted.index))
    for label in sorted(labels.unique()[:500]):
        for k, visit in enumerate(validation.selection.visits):
            if not resembles(label, visit):
                continue
            seen_at_visit = valued["subject"][valued["k"] == k]
            suspects = unlisted[(labels == label) & ~unlisted["subject"].isin(seen_at_visit)]
            if len(suspects):
                problem = (
                    f'{column} is "{label}", which is not analysed, and the subject has no "{visit}". '
                    f"Such rows: {len(suspects)}."
                )
                validation.warn(bds, place(suspects[:1]), problem, "If they are one visit, spell it one way.")


def _without_imputed(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    bds, selection = validation.bds, validation.selection
    if not bds.has("DTYPE"):
        return records
    listed = {dtype.upper() for dtype in (*selection.keep_dtypes, *selection.drop_dtypes)}
    unlisted = records[~records["dtype"].isin(listed)] if listed else records
    wording = unknown_dtype(selection.keep_dtypes, selection.drop_dtypes)
    validation.check(bds, "DTYPE", unlisted.assign(value=unlisted["dtype"]), BDS.columns["DTYPE"], wording)
    kept, dropped = kept_dtypes(selection), dropped_dtypes(selection)
    for dtype in sorted(records["dtype"].unique()):
        has_it = records["dtype"] == dtype
        rows = f'{has_it.sum()} rows with DTYPE "{dtype}"'
        if dtype in dropped or dtype not in OBSERVED_DTYPES | kept:
            records = validation.keep(records, ~has_it, f"Imputed in the data (DTYPE {dtype})")
        elif dtype in LIMIT_DTYPES:
            problem = f"{rows} were measured beyond a limit of the test. They are observed, at the value that is given."
            validation.note(bds, "column DTYPE", problem)
        elif dtype not in OBSERVED_DTYPES:
            validation.note(bds, "column DTYPE", f"{rows} are treated as observed, as keep_dtypes asks.")
    return records


# --- Several rows for one subject and visit are an error, unless a summary row stands for them.

IF_IMPUTATIONS = "If the rows are multiple imputations, choose none: give the data as they were before imputation."


def _one_row_for_each_visit(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """Return the records less those that a summary row stands for, and check that no subject repeats a visit."""
    bds, kept = validation.bds, records
    if has_repeats(records):
        kept = validation.keep(records, ~is_summarised(bds, records), "Repeated measurements that have a summary row")
    remedy = cache(lambda: _remedy(validation, records, kept))  # it is slow to work out, and the same for every case

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        problem = f'{len(rows)} rows for visit "{rows["visit"].iloc[0]}".'
        advice = remedy()  # which stops the analysis if the repeats turn out to be imputations
        differing = differing_keys_first(validation, rows.index)
        if not differing:
            return place(rows), f"{problem} They are identical.", "Keep one, and remove its copies."
        listed = "; ".join(f"{name} ({quoted(values, 4)})" for name, values in differing.items())
        return place(rows), f"{problem} They differ in {listed}.", advice

    # Subjects and visits are given by number, so that two spellings of a visit are one.
    keys = {"USUBJID": kept["slot"] // len(validation.selection.visits), "AVISIT": kept["k"]}
    is_unique = validation.check_across(
        bds, validation.columns.visit, kept, keys, Wording(UNIQUE_TOGETHER, explain, "slot")
    )
    if not is_unique or len(kept) == len(records):
        return kept
    summaries = kept[kept["slot"].isin(records["slot"].drop(kept.index))]
    problem = (
        f'Where a subject has several rows for a visit, the one with DTYPE "{summaries["dtype"].iloc[0]}" is used; '
        f"elsewhere, the single row. Summary rows used in this way: {len(summaries)}."
    )
    validation.note(bds, "column DTYPE", problem)
    return kept


def _remedy(validation: Validation, records: pd.DataFrame, kept: pd.DataFrame) -> str:
    """Return advice on how to leave one row for each visit. `kept` are the `records` that no summary stands for."""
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
    summary_dtypes = sorted(SUMMARY_DTYPES.intersection(repeated(kept)["dtype"]))
    if summary_dtypes:
        sentences.append(f"It is not clear that the {quoted(summary_dtypes)} row stands for the others.")
    sentences.append("No `where` leaves one row for every subject and visit that has a value.")
    sentences += [f"If the plan analyses one {column}, name it in `where`." for column in SERIES if column in keys]
    if FIRST_ANALYSIS_FLAG in keys:
        sentences.append(
            f"If the plan leaves out every row that lacks {FIRST_ANALYSIS_FLAG}, even a visit's only one, "
            "name that in `where`."
        )
    sentences.append(IF_IMPUTATIONS)
    sentences.append("Otherwise replace them with the one value that the plan defines, such as their mean.")
    return " ".join(sentences)
