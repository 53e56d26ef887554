"""`read_carried` gathers what the imputed data carry over from their source. A flaw in it stops nothing."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import floor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.trial import NO_LEVEL, Flags, Term, Texts, Trial
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.imputed_data import ADAM_LABELS, ADAM_NAME, TEXT_BYTES, is_treatment_variable, standard_label
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.baseline import at_baseline
from rtbmi.sources.adam.prepared import Carried, SubjectVariable, Visits
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit, read_dtypes
from rtbmi.sources.adam.records.where import toml_value
from rtbmi.sources.adam.subjects.subject_level import Subjects, sole_values, subject_records
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.numbers import number
from rtbmi.sources.cells.text import names


def read_carried(
    validation: Validation, subjects: Subjects, trial: Trial, outcome: Observations, arm: str, baseline_visit: str
) -> Carried:
    validation = replace(validation, findings=[])
    baseline_rows = at_baseline(validation, subjects.bds_rows, baseline_visit)
    study_ids, study_source = _study_ids(validation, subjects)
    return Carried(
        study_ids=study_ids,
        variables=_subject_variables(validation, subjects, trial, arm),
        visits=_read_visits(validation, subjects.bds_rows, outcome.records, baseline_rows),
        dtypes=_dtypes(validation, subjects, trial, outcome.records, baseline_rows),
        sources={"STUDYID": study_source, **_sources(validation, baseline_visit)},
        findings=tuple(validation.findings),
    )


def _study_ids(validation: Validation, subjects: Subjects) -> tuple[Texts, str]:
    """Return each subject's STUDYID, since pooled data have several, and where they are from. ADSL comes first."""
    ids, sources = pd.Series(np.nan, subjects.ids, dtype=object), []
    tables = [table for table in reversed(validation.tables) if table.has("STUDYID")]
    for table in tables:
        if ids.notna().all():
            break
        records = subject_records(validation, subjects, table, "STUDYID", names)
        usable = [text for text in records["value"].unique() if 0 < len(text.encode()) <= TEXT_BYTES]
        found = sole_values(records[records["value"].isin(usable)], subjects.ids)
        if found[ids.isna()].notna().any():
            ids = ids.where(ids.notna(), found)
            sources.append(table.column_named("STUDYID"))

    lacking = ids.index[ids.isna()]
    if tables and len(lacking):
        is_one_study = ids.nunique() == 1
        given = f'"{ids.dropna().iloc[0]}", as the others have' if is_one_study else "the study file's study.id"
        problem = (
            f"It is empty, too long, or not the same on every row, for {len(lacking)} subjects, "
            f"such as {quoted(lacking[:3])}. In the imputed data they have {given}."
        )
        validation.warn(tables[0], "column STUDYID", problem, "Give each subject one STUDYID.")
        ids = ids.fillna(ids.dropna().iloc[0] if is_one_study else "")
    return np.array(ids.fillna(""), str), "; else ".join(sources)


def _dtypes(
    validation: Validation, subjects: Subjects, trial: Trial, records: pd.DataFrame, baseline_rows: pd.Index
) -> dict[str, Flags]:
    """Return which values have each DTYPE. A baseline has that of the rows that hold it, if they agree."""
    bds = validation.bds
    if not bds.has("DTYPE"):
        return {}
    flagged = validation.records(bds, baseline_rows, validation.columns.value, bds.numbers)
    baseline = trial.baseline[subjects.ids.get_indexer(pd.Index(flagged["subject"]))]
    flagged = flagged.assign(value=read_dtypes(bds, baseline_rows))[flagged["value"] == baseline]
    of_baseline = sole_values(flagged, subjects.ids).fillna("")

    cells = {}
    for dtype in sorted({*records["dtype"].unique(), *of_baseline.unique()} - {""}):
        with_it = records[records["dtype"] == dtype]
        has_it = ~np.isnan(by_subject_and_visit(validation, subjects.ids, with_it, with_it["value"]))
        was_not_discarded = ~np.isnan(trial.outcome)
        cells[dtype] = np.column_stack([of_baseline == dtype, has_it & was_not_discarded])
    return cells


