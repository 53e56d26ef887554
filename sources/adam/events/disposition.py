"""What the data tell of subjects' fate beyond what the study file asks: deaths, and values after the last dose."""

import re

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.disposition import DEATH_COLUMNS, DEATH_DATES, DEATH_FLAG, LAST_DOSE_COLUMNS
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.events.dates import days_after
from rtbmi.sources.adam.subjects.subject_level import flags, rows_of
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import names

DEATH = re.compile(r"\b(death|dead|died|deceased|fatal)\b", re.IGNORECASE)
# Of a relative, say, which is a reason to stop but not the subject's death.
ANOTHERS = re.compile(r"spouse|wife|husband|partner|family|relative|parent|child|caregiver|carer", re.IGNORECASE)
WEEK = 7  # an end-of-treatment visit comes within days of the last dose
MANY = 0.05  # of the subjects


def deaths(review: Review, rows: pd.Index, subjects: pd.Index) -> Flags | None:
    """Who is recorded as having died. None if no column could tell."""
    events = review.selection.events
    own_reason = [events.reason] if events and events.reason else []
    died, told = np.zeros(len(subjects), bool), False
    for column in (*DEATH_COLUMNS, *own_reason):
        if table := review.home_of(column):
            records = review.records(table, rows_of(review, table, rows, subjects), column, names)
            if column == DEATH_FLAG:
                dead = flags(records["text"]) == "Y"
            elif column in DEATH_DATES:
                dead = ~records["value"].isin(["", "NaT"])
            else:
                wordings = [r for r in records["value"].unique() if DEATH.search(r) and not ANOTHERS.search(r)]
                dead = records["value"].isin(wordings)
            died, told = died | subjects.isin(records["subject"][dead]), True
    return died if told else None


def note_who_is_imputed(review: Review, trial: Trial, died: Flags | None) -> None:
    imputed, place = np.isnan(trial.outcome[:, -1]), f'visit "{trial.visits[-1]}"'
    among = f"of the {imputed.sum()} subjects with an imputed endpoint"

    def by_arm(chosen: Flags) -> str:
        counts = np.bincount(trial.arm[chosen], minlength=len(trial.arms))
        return ", ".join(f"{counts[arm]} in {quoted([trial.arms[arm]])}" for arm in trial.arm_order if counts[arm])

    if died is not None and (dead := imputed & died).any():
        problem = f"{dead.sum()} {among} had died ({by_arm(dead)}). They are given a value as if they were alive."
        review.note(review.bds, place, problem)
    if trial.events and (missed := imputed & ~trial.events.occurred).any():
        problem = f"{missed.sum()} {among} had no event, and only missed that visit ({by_arm(missed)})."
        review.note(review.bds, place, f"{problem} They take the analysis's strategy all the same.")


def warn_of_unused_last_dose(review: Review, rows: pd.Index, subjects: pd.Index, records: pd.DataFrame) -> None:
    """`records` are the observed values."""
    column = next(filter(review.home_of, LAST_DOSE_COLUMNS), None)
    events = review.selection.events
    if column is None or (events and events.date) or not review.bds.has(review.columns.date):
        return
    lag = days_after(review, column, rows, subjects, records)
    late = (lag > WEEK) & (lag < 8 * 365)  # further apart, the two are not counted from the same day
    affected = late.any(axis=1).sum()
    if affected >= max(3, MANY * len(subjects)):
        problem = (
            f"{late.sum()} values of {affected} subjects are dated over {WEEK} days after the last dose, and the "
            "analysis does not use that date. They count as on treatment, which biases a return to baseline, a "
            "reference-based strategy, and any estimate of the effect had treatment gone on."
        )
        remedy = f'Set events.date = "{column}", and events.grace_days to the days for which a dose works.'
        review.warn(review.home_of(column) or review.bds, f"column {column}", problem, remedy)
