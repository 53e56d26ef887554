"""The `guess_` functions find the column that holds the subject, arm, visit, parameter or date.

A name proposes a column, and its cells must bear that out. Each tuple of patterns is for a whole name, less its
punctuation, and has the likeliest first. A guess that finds no column returns the empty string.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas.adam_names import PERIOD_NUMBERS
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table, Tables

# --- What a column's name and cells show

WRITTEN_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{1,2}[/.-]?(\d{1,2}[/.-]|[A-Za-z]{3}-?)\d{4}")


def name_rank(name: str, patterns: Sequence[str]) -> int:
    """Return the position of the first pattern that the name fits, or the number of patterns if it fits none."""
    bare = bare_name(name)
    for position, pattern in enumerate(patterns):
        if re.fullmatch(pattern, bare):
            return position
    return len(patterns)


def name_fits(name: str, patterns: Sequence[str]) -> bool:
    return name_rank(name, patterns) < len(patterns)


def likeliest(candidates: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """Return the names that fit a pattern, with the likeliest first."""
    fitting = [name for name in candidates if name_fits(name, patterns)]
    return sorted(fitting, key=lambda name: name_rank(name, patterns))


def levels(table: Table, column: str) -> list[str]:
    """Return the column's distinct values, in the order of their first rows."""
    return [level for level in names(table.cells(column).drop_duplicates()).unique() if level]


def home_of(tables: Tables, column: str) -> Table | None:
    """Return the table that has the column, or ADSL if both have it."""
    if tables.adsl and tables.adsl.has(column):
        return tables.adsl
    return tables.bds if tables.bds.has(column) else None


def sorted_levels(tables: Tables, column: str) -> list[str]:
    """Return the column's distinct values in natural order, or none if neither table has the column."""
    table = home_of(tables, column)
    return sorted(levels(table, column), key=natural_key) if table else []


def numbers_in(table: Table, column: str) -> pd.Series | None:
    """Return the column as numbers, or None unless it is mostly numbers and they are not all the same."""
    if not table.has(column):
        return None
    cells = table.cells(column)
    sample = cells.dropna().drop_duplicates()[:50]
    if not np.isfinite(table.numbers(sample)).any():
        return None
    values = table.numbers(cells)
    finite = values.where(np.isfinite(values))
    mostly_numbers = finite.count() >= 0.8 * values.count()
    return finite if mostly_numbers and finite.nunique() > 1 else None


def holds_dates(table: Table, column: str) -> bool:
    sample = names(table.cells(column).dropna()[:5])
    return any(WRITTEN_DATE.match(text) for text in sample)


def share_varying(values: pd.Series, ids: pd.Series) -> float:
    """Return the share of subjects whose rows have more than one distinct value."""
    return float((values.groupby(ids).nunique() > 1).mean())


# --- The guesses

