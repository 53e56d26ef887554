"""Each subject's baseline value."""

import numpy as np
import pandas as pd

from rtbmi.schemas.records import place
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells import each_distinct, names
from rtbmi.sources.review import Review
from rtbmi.sources.subjects import first_of_each, flags, read_column, require, rows_of


def read_baselines(review: Review, met: pd.DataFrame, subjects: pd.Index) -> pd.Series:
    """The baseline column; failing that, the ABLFL row, even if `where` leaves it out.

    `met` says which conditions of `where` each of the subjects' rows meets.
    """
    bds, column, rows = review.bds, review.columns.baseline, met.index
    chosen = rows[met.all(axis=1)]
    flagged = rows[flags(bds.cells("ABLFL", rows)) == "Y"] if bds.has("ABLFL") else rows[:0]
    sources = []
    if bds.has(column):
        sources.append((bds, chosen, column))
    elif review.adsl and review.adsl.has(column):
        sources.append((review.adsl, rows, column))
    sources.append((bds, flagged.intersection(chosen), review.columns.value))
    if len(chosen) < len(rows):
        related = rows[met[_series_keys(review, met, flagged)].all(axis=1)]
        sources.append((bds, flagged.intersection(related), review.columns.value))
        sources += [(bds, related, column)] * bds.has(column)

    baseline = pd.Series(np.nan, subjects)
    for table, candidates, name in sources:
        lacking = subjects[baseline.isna()]
        if len(lacking) and len(candidates):
            remedy = "Correct it; or if there is one for each timepoint or BASETYPE, choose with `where`."
            at = rows_of(review, table, candidates, lacking)
            baseline = baseline.fillna(
                first_of_each(read_column(review, table, at, name, table.numbers, "baseline", remedy), subjects)
            )

    if bds.has(column) and len(at := flagged.intersection(chosen)):
        records = review.records(bds, at, review.columns.value, bds.numbers)
        expected = records["subject"].map(baseline).to_numpy(float)
        odd = records[
            np.isfinite(records["value"]) & np.isfinite(expected) & ~np.isclose(records["value"], expected, rtol=1e-3)
        ]
        if len(odd):
            problem = f"{column} is not the value on the ABLFL row. Subjects affected: {odd['subject'].nunique()}."
            review.warn(bds, place(odd[:1]), problem, f"The analysis uses {column}.")
    if review.selection.missing_baseline == "exclude":
        review.count(bds, "subjects", "No baseline value", baseline.isna().sum())
        return baseline.dropna()
    if bds.has("ABLFL") or review.home_of(column):
        remedy = 'Supply it, or set missing_baseline = "exclude" to leave such subjects out.'
        require(review, column, baseline, remedy, "The baseline is missing.")
    return baseline


def _series_keys(review: Review, met: pd.DataFrame, flagged: pd.Index) -> list[str]:
    """The conditions that choose among series with baselines of their own, such as a timepoint.

    Those still apply to a baseline row. A flag that only marks the rows to analyse does not.
    """
    rows = flagged if len(flagged) else met.index
    subject, keys = review.subjects["bds"].loc[rows], []
    for column in met.columns:
        value = each_distinct(names(review.bds.cells(column, rows)), match_key)
        named = ~value.isin(["", "y", "n"])
        if (value[named].groupby(subject[named]).nunique() > 1).any():
            keys.append(column)
    return keys
