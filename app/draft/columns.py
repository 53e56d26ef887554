"""Which column plays which part in data that are not ADaM. A name proposes, and the values must bear it out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.change import CHANGE_NAME, ROWS_COMPARED, change_from
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table

# Patterns for a whole name, less its punctuation. The likeliest comes first.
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
VALUE = (r"AVAL", r"VALUE|VAL|RESULT|OUTCOME|RESPONSE|Y|..STRESN", r".*(VALUE|RESULT|SCORE|OUTCOME|TOTAL).*")
AFTER = re.compile(r"POST|FINAL|END|FOLLOW|AFTER|VALUE|RESULT|SCORE|OUTCOME")
NOT_A_VALUE = re.compile(
    r"(SEQ|DY|DAYS?|DT|DTM|DATE|NUM|NUMBER|ID)$|VISIT|WEEK|^(ROW|INDEX|OBS|AGE|ATPTN|PARAMN|TIME)$"
)
BASELINE = (
    r"BASE|BASELINE|(BASE|BASELINE|BAS|BL|BSL|BSLN)(VAL|VALUE)?|PRE",
    r"(BAS|BL|BSL|PRE).*|.*(BASE|BASELINE|BL|BSL|PRE)",
    r".*[A-Z]0+",
)
DATE = (r"ADT", r"(VIS(IT)?|ASSESS(MENT)?|COLLECTION|SAMPLE|OBS)?(DATE|DT|DAT)|DATEOFVISIT|ADTM|(LB|QS|VS|EG)DTC")
LAST_DOSE = (
    r"TRTEDT|TR01EDT",
    r"TRTEDTM|RFXENDTC|EOTDT|EOTDATE|(DATE(OF)?)?(LAST|LST)DOSE?(DT|DATE)?|(TRT|TREATMENT)(END|STOP)(DT|DATE)?",
)
REASON = (r"DCTREAS|DCT01RS", r"DCSREAS|DCDECOD|DCREASCD|DSDECOD", r".*(REASON|REAS)|REASON.*|DISPOSITION")

Candidate = tuple[tuple[int, ...], str]  # what counts against a column, the gravest first; and its name


def _best(candidates: list[Candidate]) -> str:
    return min(candidates, key=lambda candidate: candidate[0])[1] if candidates else ""


def bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.upper())


def rank(name: str, patterns: Sequence[str]) -> int:
    """The first pattern that the name fits; the number of patterns if it fits none."""
    return next((i for i, pattern in enumerate(patterns) if re.fullmatch(pattern, bare(name))), len(patterns))


def named(table: Table, patterns: Sequence[str]) -> list[str]:
    """The columns that fit a pattern, the likeliest first."""
    fitting = [str(column) for column in table.frame.columns if rank(column, patterns) < len(patterns)]
    return sorted(fitting, key=lambda column: rank(column, patterns))


def levels(table: Table, column: str) -> list[str]:
    return [level for level in names(table.cells(column).drop_duplicates()).unique() if level]


def numbers_in(table: Table, column: str) -> pd.Series | None:
    """None unless the column is mostly numbers, and not all the same."""
    if (
        not table.has(column)
        or not np.isfinite(table.numbers(table.cells(column).dropna().drop_duplicates()[:50])).any()
    ):
        return None
    values = table.numbers(table.cells(column))
    finite = values.where(np.isfinite(values))
    return finite if finite.nunique() > 1 and finite.count() >= 0.8 * values.count() else None


def _is_dates(table: Table, column: str) -> bool:
    dated = re.compile(r"\d{4}-\d\d-\d\d|\d{1,2}[/.-]?(\d{1,2}[/.-]|[A-Za-z]{3}-?)\d{4}")
    return any(dated.match(level) for level in names(table.cells(column).dropna()[:5]))


def _share_varying(values: pd.Series, subject: pd.Series) -> float:
    """Of the subjects."""
    return float((values.groupby(subject).nunique() > 1).mean())


def subject_column(bds: Table, adsl: Table | None) -> str:
    if bds.has("USUBJID"):
        return "USUBJID"

    def could_be(column: str) -> bool:
        cells = names(bds.cells(column))
        whole = not cells.drop_duplicates().str.fullmatch(r"-?\d*[.,]\d+").any()
        return whole and (cells != "").mean() > 0.95 and cells.nunique() >= 6 and not _is_dates(bds, column)

    columns = [column for column in bds.frame.columns if adsl and adsl.has(column)] or list(bds.frame.columns)
    by_name = [column for column in named(bds, SUBJECT) if column in columns and could_be(column)]
    candidates = by_name or [column for column in columns[:3] if could_be(column)]
    # An identifier that repeats is the subject's; one that does not may be the row's.
    repeating = [column for column in candidates if bds.cells(column).duplicated().mean() > 0.3]
    return str(next(iter(repeating if by_name and repeating else candidates), ""))


def parameter_column(bds: Table, subject: str, parameter: str | None) -> str:
    """For data with no PARAMCD: the column that has the parameter asked for, or whose name says that it lists them."""
    by_name = [column for column in named(bds, PARAMETER) if numbers_in(bds, column) is None and levels(bds, column)]
    if parameter:
        columns = dict.fromkeys([*by_name, *bds.frame.columns])
        return str(next((c for c in columns if match_key(parameter) in map(match_key, levels(bds, c))), ""))
    if not subject:
        return ""
    ids, visit = names(bds.cells(subject)), "AVISIT" if bds.has("AVISIT") else visit_column(bds, subject)
    if visit and bds.frame.duplicated([subject, visit]).mean() < 0.2:  # then OUTCOME, say, is a result and not a name
        return ""
    return next((column for column in by_name if _share_varying(bds.cells(column), ids) > 0.5), "")


def arm_column(bds: Table, adsl: Table | None, subject: str) -> str:
    """One with a few levels, the same on all of a subject's rows. A level such as Placebo outranks any name."""
    candidates: list[Candidate] = []
    for table in filter(None, (adsl, bds)):
        for column in table.frame.columns:
            if NOT_AN_ARM.search(bare(column)) or table.cells(column).nunique() > limits.ARMS + 5:
                continue
            arms = levels(table, column)
            has_control = any(map(CONTROL.search, arms))
            if not arms or _is_dates(table, column) or not (has_control or rank(column, ARM) < len(ARM)):
                continue
            if table is bds and subject and _share_varying(bds.cells(column), names(bds.cells(subject))) > 0.1:
                continue
            candidates.append(((len(arms) < 2, not has_control, rank(column, ARM)), str(column)))
    return _best(candidates)


