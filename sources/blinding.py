"""These functions keep the real arms out of a blinded study. See docs/blinded.md.

A column of any name may give the arm away, so a blinded study does not list what to leave out. It reads only the
columns that `columns_while_blind` lists, and `check_blinded_study` refuses a study file that names one of the wrong
kind. Nothing here looks at a real arm, or what is refused would itself tell of the arms.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from rtbmi.methods.feasibility.events import each_exists
from rtbmi.schemas import adam_names as usual
from rtbmi.schemas.findings import Finding, in_analysis, quoted, raise_errors, refusal
from rtbmi.schemas.imputed_data import IDENTIFYING_COLUMNS
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.schemas.study import Analysis, Database, Study
from rtbmi.sources.adam.columns import bare_name, columns_read, subject_level_columns
from rtbmi.sources.adam.records.already_imputed import MARKER
from rtbmi.sources.cells.text import names
from rtbmi.sources.planned_arms import arms_by_key
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.table import Table

# --- Which columns give the arm away

_OF_TREATMENT = re.compile(
    r"(TRT|TR)(\d\d)?[PA](G\d+)?N?|(TRTSEQ|TSEQ)[PA](G\d+)?N?|(ACT|RAND|PLANNED|ACTUAL)?ARM(CD|CODE|UD|N)?"
    r"|(RAND|PLANNED|ACTUAL|EX|EC)?(TRT|TREAT|TREATMENT|THERAPY)(ARM|GR|GRP|GROUP|CD|CODE|N)?\d*|KIT(ID|NO|NUM)?"
)
_OF_A_DOSE = re.compile(r".*DOSE.*|DOS.*|E[XC]DOS.*|CUMDOS.*|AVGDD")
# A date, a flag or a reason about dosing is no amount, and a dose at baseline is that of another drug.
_NOT_THE_TRIALS_DOSE = re.compile(r".*(DATE|REAS).*|.*(DT|DTM|DTC|DY|FL|BL)|(BL|BASE|PRIOR).*")


# No result depends on these, and they are not stored. The checks look at them, so a dry run must too.
HARMLESS = re.compile(
    "|".join(
        [usual.ANALYSIS_FLAG.pattern, *usual.VISIT_NUMBERS, *usual.STUDY_DAYS, r"STRAT(A|\d+)[RV]N?", MARKER.pattern]
    )
)


def gives_arm_away(column: str, study: Study) -> bool:
    """Tell whether the column's name is that of an arm or of a dose, in ADaM or in this study."""
    name, own = bare_name(column), bare_name(study.columns.arm or "")
    if _OF_TREATMENT.fullmatch(name) or (own and name in (own, f"{own}N", f"{own}CD")):
        return True
    return bool(_OF_A_DOSE.fullmatch(name) and not _NOT_THE_TRIALS_DOSE.fullmatch(name))


def columns_while_blind(study: Study, analyses: Sequence[Analysis]) -> set[str]:
    """Return every column that a blinded run of these analyses reads and stores, in upper case."""
    read = {name for analysis in analyses for name in columns_read(study.columns, analysis)}
    read |= {*usual.DEATH_COLUMNS, *usual.DISCONTINUATION_COLUMNS, *IDENTIFYING_COLUMNS, study.columns.date.upper()}
    read |= {study.monitoring.site.upper()} if study.monitoring.site else set(usual.SITE_COLUMNS)
    return {name for name in read if not gives_arm_away(name, study)}


# --- What a blinded study file may not do

IS_A_DUMMY = "While study.blind is true, no real arm may be used."


def check_blinded_study(file: StudyFile) -> None:
    """Raise InputError if a blinded study cannot have dummy arms, or names a column that gives the real ones away."""
    study = file.study
    if not study.study.blind:
        return
    findings = [*_check_named_columns(study), *_check_queries(study)]
    if not study.study.arms:
        remedy = "Give each arm its share of the allocation, as in arms = { Placebo = 1, Drug = 2 }."
        findings.append(refusal("key study.arms", "A blinded study needs it, for its dummy arms.", remedy))
    for analysis in study.analysis if study.study.arms else ():
        findings += [in_analysis(each, file.name, analysis.id) for each in _check_names(analysis, study)]
    raise_errors(replace(finding, file=file.name) for finding in findings)


