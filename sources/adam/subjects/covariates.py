"""Each subject's covariates, factors, subgroups and stratum."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import NO_LEVEL, Ints, Term
from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.columns import strata_columns, term_columns
from rtbmi.sources.adam.subjects.levels import number_levels
from rtbmi.sources.adam.subjects.subject_level import Subjects, check_filled_in, subject_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.numerals import numbers
from rtbmi.sources.cells.text import each_distinct, is_missing, texts


def read_terms(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    """Less any whose column is absent, which has its own finding."""
    terms = [_read_term(validation, subjects, column, key) for column, key in term_columns(validation.selection)]
    return tuple(term for term in terms if term)


def _read_term(validation: Validation, subjects: Subjects, column: str, key: str) -> Term | None:
    """`key` is the study file's, such as "ancillary.factors"."""
    is_factor, is_ancillary = key.endswith("factors"), key.startswith("ancillary")
    table = validation.home_or_bds(column)
    convert = _factor_levels if is_factor else table.numbers
    hint = f"Give a number. If {column} is a category, list it under {key.replace('covariates', 'factors')} instead."
    values = subject_values(validation, subjects, column, convert, hint=hint)
    if values is None:
        return None
    remedy = f"Fill it in as the analysis plan says, or remove {column} from {key}."
    check_filled_in(validation, subjects, column, values, remedy)
    if not is_factor:
        return Term(column, values.to_numpy(float), (), is_ancillary)

    positions, levels = number_levels(validation, column, values, "level")
    for level in levels:
        if level and is_missing(level):
            problem = f'"{level}" is taken as a level, not as missing. Subjects with it: {(values == level).sum()}.'
            validation.note(table, f"column {column}", problem)
    return Term(column, positions.astype(float), levels, is_ancillary)


def read_subgroups(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    subgroups = [_read_subgroup(validation, subjects, column) for column in validation.selection.subgroups]
    return tuple(subgroup for subgroup in subgroups if subgroup)


def _read_subgroup(validation: Validation, subjects: Subjects, column: str) -> Term | None:
    """Unlike a factor it may be empty for some, since the main analysis does not need it."""
    values = subject_values(validation, subjects, column, _factor_levels)
    if values is None:
        return None
    table, place = validation.home_or_bds(column), f"column {column}"
    if values.nunique() > limits.SUBGROUP_LEVELS:
        problem = f"It has {values.nunique():,} values, and a subgroup may have {limits.SUBGROUP_LEVELS}."
        validation.error(table, place, problem, "List a column of categories under subgroups, such as AGEGR1 for AGE.")
        return None

    is_empty = values.isna() | (values == "")
    if is_empty.any():
        problem = (
            f"It is empty for {is_empty.sum()} subjects, such as {quoted(values.index[is_empty][:3])}. "
            f'They are shown as the level "{NO_LEVEL}", which the test of interaction leaves out.'
        )
        validation.warn(table, place, problem, "Fill it in, if their subgroup is known.")
    positions, levels = number_levels(validation, column, values.mask(is_empty, NO_LEVEL), "level")
    return Term(column, positions.astype(float), levels)


def read_strata(validation: Validation, subjects: Subjects) -> Ints | None:
    """Each subject's combination of the `strata` columns. They are numbered as they first appear, not by label."""
    columns = {}
    for column in validation.selection.strata:
        values = subject_values(validation, subjects, column, _factor_levels)
        if values is not None:
            remedy = f"Give the stratum that the subject was randomised in, or remove {column} from strata."
            check_filled_in(validation, subjects, column, values, remedy)
            columns[column] = number_levels(validation, column, values.fillna(""), "level")[0]
    if not columns:
        return None
    return np.asarray(pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup(), np.intp)


def read_likely_strata(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    """ADSL's columns that are named as strata are, if the study file names none. A flaw in one stops nothing."""
    if validation.selection.strata or not validation.adsl:
        return ()
    found = []
    for column in strata_columns(validation.adsl):
        values = subject_values(validation.with_empty_log(), subjects, column, _factor_levels)
        if values is not None:
            positions, levels = pd.factorize(values.fillna(""))
            found.append(Term(column, positions.astype(float), tuple(levels)))
    return tuple(found)


def _factor_levels(cells: pd.Series) -> pd.Series:
    """Empty where missing. "NA" is a level, as in North America, unless every other level is a number."""
    written = texts(cells)
    others = pd.Series([text for text in written.unique() if not is_missing(text)], dtype=object)
    others_are_numbers = np.isfinite(numbers(others)).all()

    def level(text: str) -> str:
        if text.upper() == "NA" and not others_are_numbers:
            return text
        return "" if is_missing(text) else text

    return each_distinct(written, level)
