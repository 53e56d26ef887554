"""Who is analysed, and what is known of each subject: arm, covariates and factors."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Ints, Term
from rtbmi.schemas import limits
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.cells import each_distinct, is_missing, names, texts
from rtbmi.sources.columns import DEFAULT_ARMS
from rtbmi.sources.numerals import numbers
from rtbmi.sources.review import Review
from rtbmi.sources.table import Table

Convert = Callable[[pd.Series], pd.Series]

_FLAGS = {"y": "Y", "yes": "Y", "true": "Y", "1.0": "Y", "n": "N", "no": "N", "false": "N", "0.0": "N", "": "N"}


def flags(column: pd.Series) -> pd.Series:
    return each_distinct(names(column), lambda text: _FLAGS.get(match_key(text), text))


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


def first_of_each(records: pd.DataFrame, subjects: pd.Index) -> pd.Series:
    first = records.drop_duplicates("subject")
    return pd.Series(first["value"].to_numpy(), pd.Index(first["subject"], dtype=object)).reindex(subjects)


def read_column(
    review: Review, table: Table, rows: pd.Index, column: str, convert: Convert, what: str, remedy: str, hint: str = ""
) -> pd.DataFrame:
    """The records that have a value, checked to agree within each subject."""
    records = review.records(table, rows, column, convert)
    if records["value"].dtype.kind == "f":
        review.check(records, rules.is_number(table.name, column, hint))
        records = records[records["value"].notna()]
        agreeing = records[np.isfinite(records["value"])]
    else:
        records = agreeing = records[records["value"] != ""]
    if table is review.bds:
        review.check(agreeing, rules.same_within_subject(table.name, column, what, remedy))
    return records


def rows_of(review: Review, table: Table, bds_rows: pd.Index, subjects: pd.Index) -> pd.Index:
    ids = review.subjects["bds"].loc[bds_rows] if table is review.bds else review.subjects["adsl"]
    return ids.index[ids.isin(subjects)]


def subject_values(
    review: Review,
    bds_rows: pd.Index,
    subjects: pd.Index,
    column: str,
    convert: Convert,
    what: str = "value",
    hint: str = "",
) -> pd.Series | None:
    """One value for each subject, NaN where there is none. None if the column is absent."""
    table = review.home_of(column)
    if table is None:
        return None
    rows = rows_of(review, table, bds_rows, subjects)
    remedy = "It must be the same on all of a subject's rows."
    return first_of_each(read_column(review, table, rows, column, convert, what, remedy, hint), subjects)


def require(review: Review, column: str, values: pd.Series, remedy: str, problem: str = "") -> None:
    table = review.home_of(column) or review.bds
    records = pd.DataFrame({"subject": values.index, "value": values.to_numpy()})
    review.check(records, rules.is_present(table.name, column, problem or f"{column} is empty.", remedy))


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
    require(review, column, flag, f"Add {column} to ADSL.", f"The subject has no row to take {column} from.")
    members = subjects[flag == "Y"]
    if members.empty:
        review.error(table, f"column {column}", 'No subject has the flag "Y".', "Set population to another flag.")
    review.count(table, "subjects", f"Not in the population ({column})", len(subjects) - len(members))
    return members


def number_levels(review: Review, column: str, values: pd.Series, kind: str) -> tuple[Ints, tuple[str, ...]]:
    """Number the levels in order of their first subject."""
    codes, levels = pd.factorize(values)
    most = limits.ARMS if kind == "arm" else limits.FACTOR_LEVELS
    if len(levels) > most:
        remedy = "Check that it is the right column" + (", or pool the small levels." if kind == "level" else ".")
        review.error(
            review.home_of(column) or review.bds,
            f"column {column}",
            f"It has {len(levels):,} {kind}s; the limit is {most}.",
            remedy,
        )
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(match_key(level), []).append(level)
    for same in spellings.values():
        if len(same) > 1:
            where = ", ".join(f'"{level}" (subject "{values.index[values == level][0]}")' for level in same)
            problem = f"These {kind}s differ only in case, spacing or zeros: {where}."
            review.error(review.home_of(column) or review.bds, f"column {column}", problem, "Spell each one way.")
    return codes, tuple(levels)


def read_arms(review: Review, bds_rows: pd.Index, subjects: pd.Index, column: str) -> pd.Series | None:
    arms = subject_values(review, bds_rows, subjects, column, names, "arm")
    if arms is None:
        return None
    require(review, column, arms, "Fill it in, or leave the subject out with `population`.")
    bds = review.bds
    twins = [column] if review.columns.arm else DEFAULT_ARMS
    for twin in (name for name in twins if bds.has(name) and (name != column or review.home_of(name) is not bds)):
        records = review.records(bds, rows_of(review, bds, bds_rows, subjects), twin, names)
        planned = records["subject"].map(arms).fillna("")
        differs = each_distinct(planned, match_key) != each_distinct(records["value"], match_key)
        odd = records[differs & (records["value"] != "") & (planned != "")]
        # TRTP may rightly differ from TRT01P, in a later period or by its wording; one column may not.
        report, shown = (review.error, 20) if twin == column else (review.warn, 1)
        for _, rows in list(odd.groupby("subject"))[:shown]:
            source = f"{column} in {(review.home_of(column) or bds).name}"
            problem = f"The subject is in two arms: {twin} is {quoted(rows['value'].unique())} here, but {source} is "
            problem += f'"{planned[rows.index[0]]}". Subjects affected: {odd["subject"].nunique()}.'
            report(bds, rules.place(rows), problem, f"Correct whichever is wrong; the analysis reads {source}.")
    return arms


def arm_order(review: Review, bds_rows: pd.Index, arms: pd.Series, column: str, reference: str) -> list[str]:
    """By the arm's numeric code (TRT01PN) if there is one, else the reference first."""
    order = sorted(arms.unique(), key=lambda arm: (arm != reference, natural_key(arm)))
    if table := review.home_of(f"{column}N"):
        records = review.records(table, rows_of(review, table, bds_rows, arms.index), f"{column}N", table.numbers)
        code = records["value"].groupby(records["subject"].map(arms)).min().reindex(order)
        if code.notna().all():
            order.sort(key=lambda arm: code[arm])
    return order


def factor_levels(column: pd.Series) -> pd.Series:
    """ "NA" is a level, as in North America, unless every other level is a number."""
    text = texts(column)
    others = pd.Series([level for level in text.unique() if not is_missing(level)], dtype=object)
    numeric = np.isfinite(numbers(others)).all()
    return each_distinct(text, lambda level: "" if is_missing(level) and (numeric or level.upper() != "NA") else level)


def read_term(review: Review, bds_rows: pd.Index, subjects: pd.Index, column: str, key: str) -> Term | None:
    is_factor, ancillary = key.endswith("factors"), key.startswith("ancillary")
    hint = " If it is a category, list it under factors."
    values = subject_values(
        review,
        bds_rows,
        subjects,
        column,
        factor_levels if is_factor else (review.home_of(column) or review.bds).numbers,
        hint=hint,
    )
    if values is None:
        return None
    require(review, column, values, f"Fill it in, leave the subject out with `population`, or remove it from {key}.")
    if not is_factor:
        return Term(column, values.to_numpy(float), (), ancillary)
    codes, levels = number_levels(review, column, values, "level")
    for level in filter(is_missing, filter(None, levels)):
        problem = f'"{level}" is taken as a level, not as missing. Subjects with it: {(values == level).sum()}.'
        review.note(review.home_of(column) or review.bds, f"column {column}", problem)
    return Term(column, codes.astype(float), levels, ancillary)