def _sources(validation: Validation, baseline_visit: str) -> dict[str, str]:
    """Return the file and column behind each variable that the study file may name otherwise, or "" for none."""
    bds, columns = validation.bds, validation.columns
    in_bds = {"PARAMCD": columns.parameter, "PARAM": "PARAM", "AVISIT": columns.visit, "AVAL": columns.value}
    sources = {name: bds.column_named(column) if bds.has(column) else "" for name, column in in_bds.items()}
    if validation.wide:
        sources |= {"AVISIT": f"{bds.name}, the names of its columns", "AVAL": f"{bds.name}, the visit's column"}

    # The sources of the baseline are listed in the order in which `read_baselines` tries them.
    in_column = [table.column_named(columns.baseline) for table in validation.tables if table.has(columns.baseline)]
    rows = f'visit "{baseline_visit}"' if baseline_visit else "the ABLFL row" if bds.has("ABLFL") else ""
    on_rows = [f"{sources['AVAL']} at {rows}"] if rows else []
    baselines = [*in_column[:1], *on_rows, *in_column[1:]] if validation.selection.has_baseline else []
    subject = validation.home_or_bds(columns.subject).column_named(columns.subject)
    if validation.wide and columns.subject.upper() not in validation.wide_columns:
        subject = f"{bds.name}, the number of the row"
    return sources | {"USUBJID": subject, "BASE": "; else ".join(baselines)}


# --- These name and number the visits, since ADaM has AVISIT and AVISITN one to one.

_BASELINE = "Baseline"


def _read_visits(validation: Validation, rows: pd.Index, records: pd.DataFrame, baseline_rows: pd.Index) -> Visits:
    """Return the visits' names and numbers, from the parameter's `rows` and the `records` that are analysed."""
    bds, columns, listed = validation.bds, validation.columns, validation.selection.visits
    column = "" if validation.wide else next(filter(bds.has, (f"{columns.visit}N".upper(), "AVISITN")), "")
    visit_on_row, is_analysed = names(bds.cells(columns.visit, rows)).to_numpy(), rows.isin(records.index)
    spellings_of, numbers_of = _commonest_first(visit_on_row, visit_on_row, is_analysed), {}
    if column:
        number_on_row = bds.numbers(bds.cells(column, rows)).to_numpy()
        numbered = np.isfinite(number_on_row)
        numbers_of = _commonest_first(visit_on_row[numbered], number_on_row[numbered], is_analysed[numbered])

    spellings = [spellings_of.get(match_key(visit), [visit])[0] for visit in listed]
    numbers = _source_numbers(validation, numbers_of, column) if column else []
    source = bds.column_named(column) if numbers else ""
    if not numbers:  # the visits are numbered from 1, unless their names are numbers
        numbers = [number(visit, ".") for visit in listed]
        if not np.isfinite(numbers).all() or len(set(numbers)) < len(listed):
            numbers = [float(position) for position in range(1, len(listed) + 1)]

    # The baseline is named for the visit of its rows, if they have just one and it is not analysed.
    found = sorted(set(visit_on_row[rows.isin(baseline_rows)]))
    baseline = found[0] if len(set(map(match_key, found))) == 1 and found[0] else _BASELINE
    if match_key(baseline) in validation.visit_positions or len(baseline.encode()) > TEXT_BYTES:
        baseline = _BASELINE
    while match_key(baseline) in validation.visit_positions:
        baseline += " value"
    of_baseline = [each for each in numbers_of.get(match_key(baseline), []) if each not in numbers]
    baseline_number = of_baseline[0] if of_baseline else min(0, floor(min(numbers)) - 1)
    return Visits((baseline, *spellings), (float(baseline_number), *numbers), source)


def _commonest_first(visits: NDArray[Any], values: NDArray[Any], is_analysed: Flags) -> dict[str, list[Any]]:
    """Return by match key each visit's values, the commonest first. The three arrays have an entry for each row."""
    analysed: dict[str, Counter[Any]] = defaultdict(Counter)
    others: dict[str, Counter[Any]] = defaultdict(Counter)
    groups = Counter(zip(visits.tolist(), values.tolist(), is_analysed.tolist(), strict=True))
    for (visit, value, are_analysed), size in groups.items():
        counted = analysed if are_analysed else others
        counted[match_key(visit)][value] += size
    by_visit = others | analysed  # the rows analysed decide, since one that is carried forward may differ
    return {key: sorted(sizes, key=lambda value: (-sizes[value], value)) for key, sizes in by_visit.items()}


