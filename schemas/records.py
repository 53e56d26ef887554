"""What must hold of input data, as pandera rules.

Rules work on records: frames indexed by row number, with the columns `subject`, `text` (the cell as written)
and `value` (NaN or "" if missing, infinity if it should be a number and is not).
"""

import json
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from rtbmi.schemas.findings import quoted
from rtbmi.schemas.rules import Rule

# CDISC's DTYPE codelist (C81224, ADaM terminology of 2025-09-26) is extensible, so a code in none of these sets is a
# question for the user. So is its COPY, which does not say whether a value was copied to its own visit or to another.
IMPUTED_DTYPES = frozenset(
    {"BC", "BLOCF", "BOC", "BOCF", "EXTRAP", "INTERP", "LOCF", "LOV", "LVPD", "MI", "ML", "MOTH", "MOV", "NOCB"}
    | {"PHANTOM", "POCF", "SOCF", "WC", "WOC", "WOCF", "WOV"}
)
SUMMARY_DTYPES = frozenset({"AVERAGE", "AVG", "GEOMEAN", "MAX", "MAXIMUM", "MEAN", "MEDIAN", "MIN", "MINIMUM"})
LIMIT_DTYPES = frozenset({"HALFLLOQ", "LLOD", "LLOQ", "ULOD", "ULOQ"})  # measured, and beyond what the test can tell
MEASURED_DTYPES = LIMIT_DTYPES | {""}
OBSERVED_DTYPES = MEASURED_DTYPES | SUMMARY_DTYPES


def place(rows: pd.DataFrame) -> str:
    """Where some records of one subject are, for a finding."""
    noun = "rows" if len(rows) > 1 else "row"
    shown = ", ".join(map(str, rows.index[:6]))
    if len(rows) > 6:
        shown += ", …"
    subject = rows["subject"].iloc[0]
    return f'{noun} {shown}, subject "{subject}"' if subject else f"{noun} {shown}"


def has_subject(file: str, column: str) -> Rule:
    return Rule(
        file,
        column,
        lambda records: records["subject"] != "",
        lambda rows: (place(rows), f"{column} is empty.", "Fill it in, or remove the row."),
    )


def one_row_per_subject(file: str, column: str) -> Rule:
    return Rule(
        file,
        column,
        lambda records: ~records["subject"].duplicated(keep=False) | (records["subject"] == ""),
        lambda rows: (place(rows), f"The subject has {len(rows)} rows.", "ADSL must have one row per subject."),
        by=("subject",),
    )


def subject_is_in(file: str, column: str, adsl: str, subjects: pd.Index) -> Rule:
    return Rule(
        file,
        column,
        lambda records: records["subject"].isin(subjects) | (records["subject"] == ""),
        lambda rows: (place(rows), f"The subject is not in {adsl}.", "Use both files from the same data cut."),
        by=("subject",),
    )


def _number_remedy(text: str) -> str:
    if re.fullmatch(r"[\d.,' +-]*[.,][\d.,' ]*\d\s*", text):
        return (
            'Its decimal mark is unclear, or not that of the other values. Set data.decimal = "." or "," '
            "if the whole column uses that mark; if it mixes them, correct the cell."
        )
    if text.lstrip().startswith(("<", ">", "≤", "≥")):
        return "Replace it as the analysis plan says for values beyond a limit of measurement."
    return ""


def is_number(file: str, column: str, remedy: str = "") -> Rule:
    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        text = rows["text"].iloc[0]
        best_remedy = _number_remedy(str(text)) or remedy or "Give a number, or leave the cell empty."
        return place(rows), f'{column} is "{text}", which is not a finite number.', best_remedy

    return Rule(file, column, lambda records: ~np.isinf(records["value"]), explain)


def is_date(file: str, column: str) -> Rule:
    return Rule(
        file,
        column,
        lambda records: ~np.isinf(records["value"]),
        lambda rows: (
            place(rows),
            f'{column} is "{rows["text"].iloc[0]}", which is not certainly a whole date.',
            'If day and month could be either way round, set data.date_order = "dmy", "mdy" or "ymd". '
            "Otherwise write it as 2025-03-31.",
        ),
    )


def has_date(file: str, column: str, event: str) -> Rule:
    return Rule(
        file,
        column,
        lambda records: records["value"].notna(),
        lambda rows: (
            place(rows),
            f"{column} is empty, so the value may be from before or after {event}.",
            "Fill it in.",
        ),
    )


