"""`warn_if_implausible` warns of data that can be analysed, but that are more often a mistake than not."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats, Trial
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.limits import FAR_OUT
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import UNIT_COLUMNS
from rtbmi.sources.adam.records.already_imputed import FROM_BEFORE
from rtbmi.sources.adam.records.visit_order import warn_of_visits_out_of_order
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import decimals, names

_MOSTLY_MISSING = 0.6  # of an arm's endpoints


def warn_if_implausible(validation: Validation, trial: Trial, records: pd.DataFrame) -> None:
    """Add each warning that the trial, or the `records` of its observed values, call for."""
    bds = validation.bds
    for column in filter(bds.has, (*UNIT_COLUMNS, "PARAM")):
        units = names(bds.cells(column, records.index))
        first_of_each = units[units != ""].drop_duplicates().sort_values()
        if len({match_key(unit) for unit in first_of_each}) > 1:
            listed = ", ".join(f'"{unit}" (as in row {row})' for row, unit in first_of_each[:5].items())
            remedy = "Convert the values and their baselines to one unit."
            validation.warn(bds, f"column {column}", f"The values may be in mixed units: {listed}.", remedy)

    subjects = pd.Index(trial.subjects, dtype=object)
    warn_of_visits_out_of_order(validation, subjects, records)
    _warn_of_outliers(validation, trial)

    missing = np.bincount(trial.arm, weights=np.isnan(trial.outcome[:, -1])) / np.bincount(trial.arm)
    for arm in trial.arm_order:
        if _MOSTLY_MISSING <= missing[arm] < 1:
            problem = f"{missing[arm]:.0%} of its endpoints are missing, so its result rests mostly on the strategy."
            remedy = "Check `visits` and `where`, and that the data are whole."
            validation.warn(bds, f'arm "{trial.arms[arm]}"', problem, remedy)
    _warn_of_unmarked_imputation(validation, trial, records)

    keys = [match_key(subject) for subject in trial.subjects]
    if len(set(keys)) < len(keys):
        alike = subjects[pd.Index(keys).duplicated(keep=False)]
        table = validation.adsl or bds
        problem = f"Identifiers that differ only in case, spacing or zeros are different subjects: {quoted(alike, 6)}."
        validation.warn(table, f"column {validation.columns.subject}", problem, "If they are one, spell it one way.")


def _far_out(values: Floats, low: float, high: float, spread: float) -> Flags:
    """Tell which values are below `low` − FAR_OUT × `spread`, or above `high` + FAR_OUT × `spread`."""
    outside_by = np.fmax(low - values, values - high)
    return np.asarray(outside_by > FAR_OUT * spread)


def _warn_of_outliers(validation: Validation, trial: Trial) -> None:
    """Warn of values more than FAR_OUT interquartile ranges beyond a quartile (docs/specification.md, "Scales")."""
    recorded = np.column_stack([trial.baseline, trial.outcome])  # (n, 1 + K)
    is_on_logs = validation.selection.transform == "log" and not (recorded <= 0).any()
    values = np.log(recorded) if is_on_logs else recorded
    places = ["baseline", *(f'visit "{visit}"' for visit in trial.visits)]
    overall_q1, overall_q3 = np.quantile(values[~np.isnan(values)], [0.25, 0.75])
    overall_iqr = overall_q3 - overall_q1
    if overall_iqr == 0:
        return
    far_from_all = _far_out(values, overall_q1, overall_q3, overall_iqr)

    # Each visit has its own range too, since a large effect can move it far from the others'.
    for time in np.flatnonzero(far_from_all.any(axis=0)):
        at_visit = values[:, time]
        q1, q3 = np.nanquantile(at_visit, [0.25, 0.75])
        outliers = np.flatnonzero(_far_out(at_visit, q1, q3, max(q3 - q1, overall_iqr)))
        if len(outliers):
            q1, q3 = np.nanquantile(recorded[:, time], [0.25, 0.75])
            listed = ", ".join(f'{recorded[i, time]:g} (subject "{trial.subjects[i]}")' for i in outliers[:5])
            problem = f"Extreme outliers ({len(outliers)}): {listed}. Half of the values are from {q1:g} to {q3:g}."
            remedy = "Look for a slip, a code for missing such as 999, or mixed units."
            validation.warn(validation.bds, places[time], problem, remedy)


def _warn_of_unmarked_imputation(validation: Validation, trial: Trial, records: pd.DataFrame) -> None:
    """Warn of a completed imputation that no column marks. Drawn values have more digits than measured ones."""
    places = decimals(trial.baseline)
    if not trial.has_baseline or np.isnan(trial.outcome).any() or places > 3 or (records["dtype"] != "").any():
        return
    # A mean of up to 12 measurements, or a prorated total, has many digits too, but is a simple fraction.
    unrounded = np.ones(trial.outcome.shape, bool)  # (n, K)
    for denominator in range(1, 13):
        numerator = trial.outcome[unrounded] * 10**places * denominator
        unrounded[unrounded] = np.abs(numerator - numerator.round()) > 0.005

    at_next_visit, at_this_visit = unrounded[:, 1:], unrounded[:, :-1]
    stays_unrounded = at_next_visit[at_this_visit]
    like_dropout = len(stays_unrounded) == 0 or stays_unrounded.mean() >= 0.7
    unrounded_endpoints = unrounded[:, -1].sum()
    if unrounded_endpoints >= 5 and unrounded.mean() <= 0.5 and like_dropout:
        problem = (
            f"The data may be already imputed: no value is missing, and {unrounded.sum()} have more digits than "
            "the baselines and the other values. They count as observed."
        )
        validation.warn(validation.bds, f"column {validation.columns.value}", problem, f"{FROM_BEFORE}.")
