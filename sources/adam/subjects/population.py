"""Who is analysed."""

import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.records.where import evaluate_where
from rtbmi.sources.adam.subjects.identifiers import check_identifies_subjects
from rtbmi.sources.adam.subjects.subject_level import (
    check_has_a_row,
    checked_values,
    differ_within_a_subject,
    first_of_each,
    flag_values,
    rows_of,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table


def read_population(validation: Validation, outcome_rows: pd.Index) -> pd.Index:
    """Their identifiers, in order. Stops if there are none."""
    everyone = _read_identifiers(validation, outcome_rows)
    population = _flagged(validation, outcome_rows, everyone)
    if population.empty:
        raise InputError(validation.findings)
    return population


def _read_identifiers(validation: Validation, outcome_rows: pd.Index) -> pd.Index:
    """Give `validation` the identifier on each row, and return every subject: ADSL's, else those in `outcome_rows`."""
    bds, adsl, column = validation.bds, validation.adsl, validation.columns.subject
    validation.bds_ids = names(bds.cells(column))
    bds_rules = [rules.has_subject(bds.name, column)]
    if adsl:
        validation.adsl_ids = names(adsl.cells(column))
        check_identifies_subjects(validation, adsl, validation.adsl_ids[validation.adsl_ids != ""])
        adsl_rules = [rules.has_subject(adsl.name, column), rules.one_row_per_subject(adsl.name, column)]
        validation.check(validation.adsl_ids.to_frame("subject"), *adsl_rules)
        validation.bds_ids = _spelled_as_in_adsl(validation, adsl)
        bds_rules.append(rules.subject_is_in(bds.name, column, adsl.name, pd.Index(validation.adsl_ids)))
    on_outcome_rows = validation.bds_ids.loc[outcome_rows]
    validation.check(on_outcome_rows.to_frame("subject"), *bds_rules)

    ids = validation.adsl_ids if adsl else on_outcome_rows
    count = ids.nunique()
    if count > limits.SUBJECTS:
        problem = f"There are {count:,} subjects; the limit is {limits.SUBJECTS:,}."
        validation.error(adsl or bds, f"column {column}", problem, "Check columns.subject.")
        raise InputError(validation.findings)
    everyone: pd.Index = pd.Index(sorted(set(ids) - {""}, key=natural_key), dtype=object)
    return everyone


def _spelled_as_in_adsl(validation: Validation, adsl: Table) -> pd.Series:
    """A spreadsheet strips the zeros from 007. Where that leaves no doubt, the BDS takes ADSL's spelling."""
    as_written = validation.bds_ids
    in_bds, in_adsl = set(as_written.unique()), set(validation.adsl_ids)
    unmatched = in_bds - in_adsl - {""}
    if not unmatched:
        return as_written
    adsl_spelling = {match_key(subject): subject for subject in in_adsl}
    bds_keys = {match_key(subject) for subject in in_bds}
    one_to_one = len(adsl_spelling) == len(in_adsl) and len(bds_keys) == len(in_bds)
    matched = [subject for subject in unmatched if match_key(subject) in adsl_spelling]
    if not (one_to_one and matched):
        return as_written

    respelled = {subject: adsl_spelling[match_key(subject)] for subject in matched}
    example = min(matched)
    problem = (
        f"{len(matched)} identifiers were matched to {adsl.name} despite case or zeros, "
        f'such as "{example}" to "{respelled[example]}".'
    )
    validation.note(validation.bds, f"column {validation.columns.subject}", problem)
    return each_distinct(as_written, lambda subject: respelled.get(subject, subject))


def _flagged(validation: Validation, outcome_rows: pd.Index, everyone: pd.Index) -> pd.Index:
    """Those whom the population flag marks, if the analysis names one."""
    column = validation.selection.population
    table = validation.home_of(column) if column else None
    if not (column and table):
        return everyone
    rows = rows_of(validation, table, outcome_rows, everyone)
    records = validation.records(table, rows, column, flag_values)
    if table is validation.bds and validation.selection.where and differ_within_a_subject(records):
        records = records[evaluate_where(validation.with_empty_log(), rows).all(axis=1)]  # each period may have its own
    remedy = "A population flag is the same on all of a subject's rows; a flag on rows belongs in `where`."
    records = checked_values(validation, table, records, column, "population flag", remedy)
    validation.check(records, rules.is_flag(table.name, column))
    flag = first_of_each(records, everyone)
    check_has_a_row(validation, column, flag)

    members = everyone[flag == "Y"]
    if members.empty:
        validation.error(table, f"column {column}", 'No subject has the flag "Y".', "Set population to another flag.")
    validation.count(table, "subjects", f"Not in the population ({column})", len(everyone) - len(members))
    return members