def _source_numbers(validation: Validation, numbers_of: dict[str, list[float]], column: str) -> list[float]:
    """Return the source's number for each listed visit, or none at all unless each has a number of its own."""
    bds, place, remedy = validation.bds, f"column {column}", "Give each visit one number, and each number one visit."
    found = {visit: numbers_of.get(match_key(visit), []) for visit in validation.selection.visits}
    commonest = [numbers[0] for numbers in found.values() if numbers]
    flawed = [visit for visit, numbers in found.items() if not numbers or commonest.count(numbers[0]) > 1]
    if flawed:
        problem = f"It has no number of its own for {quoted(flawed, 5)}, so the imputed data number the visits anew."
        validation.warn(bds, place, problem, remedy)
        return []
    for visit, numbers in found.items():
        if len(numbers) > 1:
            problem = (
                f'The rows of visit "{visit}" have {len(numbers)} different numbers. '
                f"The imputed data give them all the commonest, {numbers[0]:.12g}."
            )
            validation.warn(bds, place, problem, remedy)
    return commonest


# --- These give the subject-level variables, under the source's names wherever ADaM allows them.

# ADaM's numeric twins, such as AGEGR1N, stay numbers when they are factors.
_NUMERIC_TWIN = re.compile(r".*\dN|.*FN|RACEN|SEXN")
_ALWAYS_THERE = ADAM_LABELS.keys() - {"PCHG", "R2BASE"}


def _subject_variables(
    validation: Validation, subjects: Subjects, trial: Trial, arm: str
) -> tuple[SubjectVariable, ...]:
    """Return the arm, population flag, terms and subgroups. A column that has two roles is there once."""
    arm_and_flag = list(_arm(validation, subjects, trial, arm.upper()))
    if validation.selection.population:
        arm_and_flag.append(_population_flag(validation, len(trial.arm)))

    terms = []
    for term in trial.terms:
        kind = "factor" if term.levels else "covariate"
        models = "the imputation model only" if term.ancillary else "the imputation model and the analysis"
        role = f"A {kind} in {models}.{_filled_in(validation, term.name)}"
        terms.append(_variable(validation, term.name, _values(term), role))
    for term in trial.donor_terms or ():
        role = f"A {'factor' if term.levels else 'covariate'} in the retrieved dropouts' regression."
        role += "" if any(term is each for each in trial.terms) else _filled_in(validation, term.name)
        if term.levels:
            term = Term(term.name, np.nan_to_num(term.values, nan=len(term.levels)), (*term.levels, NO_LEVEL))
        terms.append(_variable(validation, term.name, _values(term, NO_LEVEL), role))
    for subgroup in trial.subgroups:
        terms.append(_variable(validation, subgroup.name, _values(subgroup, NO_LEVEL), "It defines subgroups."))

    variables: dict[str, SubjectVariable] = {}
    for variable in (*arm_and_flag, *terms):
        same_name = variables.get(variable.name)
        if same_name and same_name.source == variable.source:
            variables[variable.name] = replace(same_name, role=f"{same_name.role} {variable.role}")
        elif same_name or variable.name in _ALWAYS_THERE:
            taken = {*ADAM_LABELS, *variables, *(term.name for term in terms)}
            numbered = (f"{variable.name[: 8 - len(str(suffix))]}{suffix}" for suffix in count(1))
            name = next(each for each in numbered if each not in taken)
            _note_name(validation, variable.name, name, "since it has another column of that name")
            variables[name] = replace(variable, name=name)
        else:
            variables[variable.name] = variable
    return tuple(variables.values())


