"""`read_observations` leaves at most one observed value for each subject at each listed visit."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.adam_names import FIRST_ANALYSIS_FLAG, SERIES, is_adam_key
from rtbmi.schemas.bds import BDS, SUMMARY_DTYPES
from rtbmi.schemas.breaches import UNIQUE_TOGETHER, Wording, not_a_number, place
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.records.already_imputed import without_imputed_dtypes
from rtbmi.sources.adam.records.propose_where import differing_keys_first, possible_keys, propose_where
from rtbmi.sources.adam.records.visit_values import (
    by_subject_and_visit,
    dropped_dtypes,
    has_repeats,
    is_summarised,
    repeated,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names, texts
from rtbmi.sources.table import rows_marked


@dataclass(frozen=True)
class Observations:
    records: pd.DataFrame  # as `visit_records` gives them
    values: Floats  # (n, K), NaN where missing
    unused: pd.DataFrame  # the records that `where` chooses, whose values are at other visits or were imputed


def read_observations(
    validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index, subjects: pd.Index
) -> Observations:
    """Return the observed values, from the `records` that `where` chooses among all the `parameter_rows`."""
    _check_listed_visits(validation, records, parameter_rows)
    bds, columns = validation.bds, validation.columns
    has_value, is_listed = np.isfinite(records["value"].to_numpy()), records["k"].to_numpy() >= 0
    if (has_value & ~is_listed).any():
        _warn_of_other_spellings(validation, rows_marked(records, has_value))
    is_dropped = records["dtype"].isin(dropped_dtypes(validation.selection)).to_numpy()
    unused = rows_marked(records, has_value & (~is_listed | is_dropped))

    records = validation.keep(records, is_listed, "Baseline and other visits")
    records = without_imputed_dtypes(validation, records)
    validation.check(bds, columns.value, records, BDS.columns["AVAL"], not_a_number(columns.value))
    records = validation.keep(records, ~np.isnan(records["value"].to_numpy()), "No value")
    records = _one_row_for_each_visit(validation, records)
    return Observations(records, by_subject_and_visit(validation, subjects, records, records["value"]), unused)


def _warn_of_other_spellings(validation: Validation, valued: pd.DataFrame) -> None:
    """Warn of a value under a name such as "Wk 8", which is set aside while "Week 8" is imputed."""
    bds, columns, visits = validation.bds, validation.columns, validation.selection.visits
    unlisted = valued[valued["k"] < 0]
    labels = texts(bds.cells(columns.visit, unlisted.index))
    for label, (k, visit) in product(sorted(labels.unique()[:500]), enumerate(visits)):
        if not resembles(label, visit):
            continue
        seen_at_visit = valued["subject"][valued["k"] == k]
        suspects = unlisted[(labels == label) & ~unlisted["subject"].isin(seen_at_visit)]
        if len(suspects):
            problem = (
                f'{columns.visit} is "{label}", which is not analysed, and the subject has no "{visit}". '
                f"Such rows: {len(suspects)}."
            )
            validation.warn(bds, place(suspects[:1]), problem, "If they are one visit, spell it one way.")


def _check_listed_visits(validation: Validation, records: pd.DataFrame, parameter_rows: pd.Index) -> None:
    """Check the column of visits, and that each listed visit is listed once and has a row."""
    bds, column, visits = validation.bds, validation.columns.visit, validation.selection.visits
    first_of_each = records.index[~bds.cells(column, records.index).duplicated().to_numpy()]
    validation.check(bds, column, validation.records(bds, first_of_each, column, names), BDS.columns["AVISIT"])
    positions = set(validation.visit_positions.values())
    if len(positions) < len(visits):
        validation.error(bds, f"column {column}", "Two of the listed visits are the same.", "List each once.")
    absent = sorted(positions - set(records["k"].unique()))
    if not absent:
        return

    visit = names(bds.cells(column, parameter_rows))
    there = sorted(set(visit) - {""}, key=natural_key)
    if bds.has(f"{column}N"):
        number = bds.numbers(bds.cells(f"{column}N", parameter_rows)).groupby(visit).min().fillna(np.inf)
        there.sort(key=lambda name: number[name])
    for k in absent:
        is_misspelled = any(resembles(name, visits[k]) and match_key(name) != match_key(visits[k]) for name in there)
        if validation.awaits_visits and not is_misspelled:
            continue
        if match_key(visits[k]) in map(match_key, there):
            problem = f'`where` and `population` leave no row for visit "{visits[k]}".'
            is_endpoint = k == len(visits) - 1
            remedy = "Change them, since it is the endpoint." if is_endpoint else "Change them, or leave the visit out."
            validation.error(bds, f"column {column}", problem, remedy)
        else:
            validation.not_found(bds, column, "visit", visits[k], validation.wide_columns or there, "visits")


def check_not_wholly_imputed(validation: Validation, outcome: Observations) -> None:
    """Add an error for each listed visit that has only imputed values, as one called "Week 24 LOCF" may have."""
    for k in np.flatnonzero(np.isnan(outcome.values).all(axis=0)):
        if dtypes := sorted(outcome.unused["dtype"][outcome.unused["k"] == k].unique()):
            visit = validation.selection.visits[k]
            problem = f'Every value at "{visit}" is imputed in the data (DTYPE {quoted(dtypes)}), and so is set aside.'
            remedy = (
                'List the visits at which values were measured, from which strategy = "locf" can carry them. '
                f"Or take these as observed, with keep_dtypes = [{quoted(dtypes)}]."
            )
            validation.error(validation.bds, "column DTYPE", problem, remedy)


IF_IMPUTATIONS = "If the rows are multiple imputations, choose none: give the data as they were before imputation."


def _one_row_for_each_visit(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    """Return the records less those that a summary row stands for, and check that no subject repeats a visit."""
    bds, visits, kept = validation.bds, validation.selection.visits, records
    if has_repeats(records):
        kept = validation.keep(records, ~is_summarised(bds, records), "Repeated measurements that have a summary row")
    remedy = cache(lambda: _remedy(validation, records, kept))  # it is slow to work out, and the same for every case

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        problem = f'{len(rows)} rows for visit "{visits[rows["k"].iloc[0]]}".'
        advice = remedy()  # which stops the analysis if the repeats turn out to be imputations
        differing = differing_keys_first(validation, rows.index)
        if not differing and bds.unread:
            remedy_for_all = "If another column tells them apart, name it in `where`. If not, remove the copies."
            return place(rows), f"{problem} They agree in every column that a blinded study reads.", remedy_for_all
        if not differing:
            return place(rows), f"{problem} They are identical.", "Keep one, and remove its copies."
        listed = "; ".join(f"{name} ({quoted(values, 4)})" for name, values in differing.items())
        return place(rows), f"{problem} They differ in {listed}.", advice

    # Subjects and visits are given by number, so that two spellings of a visit are one.
    keys = {"USUBJID": kept["slot"].to_numpy() // len(visits), "AVISIT": kept["k"].to_numpy()}
    wording = Wording(UNIQUE_TOGETHER, explain, by="slot")
    is_unique = validation.check_across(bds, validation.columns.visit, kept, keys, wording)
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
