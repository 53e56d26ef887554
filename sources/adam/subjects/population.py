"""Who is analysed."""

import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.subjects.subject_level import first_of_each, flags, read_column, require, rows_of
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table


def identify(review: Review, rows: pd.Index) -> pd.Index:
    """Read the identifiers, and return every subject there is: ADSL's, else those in `rows`."""
    bds, adsl, column = review.bds, review.adsl, review.columns.subject
    review.subjects["bds"] = names(bds.cells(column))
    records = review.subjects["bds"].loc[rows].to_frame("subject")
    everyone, checks = records["subject"], [rules.has_subject(bds.name, column)]
    if adsl:
        everyone = review.subjects["adsl"] = names(adsl.cells(column))
        review.check(
            everyone.to_frame("subject"),
            rules.has_subject(adsl.name, column),
            rules.one_row_per_subject(adsl.name, column),
        )
        records["subject"] = _as_in_adsl(review, adsl, everyone).loc[rows]
        checks.append(rules.subject_is_in(bds.name, column, adsl.name, pd.Index(everyone)))
    review.check(records, *checks)
    if (count := everyone.nunique()) > limits.SUBJECTS:
        problem = f"There are {count:,} subjects; the limit is {limits.SUBJECTS:,}."
        review.error(adsl or bds, f"column {column}", problem, "Check columns.subject.")
        raise InputError(review.findings)
    subjects: pd.Index = pd.Index(sorted(set(everyone) - {""}, key=natural_key), dtype=object)
    return subjects


def _as_in_adsl(review: Review, adsl: Table, theirs: pd.Series) -> pd.Series:
    """A spreadsheet strips the zeros from 007. Where that leaves no doubt, the BDS takes ADSL's spelling."""
    ours, known = review.subjects["bds"], set(theirs)
    strangers = set(ours.unique()) - known - {""}
    by_key = {match_key(subject): subject for subject in known} if strangers else {}
    one_to_one = len(by_key) == len(known) and len(set(map(match_key, ours.unique()))) == ours.nunique()
    respelled = {
        subject: by_key[match_key(subject)] for subject in strangers if one_to_one and match_key(subject) in by_key
    }
    if respelled:
        example = min(respelled)
        problem = f'{len(respelled)} identifiers were matched to {adsl.name} despite case or zeros, such as "{example}"'
        review.note(review.bds, f"column {review.columns.subject}", f'{problem} to "{respelled[example]}".')
        review.subjects["bds"] = each_distinct(ours, lambda subject: respelled.get(subject, subject))
    return review.subjects["bds"]


def population(review: Review, bds_rows: pd.Index, subjects: pd.Index) -> pd.Index:
    column = review.selection.population
    table = review.home_of(column) if column else None
    if not (column and table):
        return subjects
    rows = rows_of(review, table, bds_rows, subjects)
    remedy = "A population flag is the same on all of a subject's rows; a flag on rows belongs in `where`."
    records = read_column(review, table, rows, column, flags, "population flag", remedy)
    review.check(records, rules.is_flag(table.name, column))
    flag = first_of_each(records, subjects)
    require(
        review,
        column,
        flag,
        f"Add {column} to ADSL, for every subject.",
        f"The subject has no row to take {column} from.",
    )
    members = subjects[flag == "Y"]
    if members.empty:
        review.error(table, f"column {column}", 'No subject has the flag "Y".', "Set population to another flag.")
    review.count(table, "subjects", f"Not in the population ({column})", len(subjects) - len(members))
    return members