def _population_flag(validation: Validation, subjects: int) -> SubjectVariable:
    """Return the population's flag. It is the source's own if there is one, and is made up for conditions."""
    selection, values = validation.selection, np.full(subjects, "Y")
    role = "It is Y on every row, since no other subject is analysed."
    if not isinstance(selection.population, str):
        conditions = selection.population_conditions
        met = " and ".join(f"{name.upper()} is {' or '.join(map(toml_value, conditions[name]))}" for name in conditions)
        source = "; ".join(validation.home_or_bds(name).column_named(name) for name in conditions)
        return SubjectVariable("POPFL", "Analysis Population Flag", values, source, f"The population: {met}. {role}")

    flag = _variable(validation, selection.population, values, f"The population. {role}")
    name = flag.name if flag.name.endswith("FL") else f"{flag.name}FL"
    is_another_column = name != flag.name and validation.home_of(name)
    if is_another_column or not ADAM_NAME.fullmatch(name):
        name = "POPFL"
    if name != flag.name:
        _note_name(validation, flag.name, name, "since ADaM's flags have names of at most 8 characters that end in FL")
    return replace(flag, name=name)


def _variable(validation: Validation, column: str, values: NDArray[Any], role: str) -> SubjectVariable:
    table, name = validation.home_or_bds(column), column.upper()
    label = table.labels.get(name) or standard_label(name) or column
    return SubjectVariable(name, label, values, table.column_named(column), role)


def _filled_in(validation: Validation, column: str) -> str:
    """Return a sentence on the subjects who were given a value of this term, or nothing if there are none."""
    for each in validation.filled:
        if (each.key, each.column) == ("missing_covariates", column):
            given = "commonest level" if isinstance(each.value, str) else "mean"
            return f" Subjects who had none are given the {given}: {each.subjects.sum()}."
    return ""


def _arm(validation: Validation, subjects: Subjects, trial: Trial, column: str) -> Iterator[SubjectVariable]:
    """Yield the arm's variables. ADaM needs one of its treatment variables, so any other name gets one beside it."""
    role = f'The arm. The reference is "{trial.arms[trial.reference]}".'
    arm = _variable(validation, column, np.array(trial.arms)[trial.arm], role)
    if validation.selection.dummy_arms:
        arm = replace(arm, source="", role=f"A dummy, drawn from the subject's identifier and study.arms. {role}")
    standard = "TRTA" if column in ("ACTARM", "ACTARMCD") else "TRTP"
    if ADAM_NAME.fullmatch(column):
        yield arm
    else:
        _note_name(validation, column, standard, "since ADaM's names have at most 8 letters, digits or underscores")

    twin = f"{column}N"  # which numbers the arms, and is carried if it is one to one with them
    table = validation.home_of(twin)
    if table and ADAM_NAME.fullmatch(twin):
        records = subject_records(validation, subjects, table, twin, table.numbers)
        records["arm"] = trial.arm[subjects.ids.get_indexer(pd.Index(records["subject"]))]
        pairs = records.loc[records["value"].notna(), ["arm", "value"]].drop_duplicates().sort_values("arm")
        codes = pairs["value"].to_numpy(float)
        if list(pairs["arm"]) == list(range(len(trial.arms))) and pairs["value"].is_unique and np.isfinite(codes).all():
            yield _variable(validation, twin, codes[trial.arm], f"The number of {column}.")
        else:
            problem = f"It does not give each arm of {column} one number of its own, so the imputed data leave it out."
            validation.warn(table, f"column {twin}", problem, "Correct it, if they should have it.")
    if not is_treatment_variable(column):
        yield replace(arm, name=standard, label=standard_label(standard))


def _values(term: Term, missing: str = "") -> NDArray[Any]:
    """Return each subject's value or level. `missing` is the level that stands for none."""
    if not term.levels:
        return term.values
    levels: NDArray[Any] = np.array(["" if level == missing else level for level in term.levels])
    are_whole = all(re.fullmatch(r"|0|-?[1-9][0-9]{0,14}", level) for level in levels)
    if are_whole and _NUMERIC_TWIN.fullmatch(term.name.upper()):
        levels = np.array([float(level or "nan") for level in levels])
    return levels.take(term.values.astype(int))


def _note_name(validation: Validation, column: str, name: str, why: str) -> None:
    validation.note(validation.home_or_bds(column), f"column {column}", f"The ADaM dataset calls it {name}, {why}.")
