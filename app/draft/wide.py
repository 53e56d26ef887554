"""Data with a column for each visit: which columns those are, and which is their baseline."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rtbmi.draft.column_facts import columns_named, numbers_in
from rtbmi.draft.outcome import BASELINE, numeric_columns
from rtbmi.draft.visits import order_by_label
from rtbmi.sources.adam.baseline_checks import CHANGE_NAME
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.records.visit_order import UNIT, days_in_label
from rtbmi.sources.table import Table

TIMED_NAME = re.compile(rf"(?P<before>.*?)(?:(?<![A-Z])(?:{UNIT})[\s_.]*)?\d+(?P<after>\D*)")
AT_TIME_ZERO = re.compile(r"(?<!\d)0+\D*$")
NOT_AN_OUTCOME = re.compile(r"DT|DATE|FL$|^TRT|^AGE|^SITE|^REGION")


@dataclass(frozen=True)
class WideColumns:
    visits: list[str]
    baseline: str


def wide_columns(table: Table, adsl: Table | None, taken: list[str]) -> WideColumns | None:
    """The columns that are one outcome at several times, as are SCORE_W4 and SCORE_W8."""
    families = _families(table, taken)
    if not families:
        return None
    # The largest, but measured values before changes.
    stem = min(families, key=lambda stem: (bool(CHANGE_NAME.search(stem)), -len(families[stem])))
    columns = order_by_label(families[stem]) or families[stem]
    at_zero = [column for column in columns if AT_TIME_ZERO.search(column)]
    visits = [column for column in columns if column not in at_zero]
    if not visits:
        return None
    return WideColumns(visits, at_zero[0] if at_zero else _baseline_column(table, adsl, stem, visits))


def _families(table: Table, taken: list[str]) -> dict[str, list[str]]:
    """Columns of numbers with a time in their names, by what is left of the name without it."""
    by_stem = defaultdict(list)
    for column in numeric_columns(table, taken):
        timed = TIMED_NAME.fullmatch(column)
        if timed and not NOT_AN_OUTCOME.search(column):
            by_stem[bare_name(timed["before"] + timed["after"])].append(column)

    families = {}
    for stem, columns in by_stem.items():
        # One number in a name, as in HAMD17, is no time.
        if len(columns) > 1 or np.isfinite(days_in_label(columns[0])):
            families[stem] = columns
    return families


def _baseline_column(table: Table, adsl: Table | None, stem: str, visits: list[str]) -> str:
    """Of several, the one named for this outcome, or else the one nearest to its first values."""
    first_median = table.numbers(table.cells(visits[0])).median()
    distance = {}
    for source in filter(None, (adsl, table)):
        for column in columns_named(source, BASELINE[:2]):  # a name that ends in 0 is another family's
            if column in visits or CHANGE_NAME.search(column):
                continue
            values = numbers_in(source, column)
            if values is not None:
                distance[column] = abs(values.median() - first_median)
    named_for_outcome = [column for column in distance if stem and stem in bare_name(column)]
    return min(named_for_outcome or list(distance), key=lambda column: distance[column], default="")
