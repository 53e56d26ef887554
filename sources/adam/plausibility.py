"""Warnings about what is legal, but more often a mistake than not."""

from itertools import pairwise

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import UNIT_COLUMNS
from rtbmi.sources.adam.records.already_imputed import FROM_BEFORE
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import decimals, names

FAR_OUT = 6  # interquartile ranges beyond a quartile: 8.8 SDs from the mean of normal data
MOSTLY_MISSING = 0.6


def look_over(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    """`records` are the observed values."""
    for look in (_units, _visit_order, _outliers, _missing_share, _filled_in, _similar_subjects):
        look(review, trial, records)


def _units(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    for column in filter(review.bds.has, (*UNIT_COLUMNS, "PARAM")):
        found = names(review.bds.cells(column, records.index))
        first = found[found != ""].drop_duplicates().sort_values()
        if len({match_key(unit) for unit in first}) > 1:
            listed = ", ".join(f'"{unit}" (as in row {row})' for row, unit in first[:5].items())
            remedy = "Convert the values and their baselines to one unit."
            review.warn(review.bds, f"column {column}", f"The values may be in mixed units: {listed}.", remedy)


def _visit_order(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    bds, column = review.bds, f"{review.columns.visit}N"
    if bds.has(column):
        number = bds.numbers(bds.cells(column, records.index)).groupby(records["k"]).median()
        for (before, early), (after, late) in pairwise(zip(number.index, number, strict=True)):
            if early > late:
                problem = f'"{trial.visits[before]}" ({early:g}) is listed before "{trial.visits[after]}" ({late:g}).'
                review.warn(bds, f"column {column}", problem, "List visits in time order; the last is the endpoint.")


def _outliers(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    values = np.column_stack([trial.baseline, trial.outcome])
    low, high = np.quantile(values[~np.isnan(values)], [0.25, 0.75])
    # Each visit has its own range too, since a large effect can move it far from the others'.
    for k in np.flatnonzero((np.fmax(low - values, values - high) > FAR_OUT * (high - low)).any(axis=0)):
        q1, q3 = np.nanquantile(values[:, k], [0.25, 0.75])
        far = np.flatnonzero(
            (np.fmax(q1 - values[:, k], values[:, k] - q3) > FAR_OUT * max(q3 - q1, high - low)) & (high > low)
        )
        if len(far):
            listed = ", ".join(f'{values[i, k]:g} (subject "{trial.subjects[i]}")' for i in far[:5])
            problem = f"Extreme outliers ({len(far)}): {listed}. Half of the values are from {q1:g} to {q3:g}."
            place = f'visit "{trial.visits[k - 1]}"' if k else "baseline"
            review.warn(review.bds, place, problem, "Look for a slip, a code for missing such as 999, or mixed units.")


def _missing_share(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    shares = np.bincount(trial.arm, np.isnan(trial.outcome[:, -1])) / np.bincount(trial.arm)
    for arm in (arm for arm in trial.arm_order if MOSTLY_MISSING <= shares[arm] < 1):
        problem = f"{shares[arm]:.0%} of its endpoints are missing, so its result rests mostly on the strategy."
        review.warn(
            review.bds, f'arm "{trial.arms[arm]}"', problem, "Check `visits` and `where`, and that the data are whole."
        )


def _filled_in(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    """One completed imputation with no column to show it: drawn values have more digits than measured ones."""
    places = decimals(trial.baseline)
    if np.isnan(trial.outcome).any() or places > 3 or (records["dtype"] != "").any():
        return
    # A mean of a few measurements, or a prorated total, has many digits too, but is a simple fraction.
    unrounded = np.ones(trial.outcome.shape, bool)
    for parts in range(1, 13):
        units = trial.outcome[unrounded] * 10**places * parts
        unrounded[unrounded] = np.abs(units - units.round()) > 0.005
    stays_so = unrounded[:, 1:][unrounded[:, :-1]]
    like_dropout = len(stays_so) == 0 or stays_so.mean() >= 0.7
    if unrounded[:, -1].sum() >= 5 and unrounded.mean() <= 0.5 and like_dropout:
        problem = (
            f"The data may be already imputed: no value is missing, and {unrounded.sum()} have more digits than "
            "the baselines and the other values. They count as observed."
        )
        review.warn(review.bds, f"column {review.columns.value}", problem, f"{FROM_BEFORE}.")


def _similar_subjects(review: Review, trial: Trial, records: pd.DataFrame) -> None:
    subjects = pd.Series(trial.subjects, dtype=object)
    if len(alike := subjects[subjects.map(match_key).duplicated(keep=False)]):
        problem = f"Identifiers that differ only in case, spacing or zeros are different subjects: {quoted(alike, 6)}."
        review.warn(
            review.adsl or review.bds, f"column {review.columns.subject}", problem, "If they are one, spell it one way."
        )
