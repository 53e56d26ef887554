"""The subject-level variables of the imputed ADaM dataset, under the source's names wherever ADaM allows them."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.trial import NO_LEVEL, Term, Trial
from rtbmi.schemas.imputed_data import ADAM_LABELS, ADAM_NAME, is_treatment_variable, standard_label
from rtbmi.sources.adam.prepared import SubjectVariable
from rtbmi.sources.adam.subjects.subject_level import Subjects, subject_records
from rtbmi.sources.adam.validation import Validation

# ADaM's numeric twins, such as AGEGR1N. They stay numbers when they are factors.
_NUMERIC_TWIN = re.compile(r".*\dN|.*FN|RACEN|SEXN")
_ALWAYS_THERE = ADAM_LABELS.keys() - {"PCHG", "R2BASE"}


def subject_variables(
    validation: Validation, subjects: Subjects, trial: Trial, arm: str
) -> tuple[SubjectVariable, ...]:
    """`arm` is the column. One that has two roles is there once."""
    terms = list(_terms(validation, trial))
    variables: dict[str, SubjectVariable] = {}
    for variable in (*_arm(validation, subjects, trial, arm.upper()), *_population(validation, trial), *terms):
        same_name = variables.get(variable.name)
        if same_name and same_name.source == variable.source:
            variables[variable.name] = replace(same_name, role=f"{same_name.role} {variable.role}")
        elif same_name or variable.name in _ALWAYS_THERE:
            name = _free_name(variable.name, {*ADAM_LABELS, *variables, *(term.name for term in terms)})
            _note_name(validation, variable.name, name, "since it has another column of that name")
            variables[name] = replace(variable, name=name)
        else:
            variables[variable.name] = variable
    return tuple(variables.values())


def _variable(validation: Validation, column: str, values: NDArray[Any], role: str) -> SubjectVariable:
    table, name = validation.home_or_bds(column), column.upper()
    label = table.labels.get(name) or standard_label(name) or column
    return SubjectVariable(name, label, values, table.column_named(column), role)


def _arm(validation: Validation, subjects: Subjects, trial: Trial, column: str) -> Iterator[SubjectVariable]:
    """A BDS must have one of ADaM's treatment variables, so a column of another name gets one beside it."""
    role = f'The arm. The reference is "{trial.arms[trial.reference]}".'
    arm = _variable(validation, column, np.array(trial.arms)[trial.arm], role)
    standard = "TRTA" if column in ("ACTARM", "ACTARMCD") else "TRTP"
    if ADAM_NAME.fullmatch(column):
        yield arm
        yield from _arm_codes(validation, subjects, trial, column)
    else:
        _note_name(validation, column, standard, "since ADaM's names have at most 8 letters, digits or underscores")
    if not is_treatment_variable(column):
        yield replace(arm, name=standard, label=standard_label(standard))


def _arm_codes(validation: Validation, subjects: Subjects, trial: Trial, arm: str) -> Iterator[SubjectVariable]:
    """The arm's numeric twin, if the source has one that is one to one with it."""
    column = f"{arm}N"
    table = validation.home_of(column)
    if table is None or not ADAM_NAME.fullmatch(column):
        return
    records = subject_records(validation, subjects, table, column, table.numbers)
    records["arm"] = trial.arm[subjects.ids.get_indexer(pd.Index(records["subject"]))]
    pairs = records.loc[records["value"].notna(), ["arm", "value"]].drop_duplicates().sort_values("arm")
    codes = pairs["value"].to_numpy(float)
    if list(pairs["arm"]) == list(range(len(trial.arms))) and pairs["value"].is_unique and np.isfinite(codes).all():
        yield _variable(validation, column, codes[trial.arm], f"The number of {arm}.")
    else:
        problem = f"It does not give each arm of {arm} one number of its own, so the imputed data leave it out."
        validation.warn(table, f"column {column}", problem, "Correct it, if they should have it.")


def _population(validation: Validation, trial: Trial) -> Iterator[SubjectVariable]:
    column = validation.selection.population
    if not column:
        return
    role = "The population. It is Y on every row, since no other subject is analysed."
    flag = _variable(validation, column, np.full(len(trial.arm), "Y"), role)
    name = flag.name if flag.name.endswith("FL") else f"{flag.name}FL"
    is_another_column = name != flag.name and validation.home_of(name)
    if is_another_column or not ADAM_NAME.fullmatch(name):
        name = "POPFL"
    if name != flag.name:
        _note_name(validation, flag.name, name, "since ADaM's flags have names of at most 8 characters that end in FL")
    yield replace(flag, name=name)


def _terms(validation: Validation, trial: Trial) -> Iterator[SubjectVariable]:
    for term in trial.terms:
        kind = "factor" if term.levels else "covariate"
        models = "the imputation model only" if term.ancillary else "the imputation model and the analysis"
        yield _variable(validation, term.name, _values(term), f"A {kind} in {models}.")
    for subgroup in trial.subgroups:
        yield _variable(validation, subgroup.name, _values(subgroup, NO_LEVEL), "It defines subgroups.")


def _values(term: Term, missing: str = "") -> NDArray[Any]:
    """`missing` is the level that stands for none."""
    if not term.levels:
        return term.values
    levels: NDArray[Any] = np.array(["" if level == missing else level for level in term.levels])
    are_whole = all(re.fullmatch(r"|0|-?[1-9][0-9]{0,14}", level) for level in levels)
    if are_whole and _NUMERIC_TWIN.fullmatch(term.name.upper()):
        levels = np.array([float(level or "nan") for level in levels])
    return levels.take(term.values.astype(int))


def _free_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name[: 8 - len(str(number))]}{number}" for number in count(1))
    return next(each for each in numbered if each not in taken)


def _note_name(validation: Validation, column: str, name: str, why: str) -> None:
    validation.note(validation.home_or_bds(column), f"column {column}", f"The ADaM dataset calls it {name}, {why}.")
