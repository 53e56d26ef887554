"""How a column shows that it holds changes from baseline: by its name, or by being computed from another."""

import re

import numpy as np

from rtbmi.methods.trial import Floats
from rtbmi.sources.cells.text import decimals
from rtbmi.sources.table import Table

CHANGE_NAME = re.compile(
    r"CHG|CHNG|(?<!EX)CHANGE|CFB|DELTA|REDUCTION|IMPROV|(?<![A-Z])DIFF?(ERENCE)?(?![A-Z])", re.IGNORECASE
)
ROWS_COMPARED = 200  # enough to show that one column is computed from another
FEWEST_SUBJECTS = 8  # for the values alone to show anything


def is_named_a_change(table: Table, column: str) -> bool:
    label = table.labels.get(column.upper(), "")
    return bool(CHANGE_NAME.search(f"{column} {label}"))


def rows_to_compare(row_count: int) -> slice:
    """Evenly spaced positions."""
    return slice(None, None, max(1, row_count // ROWS_COMPARED))


def kind_of_change(change: Floats, value: Floats, baseline: Floats) -> str:
    """What kind of change of `value` from `baseline` the first column is, to its rounding. Empty if it is none."""
    known = np.isfinite(change) & np.isfinite(value) & np.isfinite(baseline) & (baseline != 0)
    change, value, baseline = change[known], value[known], baseline[known]
    if len(change) < FEWEST_SUBJECTS or len(np.unique(change)) < 3:
        return ""
    half_a_digit = 0.51 * 10.0 ** -decimals(change)
    tolerance = min(half_a_digit, 0.2 * change.std()) + 0.01 * change.std()

    def share_equal_to(other: Floats) -> float:
        return float((np.abs(other - change) <= tolerance).mean())

    if share_equal_to(value) > 0.5:  # a copy of the values, whose baselines are too small to tell
        return ""
    kinds = {
        "change": value - baseline,
        "percent change": 100 * (value - baseline) / baseline,
        "percent reduction": 100 * (baseline - value) / baseline,
        "relative change": (value - baseline) / baseline,
        "ratio": value / baseline,
    }
    # Each of two columns is the baseline less the other. The reduction is the one that goes below 0.
    scale_is_positive = (baseline > 0).all() and (value >= 0).all()
    goes_below_zero = (change < 0).mean() >= 0.05
    if scale_is_positive and goes_below_zero and np.median(kinds["ratio"]) > 0.5:
        kinds["reduction"] = baseline - value
    for kind, exact in kinds.items():
        if share_equal_to(exact) >= 0.95:
            return kind
    return ""
