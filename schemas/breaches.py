"""Pandera runs the declarations in `bds.py` and `adsl.py` here, and each breach is worded as a finding.

The data come as records. These are a frame, indexed by row number, with the columns `subject`, `text` (the cell as it
was written) and `value` (NaN or "" if it is missing). Start at `breaches_of_column`. The wordings decide nothing: a
rule that has no wording of its own is still enforced, and its finding names it.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pandera.pandas as pa
from numpy.typing import NDArray
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaErrors

from rtbmi.schemas.findings import Finding, quoted

# These are pandera's names for the rules that `nullable`, a column's `unique` and a schema's `unique` declare.
NOT_NULL, _UNIQUE, UNIQUE_TOGETHER = "not_nullable", "field_uniqueness", "multiple_fields_uniqueness"
MOST_LISTED = 20  # findings of one rule; a column that is wrong throughout should not bury the others

_Breaches = dict[str, NDArray[np.bool_]]  # by the name of each rule that is broken, the rows that break it


def every_rule_on() -> AbstractContextManager[None]:
    """Return a context that overrides pandera's environment variables, which could otherwise turn its checks off."""
    return config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA)


def breaches_of_column(declared: pa.Column, values: pd.Series) -> _Breaches:
    """Return the rules of a column's declaration that these values break."""
    cells, cell_of_row = values.to_numpy(), np.arange(len(values))
    if cells.dtype.kind == "O":
        if not declared.unique:  # text repeats, and is slow to check, so pandera is given each text once
            cell_of_row, cells = pd.factorize(cells, use_na_sentinel=False)
        cells = np.where(cells == "", np.nan, cells)
    # pandas gives text its own type here, which pandera checks at once, and not cell by cell.
    frame = pd.DataFrame(cells, columns=pd.Index([declared.name], dtype=object), copy=False)
    return {rule: is_broken[cell_of_row] for rule, is_broken in _run(declared, frame).items()}


def breaches_across_columns(schema: pa.DataFrameSchema, rule: str, columns: Mapping[str, object]) -> _Breaches:
    """Return the breaches of one of a schema's rules on several columns, which are given by their roles."""
    checks = [check for check in schema.checks if check.name == rule]
    only_that_rule = pa.DataFrameSchema(checks=checks, unique=schema.unique if rule == UNIQUE_TOGETHER else None)
    frame = pd.DataFrame(columns, copy=False)
    frame.index = pd.RangeIndex(len(frame))
    return _run(only_that_rule, frame)


def _run(declared: pa.Column | pa.DataFrameSchema, frame: pd.DataFrame) -> _Breaches:
    """Run pandera, and return for each broken rule a mask of the rows that break it."""
    if frame.empty:
        return {}
    try:
        with every_rule_on():
            declared.validate(frame, lazy=True, inplace=True)
    except SchemaErrors as errors:
        breaches = {}
        for error in errors.schema_errors:
            if isinstance(error.check_output, pd.Series):
                positions = error.check_output.index[~error.check_output]
            elif error.check in (NOT_NULL, _UNIQUE, UNIQUE_TOGETHER):
                positions = error.failure_cases["index"]
            else:  # a check crashed, or a step of ours gave a column of the wrong type
                raise RuntimeError(f"A validation rule failed to run: {error.check}") from error
            if len(positions):  # two empty cells are duplicates to pandera, but it names no row for them
                breaches[getattr(error.check, "name", error.check)] = frame.index.isin(positions)
        return breaches
    return {}


# --- The findings are worded below.


class Wording(NamedTuple):
    """This says how the breaches of one rule are told to the user."""

    rule: str
    explain: Callable[[pd.DataFrame], tuple[str, str, str]]  # gives the place, problem and remedy of one case's records
    by: str = ""  # records that agree in this column are one case; without it, each record is a case


def as_findings(
    file: str, column: str, records: pd.DataFrame, breaches: _Breaches, wordings: Sequence[Wording]
) -> Iterator[Finding]:
    """Yield a finding for each case of each breach, in the order of the `wordings`."""
    if not breaches:
        return
    worded = {wording.rule for wording in wordings}
    plain = {rule: at_its_rows(rule, f'{column} breaks the rule "{rule}".', "Correct it.") for rule in breaches}
    plain[NOT_NULL] = is_empty(column)
    for rule, explain, by in (*wordings, *(plain[rule] for rule in breaches if rule not in worded)):
        if rule not in breaches:
            continue
        failed = records[breaches[rule]]
        cases = failed.groupby(by or failed.index, sort=False)
        for _, rows in islice(cases, MOST_LISTED):
            yield Finding(file, *explain(rows))
        if cases.ngroups > MOST_LISTED:
            problem = f"{cases.ngroups - MOST_LISTED} more cases like the {MOST_LISTED} above."
            yield Finding(file, f"column {column}", problem, "Mend them the same way.")


