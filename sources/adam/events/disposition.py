"""What the data tell of subjects' fate beyond what the study file asks: deaths, and values after the last dose."""

import re

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.disposition import DEATH_COLUMNS, DEATH_DATES, DEATH_FLAG, LAST_DOSE_COLUMNS
from rtbmi.schemas.findings import quoted
from rtbmi.sources.adam.events.dates import MOST_DAYS_APART, days_after_event, read_dates
from rtbmi.sources.adam.subjects.subject_level import Subjects, flag_values, subject_records
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

DEATH = re.compile(r"\b(death|dead|died|deceased|fatal)\b", re.IGNORECASE)
# Of a relative, say, which is a reason to stop but not the subject's death.
ANOTHERS = re.compile(r"spouse|wife|husband|partner|family|relative|parent|child|caregiver|carer", re.IGNORECASE)
WEEK = 7  # an end-of-treatment visit comes within days of the last dose
MANY = 0.05  # of the subjects


def read_deaths(validation: Validation, subjects: Subjects) -> Flags | None:
    """Who is recorded as having died. None if no column could tell."""
    events = validation.selection.events
    own_reason = [events.reason] if events and events.reason else []
    columns = [column for column in (*DEATH_COLUMNS, *own_reason) if validation.home_of(column)]
    if not columns:
        return None
    died = np.zeros(len(subjects.ids), bool)
    for column in columns:
        records = subject_records(validation, subjects, validation.home_or_bds(column), column, names)
        dead = records["subject"][_tells_of_death(column, records)]
        died |= subjects.ids.isin(dead)
    return died


def _tells_of_death(column: str, records: pd.DataFrame) -> pd.Series:
    if column == DEATH_FLAG:
        return flag_values(records["text"]) == "Y"
    if column in DEATH_DATES:
        return ~records["value"].isin(["", "NaT"])
    reasons = records["value"].unique()
    deaths = [reason for reason in reasons if DEATH.search(reason) and not ANOTHERS.search(reason)]
    return records["value"].isin(deaths)


def note_who_is_imputed(validation: Validation, trial: Trial, died: Flags | None) -> None:
    imputed, place = np.isnan(trial.outcome[:, -1]), f'visit "{trial.visits[-1]}"'
    among = f"of the {imputed.sum()} subjects with an imputed endpoint"

    def by_arm(chosen: Flags) -> str:
        counts = np.bincount(trial.arm[chosen], minlength=len(trial.arms))
        return ", ".join(f"{counts[arm]} in {quoted([trial.arms[arm]])}" for arm in trial.arm_order if counts[arm])

    if died is not None:
        dead = imputed & died
        if dead.any():
            problem = f"{dead.sum()} {among} had died ({by_arm(dead)}). They are given a value as if they were alive."
            validation.note(validation.bds, place, problem)
    if trial.events:
        missed = imputed & ~trial.events.occurred
        if missed.any():
            problem = f"{missed.sum()} {among} had no event, and only missed that visit ({by_arm(missed)})."
            settings = validation.selection.events
            by_reason = settings and np.isin(trial.events.reason[missed], list(settings.strategies)).any()
            strategy = "their reason's strategy, or else the analysis's," if by_reason else "the analysis's strategy"
            validation.note(validation.bds, place, f"{problem} They take {strategy} all the same.")


def warn_of_unused_last_dose(validation: Validation, subjects: Subjects, records: pd.DataFrame) -> None:
    """`records` are the observed values."""
    column = next(filter(validation.home_of, LAST_DOSE_COLUMNS), None)
    events = validation.selection.events
    if column is None or (events and events.date) or not validation.bds.has(validation.columns.date):
        return
    last_dose = read_dates(validation, subjects, column)
    lag = days_after_event(validation.with_empty_log(), last_dose, records)  # a flaw in unused dates stops nothing
    late = (lag > WEEK) & (lag < MOST_DAYS_APART)
    affected = late.any(axis=1).sum()
    if affected >= max(3, MANY * len(subjects.ids)):
        problem = (
            f"{late.sum()} values of {affected} subjects are dated over {WEEK} days after the last dose, and the "
            "analysis does not use that date. They count as on treatment, which biases a return to baseline, a "
            "reference-based strategy, and any estimate of the effect had treatment gone on."
        )
        remedy = f'Set events.date = "{column}", and events.grace_days to the days for which a dose works.'
        validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy)
