"""Each subject's arm, covariates and factors."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Ints, Term
from rtbmi.schemas import limits
from rtbmi.schemas import records as rules
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.columns import DEFAULT_ARMS
from rtbmi.sources.adam.subjects.subject_level import require_of_all, rows_of, subject_values
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.numerals import numbers
from rtbmi.sources.cells.text import each_distinct, is_missing, names, texts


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
    remedy = "Fill it in; or if the subject was not randomised, leave it out with `population`."
    require_of_all(review, bds_rows, column, arms, remedy)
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
    hint = f"Give a number. If {column} is a category, list it under {key.replace('covariates', 'factors')} instead."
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
    remedy = f"Fill it in as the analysis plan says, or remove {column} from {key}."
    require_of_all(review, bds_rows, column, values, remedy)
    if not is_factor:
        return Term(column, values.to_numpy(float), (), ancillary)
    codes, levels = number_levels(review, column, values, "level")
    for level in filter(is_missing, filter(None, levels)):
        problem = f'"{level}" is taken as a level, not as missing. Subjects with it: {(values == level).sum()}.'
        review.note(review.home_of(column) or review.bds, f"column {column}", problem)
    return Term(column, codes.astype(float), levels, ancillary)