SUBJECT = (
    r"USUBJID",
    r"(UNIQUE|U)?(SUBJ(ECT)?|SUB|PAT(IENT)?|PT|PART(ICIPANT)?|PERSON)(ID|NO|NR|NUM|NUMBER|CODE|IDENTIFIER)?",
    r"[PS]?ID|(RECORD|CASE|RAND(OM)?|SCREEN(ING)?|STUDY)(NO|NUM|NUMBER)|(RECORD|CASE|RAND)ID",
    r".*(SUBJ|PATIENT|PARTICIPANT).*|.*(?<!STUDY)(?<!SITE)(?<!ROW)ID",
)
ARM = (
    r"TRT01P|TRTP|(PLANNED|RAND(OMI[SZ]ED)?|ASSIGNED)(ARM|TRT|TREATMENT|GROUP)",
    r"(STUDY)?(ARM|TRT|TX|RX|TREAT(MENT)?|THERAPY|DRUG|INTERVENTION|ALLOCATION|REGIMEN)(ARM|GROUP|GRP|NAME)?",
    r"TRT01A|TRTA|ACTARM|ARMCD|GROUP|GRP|GRUPPE|GROUPE|GRUPO|CONDITION|COHORT|DOSE(GROUP)?",
    r".*(TRT|ARM|TREAT|THERAPY|GROUP|GRP|RANDOM|ALLOC).*",
)
NOT_AN_ARM = re.compile(r"(DT|DTC|DTM|FL|FLAG)$|DATE|^AGE|BMI|DUR|START|END|STOP|REAS|STAT|DISC|COMPL|PRIOR|PREV|SITE")
CONTROL = re.compile(r"placebo|control|vehicle|sham|usual care|standard (of )?care|^(pbo|pla|plc|ctrl|soc|tau)$", re.I)
NO_TREATMENT = re.compile(
    r"0 ?[a-zµ/]*|no|none|false|untreated|no treatment|wait(ing)?.?list|reference|comparator", re.I
)
VISIT = (
    r"AVISIT",
    r"(ANALYSIS|STUDY)?(VISITE?|VIS|TIMEPOINT|TPT?|WEEK|WK|MONTH)(NAME|LABEL)?",
    r".*(VISIT|TIMEPOINT|WEEK|MONTH).*|VIS(NO|NUM)|(REDCAP)?EVENT(NAME)?",
    r"T|TIME|DAY|OCCASION|WAVE|SESSION|ASSESSMENT|CYCLE|PERIOD|FOLLOWUP|FU|YEAR",
    r".*(TIME|DAY).*",
)
VISIT_LABEL = re.compile(r"(week|wk|w|month|mo|m|day|d|visit|v|t|cycle)[\s_.-]*\d+.*|baseline", re.IGNORECASE)
PARAMETER = (
    r"PARAMCD",
    r"PARAM(ETER)?(CD|CODE)|.*TEST(CD|CODE)",
    r"PARAM(ETER)?(NAME)?|(..|LAB)?TEST(NAME)?|MEASURE(MENT)?|OUTCOME|ENDPOINT|VARIABLE|ANALYTE|SCALE|INSTRUMENT",
)
DATE = (r"ADT", r"(VIS(IT)?|ASSESS(MENT)?|COLLECTION|SAMPLE|OBS)?(DATE|DT|DAT)|DATEOFVISIT|ADTM|(LB|QS|VS|EG)DTC")


def guess_subject(bds: Table, adsl: Table | None) -> str:
    if bds.has("USUBJID"):
        return "USUBJID"

    def could_be_subject(column: str) -> bool:
        cells = names(bds.cells(column))
        distinct = cells.drop_duplicates()
        has_fractions = distinct.str.fullmatch(r"-?\d*[.,]\d+").any()
        is_filled_in = (cells != "").mean() > 0.95
        return not has_fractions and is_filled_in and len(distinct) >= 6 and not holds_dates(bds, column)

    in_both_tables = [column for column in bds.frame.columns if adsl and adsl.has(column)]
    columns = in_both_tables or list(bds.frame.columns)
    candidates = [
        column for column in likeliest(bds.frame.columns, SUBJECT) if column in columns and could_be_subject(column)
    ]
    if not candidates:
        return next(filter(could_be_subject, columns[:3]), "")
    # An identifier that repeats is the subject's; one that does not may be the row's.
    repeating = [column for column in candidates if bds.cells(column).duplicated().mean() > 0.3]
    return repeating[0] if repeating else candidates[0]


def guess_parameter(bds: Table, subject: str, parameter: str | None) -> str:
    """Return the column that has the `parameter` asked for, or else one whose name says that it lists them."""
    named = likeliest(bds.frame.columns, PARAMETER)
    candidates = [column for column in named if numbers_in(bds, column) is None and levels(bds, column)]
    if parameter:
        for column in dict.fromkeys([*candidates, *bds.frame.columns]):
            if match_key(parameter) in map(match_key, levels(bds, column)):
                return column
        return ""
    if not subject:
        return ""
    visit = guess_visit(bds, subject)
    if visit and bds.frame.duplicated([subject, visit]).mean() < 0.2:  # then OUTCOME, say, is a result and not a name
        return ""
    ids = names(bds.cells(subject))
    return next((column for column in candidates if share_varying(bds.cells(column), ids) > 0.5), "")