def _named_columns(study: Study) -> Iterator[tuple[str, str]]:
    """Yield each column that the study file names, but for the arm's own, with the place that names it."""
    for key, column in study.columns:
        if key != "arm":
            yield column, f"key columns.{key}"
    if study.monitoring.site:
        yield study.monitoring.site, "key monitoring.site"
    for analysis in study.analysis:
        for column, key in [*subject_level_columns(analysis), *((column, "where") for column in analysis.where)]:
            yield column, f'analysis "{analysis.id}", key {key}'


def _check_named_columns(study: Study) -> Iterator[Finding]:
    for column, place in _named_columns(study):
        if gives_arm_away(column, study):
            problem = f"{column} is named as a column of the arm or the dose is. {IS_A_DUMMY}"
            yield refusal(place, problem, "Remove it. If it does not tell the arm, give the column another name.")


def _check_queries(study: Study) -> Iterator[Finding]:
    """Yield a refusal for each query that chooses or sorts its rows by the arm. It may select the arm's column."""
    sources = {"bds": study.data.bds, "adsl": study.data.adsl}
    sources |= {f"datasets.{name}": source for name, source in study.data.datasets.items()}
    for key, source in sources.items():
        query = re.sub("'[^']*'", "", source.query or "") if isinstance(source, Database) else ""
        clauses = re.findall(r"\b(?:WHERE|HAVING|ORDER\s+BY)\b(.*?)(?=\bSELECT\b|$)", query, re.IGNORECASE | re.DOTALL)
        if used := [word for word in re.findall(r"\w+", " ".join(clauses)) if gives_arm_away(word, study)]:
            problem = f"The query chooses or sorts its rows by {used[0]}. {IS_A_DUMMY}"
            yield refusal(f"key data.{key}", problem, "Remove that clause. To choose subjects, use `population`.")


def _check_names(analysis: Analysis, study: Study) -> Iterator[Finding]:
    """Yield a refusal for each arm or visit that a key names and the study lacks. No further data could mend that."""
    arms, donors = list(study.study.arms), analysis.donor_kind.donors
    for key, named in arms_by_key(analysis).items():
        yield from each_exists(key, "arm", named, [*arms, *analysis.contrasts] if key == "tipping" else arms)
    of_visits = {f"average.{name}": list(visits) for name, visits in analysis.average.items()}
    for key, named in {**of_visits, "events.donors.stopped_by": list(donors.stopped_by)}.items():
        yield from each_exists(key, "visit", named, analysis.visits)


# --- What is done to each table, once it has been read


def blinded_table(table: Table, study: Study) -> Table:
    """Return the table with no trace of the arms in its order. Raise InputError if a column holds the arms' names."""
    raise_errors(_columns_of_arm_names(table, study))
    table = replace(table, unread=tuple(name for name in table.unread if not gives_arm_away(name, study)))
    if not table.has(study.columns.subject):
        return table
    subjects = names(table.cells(study.columns.subject))
    as_met = [subject for subject in subjects.unique() if subject]
    in_order = sorted(as_met, key=natural_key)
    if as_met == in_order:
        return table
    # A file may be sorted by arm, and then the numbers of its rows would tell each subject's.
    ranks = subjects.map({subject: rank for rank, subject in enumerate([*in_order, ""])})
    frame = table.frame.iloc[ranks.argsort(kind="stable")]
    numbers = pd.Index([f"{number} (once sorted by subject)" for number in range(1, len(frame) + 1)])
    return replace(table, frame=frame.set_axis(numbers))


def _columns_of_arm_names(table: Table, study: Study) -> Iterator[Finding]:
    """Yield a refusal for each column, of whatever name, in which every arm's name is a value."""
    arms = study.study.arms
    if len(arms) < 2 or all(len(arm.strip()) < 3 for arm in arms):  # "A" and "B", or 0 and 1, are in many a column
        return
    for column in table.frame.columns:
        if table.frame[column].dtype.kind == "O":
            values = set(map(match_key, table.frame[column].dropna().unique()))
            if values.issuperset(map(match_key, arms)):
                problem = f"Its values are the names in study.arms, {quoted(arms)}. {IS_A_DUMMY}"
                yield Finding(table.name, f"column {column}", problem, "Remove it from the study file, or the data.")
