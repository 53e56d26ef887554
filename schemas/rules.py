"""Pandera checks that can explain themselves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd
import pandera.pandas as pa
from pandera.errors import SchemaErrors

from rtbmi.schemas.findings import Finding

MOST_LISTED = 20  # findings of one rule; a column that is wrong throughout should not bury the others


@dataclass(frozen=True)
class Rule:
    file: str
    column: str
    holds: Callable[[pd.DataFrame], Any]  # for each row
    explain: Callable[[pd.DataFrame], tuple[str, str, str]]  # one case's rows to place, problem and remedy
    by: tuple[str, ...] = ()  # rows that agree in these columns are one case


def validate(frame: pd.DataFrame, rules: Sequence[Rule]) -> list[Finding]:
    """Every breach of every rule."""
    checks = [_as_check(frame, rule, name=str(number)) for number, rule in enumerate(rules)]
    schema = pa.SeriesSchema(checks=checks, nullable=True)
    try:
        schema.validate(frame.index.to_series(), lazy=True, inplace=True)
    except SchemaErrors as errors:
        findings: list[Finding] = []
        for error in errors.schema_errors:
            if error.check_output is None:
                raise RuntimeError(f"A validation rule failed to run: {error}") from error
            broken = rules[int(error.check.name)]
            findings += _explain(broken, frame[~error.check_output])
        return findings
    return []


def _as_check(frame: pd.DataFrame, rule: Rule, name: str) -> pa.Check:
    """The check sees the whole frame, but pandera is given one column, so that it gathers no more."""
    return pa.Check(lambda _: pd.Series(rule.holds(frame), frame.index), name=name, ignore_na=False)


def _explain(rule: Rule, failed: pd.DataFrame) -> Iterator[Finding]:
    cases = failed.groupby(list(rule.by) or failed.index, sort=False)
    for _, rows in islice(cases, MOST_LISTED):
        yield Finding(rule.file, *rule.explain(rows))
    if cases.ngroups > MOST_LISTED:
        problem = f"{cases.ngroups - MOST_LISTED} more cases like the {MOST_LISTED} above."
        yield Finding(rule.file, f"column {rule.column}", problem, "Mend them the same way.")