def same_within_subject(file: str, column: str, what: str, remedy: str) -> Rule:
    """For records that all have a value."""

    def holds(records: pd.DataFrame) -> object:
        subject, _ = pd.factorize(records["subject"])
        values = records["value"].to_numpy()
        _, first_row_of_subject = np.unique(subject, return_index=True)
        first = values[first_row_of_subject[subject]]
        are_numbers = values.dtype.kind == "f"
        same = np.isclose(values, first, rtol=1e-9, atol=0) if are_numbers else values == first
        return ~np.isin(subject, subject[~same])

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        different = rows.drop_duplicates("value")
        return (
            place(different),
            f"The subject has more than one {what}: {column} is {quoted(different['text'])}.",
            remedy,
        )

    return Rule(file, column, holds, explain, by=("subject",))


def is_present(file: str, column: str, problem: str, remedy: str) -> Rule:
    """For one record per subject."""
    return Rule(
        file,
        column,
        lambda records: records["value"].notna() & (records["value"] != ""),
        lambda rows: (f'subject "{rows["subject"].iloc[0]}"', problem, remedy),
    )


def is_flag(file: str, column: str) -> Rule:
    return Rule(
        file,
        column,
        lambda records: records["value"].isin(["Y", "N"]),
        lambda rows: (place(rows), f'{column} is "{rows["text"].iloc[0]}".', 'A flag is "Y", "N" or empty.'),
        by=("text",),
    )


def one_row_per_visit(
    file: str, column: str, differing_columns: Callable[[pd.Index], dict[str, list[str]]], remedy: str
) -> Rule:
    """Needs `slot` and `visit`. `differing_columns` gives those in which some rows differ, with their values."""

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        problem = f'{len(rows)} rows for visit "{rows["visit"].iloc[0]}".'
        differing = differing_columns(rows.index)
        if not differing:
            return place(rows), f"{problem} They are identical.", "Keep one, and remove its copies."
        listed = "; ".join(f"{name} ({quoted(values, 4)})" for name, values in differing.items())
        return place(rows), f"{problem} They differ in {listed}.", remedy

    return Rule(file, column, lambda records: ~records["slot"].duplicated(keep=False), explain, by=("slot",))


def known_dtype(file: str, kept: Sequence[str], dropped: Sequence[str]) -> Rule:
    """Needs `dtype`. `kept` and `dropped` are what the study file lists."""
    known = {*OBSERVED_DTYPES, *IMPUTED_DTYPES, *(dtype.upper() for dtype in (*kept, *dropped))}

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        dtype = rows["dtype"].iloc[0]
        keep = json.dumps([*kept, dtype], ensure_ascii=False)
        drop = json.dumps([*dropped, dtype], ensure_ascii=False)
        question = "Were they imputed, or are they observations?"
        if dtype == "COPY":
            question = "Is each a copy of its own visit's observation, or was it imputed from another visit?"
        problem = f'DTYPE "{dtype}" is on {len(rows)} rows. {question}'
        return place(rows[:1]), problem, f"If imputed, set drop_dtypes = {drop}; if observed, set keep_dtypes = {keep}."

    return Rule(file, "DTYPE", lambda records: records["dtype"].isin(known), explain, by=("dtype",))


def change_agrees(file: str, column: str, rounding: float) -> Rule:
    """Needs `baseline` and `change`."""

    def holds(records: pd.DataFrame) -> object:
        known = np.isfinite(records["value"]) & np.isfinite(records["baseline"]) & np.isfinite(records["change"])
        # A row that lacks any of the three passes, as 0 − 0 = 0.
        value = np.where(known, records["value"], 0)
        baseline = np.where(known, records["baseline"], 0)
        change = np.where(known, records["change"], 0)
        tolerance = rounding + 1e-6 * (np.abs(value) + np.abs(baseline))
        return np.abs(value - baseline - change) <= tolerance

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        value, baseline, change = rows[["value", "baseline", "change"]].iloc[0]
        subtraction = f"{value:.10g} − {baseline:.10g} = {value - baseline:.10g}"
        problem = f"CHG is {change:.10g}, but {column} less the baseline is {subtraction}."
        remedy = (
            "Correct whichever is wrong, or set columns.value and columns.baseline to the columns that CHG is from."
        )
        return place(rows), problem, remedy

    return Rule(file, "CHG", holds, explain)