def guess_arm(bds: Table, adsl: Table | None, subject: str) -> str:
    """Return a column with a few levels, one for each subject. A level such as Placebo outranks any name."""
    ids = names(bds.cells(subject)) if subject else pd.Series()
    period = next(filter(bds.has, PERIOD_NUMBERS), "")
    if subject and period and period != guess_visit(bds, subject):  # in a crossover, each period has its own arm
        ids = ids + "/" + names(bds.cells(period))
    candidates = []
    for table in filter(None, (adsl, bds)):
        for column in table.frame.columns:
            if NOT_AN_ARM.search(bare_name(column)) or table.cells(column).nunique() > limits.ARMS + 5:
                continue
            arms = levels(table, column)
            has_control = any(CONTROL.search(arm) for arm in arms)
            if not arms or holds_dates(table, column) or not (has_control or name_fits(column, ARM)):
                continue
            if table is bds and subject and share_varying(bds.cells(column), ids) > 0.1:
                continue
            doubts = (len(arms) < 2, not has_control, name_rank(column, ARM))  # the gravest is first
            candidates.append((doubts, str(column)))
    return min(candidates, key=lambda candidate: candidate[0])[1] if candidates else ""


def guess_reference(table: Table | None, column: str) -> tuple[str, str]:
    """Return the control arm and the evidence for it. Both are empty unless the data single one out."""
    arms = levels(table, column) if table else []
    # Placebo comes before "Placebo + methotrexate", and that before "Drug + placebo".
    for says_control in (CONTROL.fullmatch, CONTROL.match, CONTROL.search, NO_TREATMENT.fullmatch):
        controls = [arm for arm in arms if says_control(arm)]
        if controls:
            return (controls[0], "By its name, it is this one.") if len(controls) == 1 else ("", "")
    if table and table.has(f"{column}N"):
        coded_zero = names(table.cells(column))[table.numbers(table.cells(f"{column}N")) == 0].unique()
        if len(coded_zero) == 1 and coded_zero[0]:
            return str(coded_zero[0]), f"{column}N is 0 for this one."
    return "", ""


def guess_visit(bds: Table, subject: str) -> str:
    """Return AVISIT, or a column with a few values that most subjects share, as they do not share actual days."""
    if bds.has("AVISIT"):
        return "AVISIT"
    ids = names(bds.cells(subject))
    doubts: dict[str, tuple[int, ...]] = {}  # what counts against each column, with the gravest first
    for column in bds.frame.columns.drop(subject):
        if bds.cells(column).nunique() > 5 * limits.VISITS or holds_dates(bds, column):
            continue
        labels = levels(bds, column)
        like_visits = [label for label in labels if VISIT_LABEL.fullmatch(label)]
        labelled_as_visits = len(like_visits) >= len(labels) / 2
        if not labels or not (labelled_as_visits or name_fits(column, VISIT)):
            continue
        cells = names(bds.cells(column))
        filled = cells[cells != ""]
        is_shared = ids[cells != ""].groupby(cells).nunique().max() >= 0.5 * ids.nunique()
        varies = share_varying(cells, ids) > 0.3
        if is_shared and (varies or len(labels) == 1):
            # Study days scatter about the planned ones: if no subject has over m, many lie outside the m commonest.
            most_of_a_subject = filled.groupby(ids).nunique().max()
            is_scattered = bool(filled.value_counts()[:most_of_a_subject].sum() < 0.9 * len(filled))
            doubts[column] = (not varies, is_scattered, not labelled_as_visits, name_rank(column, VISIT), len(labels))
    return min(doubts, key=lambda column: doubts[column], default="")


def guess_date(bds: Table, subject: str) -> str:
    ids, named = names(bds.cells(subject)), likeliest(bds.frame.columns, DATE)
    return next((column for column in named if ids.is_unique or share_varying(bds.cells(column), ids) > 0.3), "")
