"""The `read_` functions here read and check each subject's arm, covariates, factors, subgroups and stratum."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd

from rtbmi.methods.trial import NO_LEVEL, Ints, Term
from rtbmi.schemas import breaches, limits
from rtbmi.schemas.adsl import ADSL
from rtbmi.schemas.findings import quoted, raise_errors
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.columns import donor_columns, term_columns
from rtbmi.sources.adam.subjects.missing_terms import filled_term
from rtbmi.sources.adam.subjects.subject_level import Subjects, factor_levels, subject_records, subject_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, is_missing, names

_LARGE_ARM = 10  # subjects
_TOTALS = re.compile(r"((grand|sub) ?)?totals?|sum|mean|average|overall|all", re.IGNORECASE)


def read_arms(validation: Validation, subjects: Subjects, column: str) -> pd.Series | None:
    """Return the name of each subject's arm, or None if the column is absent."""
    remedy = "Fill it in; or if the subject was not randomised, leave it out with `population`."
    arm_names = subject_values(validation, subjects, column, names, ADSL.columns["TRT01P"], remedy)
    if arm_names is None:
        return None

    # TRTP may rightly differ in a later period. If `arm_of_period` has warned of that, it is not told again.
    is_told = any(each.caution and each.place == f"column {column}" for each in validation.findings)
    arm_columns = [column] if validation.columns.arm or is_told else dict.fromkeys([column, "TRTP"])
    bds, home = validation.bds, validation.home_or_bds(column)
    for bds_column in filter(bds.has, arm_columns):
        if bds_column == column and home is bds:  # the arms were read from there
            continue
        records = subject_records(validation, subjects, bds, bds_column, names)
        planned = records["subject"].map(arm_names).fillna("")
        differs = each_distinct(planned, match_key) != each_distinct(records["value"], match_key)
        both_given = (records["value"] != "") & (planned != "")
        conflicts = records[differs & both_given]

        # TRTP may rightly differ from TRT01P by its wording; one column may not.
        report, most_shown = (validation.error, breaches.MOST_LISTED) if bds_column == column else (validation.warn, 1)
        source = f"{column} in {home.name}"
        for _, rows in islice(conflicts.groupby("subject"), most_shown):
            problem = (
                f"The subject is in two arms: {bds_column} is {quoted(rows['value'].unique())} here, but {source} is "
                f'"{planned[rows.index[0]]}". Subjects affected: {conflicts["subject"].nunique()}.'
            )
            report(bds, breaches.place(rows), problem, f"Correct whichever is wrong; the analysis reads {source}.")
    return arm_names


def number_arms(
    validation: Validation, subjects: Subjects, arm_names: pd.Series, column: str
) -> tuple[tuple[str, ...], Ints, int, tuple[int, ...]]:
    """Return the arms' names and, as positions among them, each subject's arm, the reference and the listing order.

    This is the last step that can find an error, so it stops at any so far.
    """
    of_subject, arms = _number_levels(validation, column, arm_names, "arm")
    wanted, home = validation.selection.reference, validation.home_or_bds(column)
    reference = next((arm for arm in arms if match_key(arm) == match_key(wanted)), "")
    if not reference:
        validation.not_found(home, column, "arm", wanted, sorted(arms), "reference")

    # An arm of one subject beside arms of many is likely a slip in its name, or a row of totals.
    sizes = Counter(arms[position] for position in of_subject.tolist() if position >= 0).most_common()
    large = [arm for arm, size in sizes if size >= _LARGE_ARM]
    for lone in (arm for arm, size in sizes if size == 1 and large and len(sizes) <= limits.ARMS):
        place, problem = f'subject "{arm_names.index[arm_names == lone][0]}"', f'No other subject has the arm "{lone}".'
        if meant := next((arm for arm in large if resembles(lone, arm)), ""):
            validation.error(home, place, problem, f'If it is "{meant}", spell it so. If not, give it another name.')
        elif _TOTALS.fullmatch(lone):
            validation.error(home, place, problem, "Remove the row, which looks like one of totals.")
        else:
            validation.warn(home, place, problem, f"Check {column}, and that the row is a subject's.")
    raise_errors(validation.findings)

    # Arms are listed in the order of their numeric code, such as TRT01PN, or else with the reference first.
    listed = [reference, *sorted(set(arms) - {reference}, key=natural_key)]
    if table := validation.home_of(f"{column}N"):
        records = subject_records(validation, subjects, table, f"{column}N", table.numbers)
        arm_on_row = records["subject"].map(arm_names)
        code = records["value"].groupby(arm_on_row).min().reindex(listed)
        if code.notna().all():
            listed.sort(key=lambda arm: code[arm])
    return arms, of_subject, arms.index(reference), tuple(arms.index(arm) for arm in listed)


