"""Each subject's arm, the reference, and the order in which arms are listed."""

import re
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from rtbmi.methods.trial import Ints
from rtbmi.schemas import limits
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import quoted, raise_errors
from rtbmi.schemas.spelling import match_key, natural_key, resembles
from rtbmi.sources.adam.subjects.levels import number_levels
from rtbmi.sources.adam.subjects.subject_level import Subjects, check_filled_in, subject_records, subject_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names

LARGE_ARM = 10  # subjects
TOTALS = re.compile(r"((grand|sub) ?)?totals?|sum|mean|average|overall|all", re.IGNORECASE)


@dataclass(frozen=True)
class Arms:
    """All but `names` are positions in `names`."""

    names: tuple[str, ...]
    of_subject: Ints  # (n,)
    reference: int
    order: tuple[int, ...]  # as results and reports list them


def read_arms(validation: Validation, subjects: Subjects, column: str) -> pd.Series | None:
    """The name of each subject's arm. None if the column is absent."""
    arm_names = subject_values(validation, subjects, column, names, "arm")
    if arm_names is None:
        return None
    remedy = "Fill it in; or if the subject was not randomised, leave it out with `population`."
    check_filled_in(validation, subjects, column, arm_names, remedy)

    # TRTP may rightly differ in a later period. If `arm_of_period` has warned of that, it is not told again.
    is_told = any(each.caution and each.place == f"column {column}" for each in validation.findings)
    arm_columns = [column] if validation.columns.arm or is_told else dict.fromkeys([column, "TRTP"])
    for bds_column in filter(validation.bds.has, arm_columns):
        is_the_source = bds_column == column and validation.home_of(column) is validation.bds
        if not is_the_source:
            _compare_with_bds(validation, subjects, arm_names, column, bds_column)
    return arm_names


def _compare_with_bds(
    validation: Validation, subjects: Subjects, arm_names: pd.Series, column: str, bds_column: str
) -> None:
    """`arm_names` are from `column`, and the BDS tells the arm again in `bds_column`."""
    records = subject_records(validation, subjects, validation.bds, bds_column, names)
    planned = records["subject"].map(arm_names).fillna("")
    differs = each_distinct(planned, match_key) != each_distinct(records["value"], match_key)
    both_given = (records["value"] != "") & (planned != "")
    conflicts = records[differs & both_given]

    # TRTP may rightly differ from TRT01P by its wording; one column may not.
    if bds_column == column:
        report, most_shown = validation.error, 20
    else:
        report, most_shown = validation.warn, 1
    source = f"{column} in {validation.home_or_bds(column).name}"
    for _, rows in islice(conflicts.groupby("subject"), most_shown):
        problem = (
            f"The subject is in two arms: {bds_column} is {quoted(rows['value'].unique())} here, but {source} is "
            f'"{planned[rows.index[0]]}". Subjects affected: {conflicts["subject"].nunique()}.'
        )
        report(validation.bds, rules.place(rows), problem, f"Correct whichever is wrong; the analysis reads {source}.")


def number_arms(validation: Validation, subjects: Subjects, arm_names: pd.Series, column: str) -> Arms:
    """The last step that can find an error. Arms can be ordered only in sound data, so it stops at any so far."""
    of_subject, arms = number_levels(validation, column, arm_names, "arm")
    wanted = validation.selection.reference
    reference = next((arm for arm in arms if match_key(arm) == match_key(wanted)), "")
    if not reference:
        validation.not_found(validation.home_or_bds(column), column, "arm", wanted, sorted(arms), "reference")
    _check_lone_subjects(validation, arm_names, column)
    raise_errors(validation.findings)

    listed = _listing_order(validation, subjects, arm_names, column, reference)
    order = tuple(arms.index(arm) for arm in listed)
    return Arms(arms, of_subject, arms.index(reference), order)


def _check_lone_subjects(validation: Validation, arm_names: pd.Series, column: str) -> None:
    """An arm of one subject, beside arms of many, is likely a slip in the arm's name or a row of totals."""
    sizes, table = arm_names[arm_names != ""].value_counts(), validation.home_or_bds(column)
    large = [str(arm) for arm in sizes.index[sizes >= LARGE_ARM]]
    for lone in (str(arm) for arm in sizes.index[sizes == 1] if large and len(sizes) <= limits.ARMS):
        place, problem = f'subject "{arm_names.index[arm_names == lone][0]}"', f'No other subject has the arm "{lone}".'
        if meant := next((arm for arm in large if resembles(lone, arm)), ""):
            validation.error(table, place, problem, f'If it is "{meant}", spell it so. If not, give it another name.')
        elif TOTALS.fullmatch(lone):
            validation.error(table, place, problem, "Remove the row, which looks like one of totals.")
        else:
            validation.warn(table, place, problem, f"Check {column}, and that the row is a subject's.")


def _listing_order(
    validation: Validation, subjects: Subjects, arm_names: pd.Series, column: str, reference: str
) -> list[str]:
    """By the arm's numeric code (TRT01PN) if there is one, else the reference first."""
    others = set(arm_names.unique()) - {reference}
    order = [reference, *sorted(others, key=natural_key)]
    code_column = f"{column}N"
    table = validation.home_of(code_column)
    if table is None:
        return order
    records = subject_records(validation, subjects, table, code_column, table.numbers)
    arm_on_row = records["subject"].map(arm_names)
    code = records["value"].groupby(arm_on_row).min().reindex(order)
    if code.notna().all():
        order.sort(key=lambda arm: code[arm])
    return order