def visit_column(bds: Table, subject: str) -> str:
    """One whose few values most subjects share, which an actual day or date is not."""
    ids, candidates = names(bds.cells(subject)), list[Candidate]()
    for column in bds.frame.columns.drop(subject):
        if bds.cells(column).nunique() > 5 * limits.VISITS or _is_dates(bds, column):
            continue
        labels = levels(bds, column)
        labelled = 2 * len(list(filter(VISIT_LABEL.fullmatch, labels))) >= len(labels)
        if not labels or not (labelled or rank(column, VISIT) < len(VISIT)):
            continue
        cells = names(bds.cells(column))
        shared = ids[cells != ""].groupby(cells).nunique().max() >= 0.5 * ids.nunique()
        changes = _share_varying(cells, ids) > 0.3
        if shared and (changes or len(labels) == 1):
            candidates.append(((not changes, not labelled, rank(column, VISIT)), str(column)))
    return _best(candidates)


def date_column(bds: Table, subject: str) -> str:
    ids = names(bds.cells(subject))
    varying = (c for c in named(bds, DATE) if ids.is_unique or _share_varying(bds.cells(c), ids) > 0.3)
    return next(varying, "")


@dataclass(frozen=True)
class Outcome:
    value: str
    baseline: str  # a column or a visit; empty if there is none
    others: tuple[str, ...] = ()  # columns that could be the value too


def outcome_columns(
    bds: Table, adsl: Table | None, subject: str, taken: Sequence[str], baseline_visit: str, at_baseline: pd.Series
) -> Outcome:
    """The value and its baseline, guessed together since each bears out the other.

    `at_baseline` marks the rows that ABLFL flags, or else those of `baseline_visit`.
    """
    if bds.has("AVAL") and (bds.has("BASE") or bds.has("ABLFL")):
        return Outcome(_source_of_aval(bds), "BASE")
    ids = names(bds.cells(subject))
    numeric = {str(c): found for c in bds.frame.columns if c not in taken and (found := numbers_in(bds, c)) is not None}
    baselines = dict(_baseline_columns(bds, adsl, subject, numeric))

    def could_be_value(column: str) -> bool:
        if NOT_A_VALUE.search(bare(column)):
            return False
        if not ids.is_unique:
            return _share_varying(numeric[column], ids) > 0.3
        # With one row for each subject, the outcome is told from a covariate by its name or by its baseline.
        by_name = AFTER.search(column) or rank(column, VALUE) < len(VALUE)
        paired = any(_named_alike(column, name) or _goes_with(numeric[column], x) for name, x in baselines.items())
        return column not in baselines and bool(by_name or paired)

    values = {column: cells for column, cells in numeric.items() if could_be_value(column)}
    pairs = []
    for column, cells in ({"AVAL": numeric["AVAL"]} if "AVAL" in numeric else values).items():
        options = {name: found for name, found in baselines.items() if name != column}
        if at_baseline.any():
            options[baseline_visit] = ids.map(cells[at_baseline].groupby(ids).mean()).astype(float)
        for name, baseline in options.items() or [("", cells * np.nan)]:
            merit = _merit(column, name, cells[~at_baseline], baseline[~at_baseline], numeric)
            pairs.append((merit, column, name))
    if not pairs:
        return Outcome("AVAL" if bds.has("AVAL") else "", next(iter(baselines), baseline_visit))
    _, value, chosen = max(pairs, key=lambda pair: pair[0])
    others = (column for column in values if column != value and not CHANGE_NAME.search(column))
    return Outcome(value, chosen, tuple(others))