def read_terms(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    """Return the covariates and factors, less any whose column is absent, which has its own finding."""
    terms, fills = [], validation.selection.missing_covariates == "mean"
    for column, key in term_columns(validation.selection):
        is_factor, is_ancillary = key.endswith("factors"), key.startswith("ancillary")
        table, factors_key = validation.home_or_bds(column), key.replace("covariates", "factors")
        convert, role = (factor_levels, "factor") if is_factor else (table.numbers, "covariate")
        hint = f"Give a number. If {column} is a category, list it under {factors_key} instead."
        remedy = f"Fill it in as the analysis plan says, or remove {column} from {key}."
        if not fills:
            remedy += ' Or set missing_covariates = "mean" or "exclude".'
        values = subject_values(validation, subjects, column, convert, ADSL.columns[role], remedy, hint, fills)
        if values is None:
            continue
        if fills:
            values = filled_term(validation, column, values, is_factor)
        if not is_factor:
            terms.append(Term(column, values.to_numpy(float), (), is_ancillary))
            continue

        positions, levels = _number_levels(validation, column, values, "level")
        for level in levels:
            if level and is_missing(level):
                problem = f'"{level}" is taken as a level, not as missing. Subjects with it: {(values == level).sum()}.'
                if validation.selection.missing_covariates == "error":
                    validation.note(table, f"column {column}", problem)
                else:
                    remedy = "If it means missing, leave those cells empty, so that missing_covariates applies."
                    validation.warn(table, f"column {column}", problem, remedy)
        # A slip in spelling cannot be told by its name from a level that is rare, so every such level is listed.
        sizes = np.bincount(positions[positions >= 0], minlength=len(levels))
        if lone := [level for level, size in zip(levels, sizes, strict=True) if level and size == 1]:
            problem = (
                f"These levels have only one subject each: {quoted(lone)}. Each is fitted to that subject alone, and "
                'with lsmeans = "equal" it weighs as much as any other level. Check the spelling, or pool them.'
            )
            validation.note(table, f"column {column}", problem)
        terms.append(Term(column, positions.astype(float), levels, is_ancillary))
    return tuple(terms)


def read_donor_terms(
    validation: Validation, subjects: Subjects, of_analysis: Sequence[Term], constant: Sequence[str]
) -> tuple[Term, ...] | None:
    """Return the retrieved dropouts' own terms, or None if they have the imputation model's.

    A column that only they use excludes nobody. It may be empty, as one about stopping is for completers, and the
    checks of the plan refuse it only if a donor, or a subject who is imputed from donors, lacks it.
    """
    if not validation.selection.donor_kind.donors.has_own_terms:
        return None
    terms, known = [], {(term.name.upper(), bool(term.levels)): term for term in of_analysis}
    for column, key in donor_columns(validation.selection):
        is_factor, table = key.endswith("factors"), validation.home_or_bds(column)
        if same := known.get((column.upper(), is_factor)):
            terms += [] if same.name in constant else [same]
            continue
        convert, role = (factor_levels, "factor") if is_factor else (table.numbers, "covariate")
        hint = f"Give a number. If {column} is a category, list it under events.donors.factors instead."
        remedy = f"Fill it in, or remove {column} from {key}."
        values = subject_values(validation, subjects, column, convert, ADSL.columns[role], remedy, hint, True)
        if values is None:
            continue
        if validation.selection.missing_covariates == "mean":
            values = filled_term(validation, column, values, is_factor)
        if is_factor:
            positions, levels = _number_levels(validation, column, values, "level")
            terms.append(Term(column, np.where(positions < 0, np.nan, positions), levels))
        else:
            terms.append(Term(column, values.to_numpy(float)))
    return tuple(terms)


def constant_in_population(validation: Validation, terms: Sequence[Term]) -> tuple[str, ...]:
    """Return the names of the terms that `population` leaves with one value, as SEX has in an analysis of men.

    The intercept already stands for such a term, so a model is the same without it. A column that has one value in
    all of the data is likelier a mistake, and stays to be refused.
    """
    conditions, constant = {name.upper() for name in validation.selection.population_conditions}, []
    for term in terms if conditions else ():
        if not (term.values == term.values[0]).all():
            continue
        table, place = validation.home_or_bds(term.name), f"column {term.name}"
        value = f'"{term.levels[0]}"' if term.levels else f"{term.values[0]:g}"
        problem = f"It is {value} for every subject analysed, so it drops out of the models."
        if term.name.upper() in conditions:
            validation.note(table, place, problem)
        elif len(set(factor_levels(table.cells(term.name).drop_duplicates())) - {""}) > 1:
            validation.warn(table, place, problem, "Check that the population is meant to have no other value.")
        else:
            continue
        constant.append(term.name)
    return tuple(constant)


def read_subgroups(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    """Return the subgroups. Unlike a factor, one may be empty for some, since the main analysis does not need it."""
    subgroups = []
    for column in validation.selection.subgroups:
        values = subject_values(validation, subjects, column, factor_levels, ADSL.columns["subgroup"])
        if values is None:
            continue
        table, place = validation.home_or_bds(column), f"column {column}"
        if values.nunique() > limits.SUBGROUP_LEVELS:
            problem = f"It has {values.nunique():,} values, and a subgroup may have {limits.SUBGROUP_LEVELS}."
            remedy = "List a column of categories under subgroups, such as AGEGR1 for AGE."
            validation.error(table, place, problem, remedy)
            continue

        is_empty = values.isna() | (values == "")
        if is_empty.any():
            problem = (
                f"It is empty for {is_empty.sum()} subjects, such as {quoted(values.index[is_empty][:3])}. "
                f'They are shown as the level "{NO_LEVEL}", which the test of interaction leaves out.'
            )
            validation.warn(table, place, problem, "Fill it in, if their subgroup is known.")
        positions, levels = _number_levels(validation, column, values.mask(is_empty, NO_LEVEL), "level")
        subgroups.append(Term(column, positions.astype(float), levels))
    return tuple(subgroups)


def read_strata(validation: Validation, subjects: Subjects) -> Ints | None:
    """Return each subject's combination of the `strata` columns, numbered as they first appear and not by label."""
    columns = {}
    for column in validation.selection.strata:
        remedy = f"Give the stratum that the subject was randomised in, or remove {column} from strata."
        values = subject_values(validation, subjects, column, factor_levels, ADSL.columns["stratum"], remedy)
        if values is not None:
            columns[column] = _number_levels(validation, column, values.fillna(""), "level")[0]
    if not columns:
        return None
    return np.asarray(pd.DataFrame(columns).groupby(list(columns), sort=False).ngroup(), np.intp)


def read_likely_strata(validation: Validation, subjects: Subjects) -> tuple[Term, ...]:
    """Return ADSL's columns that are named as strata are, if the study names none. A flaw in one stops nothing."""
    adsl, found = validation.adsl, []
    if validation.selection.strata or not adsl:
        return ()
    named = [name for name in adsl.frame.columns if "STRAT" in name.upper() and name.upper() not in adsl.repeated]
    for column in named:  # such as ADaM's STRATAR or STRAT1R
        values = subject_values(validation.with_empty_log(), subjects, column, factor_levels, ADSL.columns["stratum"])
        if values is not None:
            positions, levels = pd.factorize(values.fillna(""))
            found.append(Term(column, positions.astype(float), tuple(levels)))
    return tuple(found)


def _number_levels(
    validation: Validation, column: str, values: pd.Series, kind: Literal["arm", "level"]
) -> tuple[Ints, tuple[str, ...]]:
    """Return each subject's position among the levels, and the levels in the order of their first subjects."""
    table, place = validation.home_or_bds(column), f"column {column}"
    positions, levels = pd.factorize(values.to_numpy())
    if kind == "arm":
        most, remedy = limits.ARMS, "Check that it is the right column."
    else:
        most, remedy = limits.FACTOR_LEVELS, "Check that it is the right column, or pool the small levels."
    if len(levels) > most:
        validation.error(table, place, f"It has {len(levels):,} {kind}s; the limit is {most}.", remedy)

    spellings = defaultdict(list)
    for level in levels:
        spellings[match_key(level)].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            first_subject = {level: values.index[values == level][0] for level in alike}
            listed = ", ".join(f'"{level}" (subject "{subject}")' for level, subject in first_subject.items())
            problem = f"These {kind}s differ only in case, spacing or zeros: {listed}."
            validation.error(table, place, problem, "Spell each one way.")
    return positions, tuple(levels)