def place(rows: pd.DataFrame) -> str:
    """Return where some records of one subject are, such as 'rows 4, 5, subject "S01"'."""
    noun = "rows" if len(rows) > 1 else "row"
    shown = ", ".join(map(str, rows.index[:6]))
    if len(rows) > 6:
        shown += ", …"
    subject = rows["subject"].iloc[0]
    return f'{noun} {shown}, subject "{subject}"' if subject else f"{noun} {shown}"


def at_its_rows(rule: str, problem: str | Callable[[pd.DataFrame], str], remedy: str, by: str = "") -> Wording:
    """Return a wording whose place is the case's rows. The `problem` may be a function of those rows."""
    return Wording(rule, lambda rows: (place(rows), problem(rows) if callable(problem) else problem, remedy), by)


def is_empty(column: str) -> Wording:
    return at_its_rows(NOT_NULL, f"{column} is empty.", "Fill it in, or remove the row.")


def not_in_adsl(adsl: str) -> Wording:
    remedy = "Use both files from the same data cut."
    return at_its_rows("in ADSL", f"The subject is not in {adsl}.", remedy, by="subject")


def subject_has_several_rows() -> Wording:
    remedy = "ADSL must have one row per subject."
    return at_its_rows(_UNIQUE, lambda rows: f"The subject has {len(rows)} rows.", remedy, by="subject")


def not_a_number(column: str, hint: str = "") -> Wording:
    """Return the wording for a cell that holds no finite number. `hint` is the remedy, unless the text suggests one."""

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        text = str(rows["text"].iloc[0])
        if re.fullmatch(r"[\d.,' +-]*[.,][\d.,' ]*\d\s*", text):
            remedy = (
                'Its decimal mark is unclear, or not that of the other values. Set data.decimal = "." or "," '
                "if the whole column uses that mark; if it mixes them, correct the cell."
            )
        elif text.lstrip().startswith(("<", ">", "≤", "≥")):
            remedy = "Replace it as the analysis plan says for values beyond a limit of measurement."
        else:
            remedy = hint or "Give a number, or leave the cell empty."
        return place(rows), f'{column} is "{rows["text"].iloc[0]}", which is not a finite number.', remedy

    return Wording("finite", explain)


def not_a_date(column: str) -> Wording:
    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        remedy = (
            'If day and month could be either way round, set data.date_order = "dmy", "mdy" or "ymd". '
            "Otherwise write it as 2025-03-31."
        )
        return place(rows), f'{column} is "{rows["text"].iloc[0]}", which is not certainly a whole date.', remedy

    return Wording("finite", explain)


def undated(column: str, event: str) -> Wording:
    problem = f"{column} is empty, so the value may be from before or after {event}."
    return at_its_rows(NOT_NULL, problem, "Fill it in.")


def not_a_flag(column: str) -> Wording:
    remedy = 'A flag is "Y", "N" or empty.'
    return at_its_rows("flag", lambda rows: f'{column} is "{rows["text"].iloc[0]}".', remedy, by="text")


def differs_within_subject(column: str, what: str, remedy: str) -> Wording:
    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        different = rows.drop_duplicates("value")
        problem = f"The subject has more than one {what}: {column} is {quoted(different['text'])}."
        return place(different), problem, remedy

    return Wording("same within subject", explain, by="subject")


def unknown_dtype(kept: Sequence[str], dropped: Sequence[str]) -> Wording:
    """Return the wording for an unknown DTYPE. `kept` and `dropped` are the codes that the study file lists."""

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        dtype = rows["value"].iloc[0]
        keep = json.dumps([*kept, dtype], ensure_ascii=False)
        drop = json.dumps([*dropped, dtype], ensure_ascii=False)
        question = "Were they imputed, or are they observations?"
        if dtype == "COPY":
            question = "Is each a copy of its own visit's observation, or was it imputed from another visit?"
        problem = f'DTYPE "{dtype}" is on {len(rows)} rows. {question}'
        return place(rows[:1]), problem, f"If imputed, set drop_dtypes = {drop}; if observed, set keep_dtypes = {keep}."

    return Wording("known DTYPE", explain, by="value")


def change_disagrees(column: str) -> Wording:
    """Return the wording for a CHG that is not AVAL − BASE. The records must also have `baseline` and `change`."""

    def explain(rows: pd.DataFrame) -> tuple[str, str, str]:
        value, baseline, change = rows[["value", "baseline", "change"]].iloc[0]
        subtraction = f"{value:.10g} − {baseline:.10g} = {value - baseline:.10g}"
        problem = f"CHG is {change:.10g}, but {column} less the baseline is {subtraction}."
        remedy = (
            "Correct whichever is wrong, or set columns.value and columns.baseline to the columns that CHG is from."
        )
        return place(rows), problem, remedy

    return Wording("CHG agrees", explain)