def _source_of_aval(bds: Table) -> str:
    """AVAL, unless it is another column's change from BASE."""
    if not bds.has("BASE"):
        return "AVAL"
    rows = bds.frame.index[:: max(1, len(bds.frame) // ROWS_COMPARED)]
    some = {str(column): bds.numbers(bds.cells(column, rows)).to_numpy() for column in bds.frame.columns}
    kinds = {column: change_from(some["AVAL"], values, some["BASE"]) for column, values in some.items()}
    return next((column for column, kind in kinds.items() if kind not in ("", "reduction")), "AVAL")


def _baseline_columns(
    bds: Table, adsl: Table | None, subject: str, numeric: dict[str, pd.Series]
) -> Iterator[tuple[str, pd.Series]]:
    """Each column that may be a baseline, with its value on each BDS row."""
    ids = names(bds.cells(subject))
    for column in named(bds, BASELINE):
        if column in numeric and not CHANGE_NAME.search(column) and not NOT_A_VALUE.search(bare(column)):
            by_subject = numeric[column].groupby(ids)
            if (by_subject.nunique() > 1).mean() < 0.1 or rank(column, BASELINE) == 0:
                yield column, numeric[column].fillna(by_subject.transform("first"))
    for column in named(adsl, BASELINE) if adsl and adsl.has(subject) else ():
        if adsl and not bds.has(column) and (found := numbers_in(adsl, column)) is not None:
            yield column, ids.map(found.groupby(names(adsl.cells(subject))).first()).astype(float)


def _goes_with(value: pd.Series, baseline: pd.Series) -> bool:
    both = value.notna() & baseline.notna()
    value, baseline = value[both], baseline[both]
    if value.nunique() < 3 or baseline.nunique() < 3:
        return False
    return bool(abs(value.median() - baseline.median()) < 3 * baseline.std() and value.corr(baseline) > 0.2)


def _named_alike(value: str, baseline: str) -> bool:
    """As are WEIGHT and BASE_WEIGHT."""
    stem = re.sub(r"VALUE|BASELINE|BASE|BSL|BL|PRE|0+$", "", bare(baseline))
    return len(stem) > 1 and stem in bare(value)


def _merit(
    column: str, baseline_name: str, value: pd.Series, baseline: pd.Series, numeric: dict[str, pd.Series]
) -> tuple[float, ...]:
    """How well a value and a baseline go together. Earlier items outrank later ones."""
    some = value.index[value.notna() & baseline.notna()][:1000]
    y, x = value.loc[some].to_numpy(), baseline.loc[some].to_numpy()
    others = [cells.loc[some].to_numpy() for name, cells in numeric.items() if name != column]
    is_a_change = bool(CHANGE_NAME.search(column)) or any(change_from(y, other, x) for other in others)
    if len(some) < 3 or not (x.std() and y.std()):
        return (not is_a_change, False, False, False, -rank(column, VALUE))
    has_a_change = any(change_from(other, y, x) for other in others)
    distance = abs(np.median(y) - np.median(x)) / max(x.std(), y.std())
    same_scale = distance < 3 and 1 / 5 < y.std() / x.std() < 5
    correlation = float(np.corrcoef(x, y)[0, 1])
    named_alike = _named_alike(column, baseline_name)
    # A column made to be the baseline outranks a visit that may be one, if they do equally well.
    return (
        not is_a_change,
        has_a_change,
        same_scale or correlation > 0.3,
        correlation > 0.1 or named_alike,
        -rank(column, VALUE),
        named_alike,
        same_scale and rank(baseline_name, BASELINE) == 0 and baseline_name in numeric,
        round(correlation, 2) + same_scale,
    )
