"""Whether a column holds the same baselines as those that are known, and so can supply the ones that are missing."""

import numpy as np
import pandas as pd

from rtbmi.sources.cells.text import decimals
from rtbmi.sources.table import Table

MUST_AGREE = 0.9  # the share of subjects in which two columns are equal, if they hold the same baseline


def is_same_baseline(known: pd.Series, other: pd.Series) -> bool:
    """Whether `other` evidently holds the baselines in `known`, to its own rounding."""
    both = np.isfinite(known) & np.isfinite(other)
    known, other = known[both], other[both]
    if known.nunique() < 2:
        return False
    half_a_digit = 0.501 * 10.0 ** -decimals(other.to_numpy())
    rounding = min(half_a_digit, 0.1 * known.std())
    agrees = (known - other).abs() <= rounding + 1e-6 * known.abs()
    # The commonest value is left out, since two parameters may both be mostly 0.
    informative = known != known.mode().iloc[0]
    return bool(agrees[informative].mean() >= MUST_AGREE)


def adsl_baseline_column(adsl: Table, adsl_ids: pd.Series, baseline: pd.Series) -> str:
    """A column of ADSL, under whatever name, that holds these baselines and some that they lack."""
    rows = adsl.frame.index[~adsl_ids.duplicated()]
    subjects = pd.Index(adsl_ids.loc[rows], dtype=object)
    for column in adsl.frame.columns:
        on_each_row = adsl.numbers(adsl.cells(column, rows))
        values = on_each_row.set_axis(subjects).reindex(baseline.index)
        fills_a_gap = np.isfinite(values[baseline.isna()]).any()
        if fills_a_gap and is_same_baseline(baseline, values):
            return str(column)
    return ""
