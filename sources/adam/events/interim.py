"""`read_interim` tells whether the data are a cut of a running trial, and whose endpoint was not yet due.

Data look interim if a subject is ongoing, has no endpoint, and started too late to have one. That is a guess, so no
number changes unless the study file says what to do about it, in `not_yet_due`. See docs/interim.md.
"""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas import adam_names as usual
from rtbmi.schemas import study
from rtbmi.schemas.findings import Finding, quoted
from rtbmi.schemas.spelling import PLAIN_NUMBER
from rtbmi.sources.adam.events.dates import EventDates, read_dates, start_days
from rtbmi.sources.adam.events.discontinuation import readable, says_stopped
from rtbmi.sources.adam.events.intercurrent import is_occasional
from rtbmi.sources.adam.prepared import Interim
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit
from rtbmi.sources.adam.subjects.subject_level import Subjects, sole_values, subject_records
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.dates import EPOCH, days
from rtbmi.sources.cells.text import names

MONTH, YEAR = 31, 366  # days
FEWEST_WITHOUT_STATUS = 5  # subjects. In final data, one or two of the last to start may lack an endpoint by chance
CHOICES = (
    'Set not_yet_due = "exclude" to leave out everyone who started too late, "mar" to impute those who are ongoing '
    'under MAR, or "ignore" if the data are final.'
)


def read_interim(
    validation: Validation, subjects: Subjects, records: pd.DataFrame, baseline_visit: str
) -> Interim | None:
    """Return what shows that the data are interim, or None. Warn where they may be, but too little tells.

    `subjects` are the whole population, since those who have only just started may have no row yet, and so no baseline.
    `records` are those of the observed values.
    """
    lacks_endpoint = np.isnan(by_subject_and_visit(validation, subjects.ids, records, records["value"])[:, -1])
    if not lacks_endpoint.any():
        return None
    statuses = read_statuses(validation, subjects)
    status = statuses.to_numpy(object)
    says_ongoing = np.isin(status, [text for text in set(status.flat) if usual.says_ongoing(text)])
    is_ongoing, has_no_status = says_ongoing.any(axis=1), (status == "").all(axis=1)
    if not (lacks_endpoint & (is_ongoing | has_no_status)).any():
        return None
    ongoing_by_column = says_ongoing[lacks_endpoint].sum(axis=0)
    column = str(statuses.columns[ongoing_by_column.argmax()]) if ongoing_by_column.any() else ""

    visit_days = by_subject_and_visit(validation, subjects.ids, records, days_of_rows(validation, records.index))
    start = days_of_start(validation, subjects, baseline_visit)
    to_endpoint = pd.Series(visit_days[:, -1] - start).median()
    due = start + to_endpoint
    cut, cut_is_stated = day_of_cut(validation, subjects, start)
    not_due = due > cut

    if not (is_ongoing & lacks_endpoint & not_due).any():
        if validation.selection.not_yet_due != "ignore":
            undated, unknown = is_ongoing & np.isnan(due), has_no_status & not_due
            _warn_of_doubt(validation, column, (lacks_endpoint & undated).sum(), subjects.ids[lacks_endpoint & unknown])
        return None
    on_treatment = is_ongoing & ~_has_stopped(validation, subjects, statuses, visit_days, lacks_endpoint)
    return Interim(
        column=column,
        cut=(EPOCH + timedelta(cut)).isoformat(),
        cut_is_stated=cut_is_stated,
        days_to_endpoint=float(to_endpoint),
        not_due=tuple(subjects.ids[not_due]),
        waiting=int((is_ongoing & lacks_endpoint & not_due).sum()),
        on_treatment=tuple(subjects.ids[on_treatment]),
    )


# --- Each subject's status, and the day on which the data were cut.


def reason_columns(selection: study.Selection) -> dict[str, study.Events]:
    """Return the kinds of event that are the end of treatment, by the upper-case name of their column of reasons."""
    return {kind.reason.upper(): kind for kind in selection.event_kinds if kind.reason and kind.reading.has_donors}


def read_statuses(validation: Validation, subjects: Subjects) -> pd.DataFrame:
    """Return a row for each subject and a column for each status that the data have, with "" where none is known."""
    usual_names = (*validation.of_period(usual.TREATMENT_STATUS_COLUMNS), *usual.STUDY_STATUS_COLUMNS)
    found = {}
    for column in readable(validation, [*usual_names, *reason_columns(validation.selection)]):
        records = subject_records(validation, subjects, validation.home_or_bds(column), column, names)
        found[column] = sole_values(records[records["value"] != ""], subjects.ids).fillna("")
    return pd.DataFrame(found, subjects.ids)


def stopped_by_status(selection: study.Selection, statuses: pd.DataFrame) -> pd.DataFrame:
    """Return, for each subject and column of the statuses, whether it says that the subject has stopped."""
    own, stopped = reason_columns(selection), {}
    for column in statuses.columns:
        no_event = own[column].no_event if column in own else ()
        texts = [text for text in statuses[column].unique() if not usual.says_ongoing(text)]
        stopped[column] = statuses[column].isin([text for text in texts if says_stopped(text, no_event)])
    return pd.DataFrame(stopped, statuses.index, dtype=bool)


def _has_stopped(
    validation: Validation, subjects: Subjects, statuses: pd.DataFrame, visit_days: Floats, lacks_endpoint: Flags
) -> Flags:
    """Mark those who have stopped treatment or the study. One may be ongoing in the study after the last dose."""
    stopped = np.array(stopped_by_status(validation.selection, statuses).any(axis=1), bool)

    keys = validation.selection.donor_kind
    of_treatment = {*reason_columns(validation.selection), *validation.of_period(usual.TREATMENT_STATUS_COLUMNS)}
    if keys.date and not of_treatment & set(statuses.columns):  # only the date can tell
        day = read_dates(validation, subjects, keys.date).day.to_numpy()
        completers_are_dated = (~np.isnan(day) & ~lacks_endpoint).sum() > (~lacks_endpoint).sum() / 2
        has_later_values = (visit_days > day[:, None] + keys.grace_days).any(axis=1)
        stopped |= has_later_values if completers_are_dated else ~np.isnan(day)
    return stopped


def days_of_start(validation: Validation, subjects: Subjects, baseline_visit: str) -> Floats:
    """Return each subject's day of the first dose, or else of randomisation, or else of the baseline."""
    columns = readable(validation, validation.of_period([*usual.FIRST_DOSE_COLUMNS, usual.RANDOMISATION_DATE]))
    return start_days(validation, subjects, baseline_visit, columns)


def days_of_rows(validation: Validation, rows: pd.Index) -> pd.Series:
    """Return the day of each of these rows of the BDS, with NaN where there is none. A flaw stops nothing here."""
    bds, column = validation.bds, validation.columns.date
    if not bds.has(column) or column.upper() in bds.repeated or validation.wide:
        return pd.Series(np.nan, rows)
    found = bds.days(bds.cells(column, rows))
    return found.where(np.isfinite(found))


def day_of_cut(validation: Validation, subjects: Subjects, start: Floats) -> tuple[float, bool]:
    """Return the day of the cut, and whether `study.data_cut` states it, as "Interim 2" and "2026" do not.

    Otherwise it is the day of the latest start, last dose or value. Visits that the analysis does not list count too.
    """
    text = validation.selection.data_cut
    is_a_number = re.fullmatch(PLAIN_NUMBER, text) and not re.fullmatch(r"\d{8}", text)
    stated = float(days(pd.Series([text], dtype=object), None).iloc[0])
    if np.isfinite(stated) and not is_a_number:
        return stated, True

    bds, rows = validation.bds, subjects.bds_rows
    has_value = bds.numbers(bds.cells(validation.columns.value, rows)).notna()
    seen = np.unique(np.concatenate([days_of_rows(validation, rows[has_value]), start]))
    seen = seen[~np.isnan(seen)]
    if not len(seen):
        return np.nan, False
    # A last date that is over a year after every other is a slip of the pen.
    latest = seen[-2] if len(seen) > 10 and seen[-1] - seen[-2] > YEAR else seen[-1]
    for column in readable(validation, [*usual.LAST_DOSE_COLUMNS, usual.STUDY_END_DATE]):
        ends = read_dates(validation, subjects, column).day.to_numpy()
        latest = ends[ends <= seen[-1] + MONTH].max(initial=latest)  # a later one is a planned end
    return float(latest), False


# --- What follows for the analysis.


def still_on_treatment(selection: study.Selection, interim: Interim | None, subjects: Subjects) -> Flags:
    """Mark those whose treatment has not ended, whatever date the data give for their latest dose."""
    ids = interim.on_treatment if interim and selection.not_yet_due in ("exclude", "mar") else ()
    return np.asarray(subjects.ids.isin(ids))


def without_doses_so_far(
    validation: Validation, event_dates: list[EventDates | None], on_treatment: Flags, outcome: Observations
) -> list[EventDates | None]:
    """Return the dates without the latest doses of subjects who are still on treatment, which are not last doses."""
    has_endpoint = ~np.isnan(outcome.values[:, -1])
    return [
        replace(dates, day=dates.day.mask(on_treatment))
        if dates and not is_occasional(keys, dates, has_endpoint)
        else dates
        for keys, dates in zip(validation.selection.event_kinds, event_dates, strict=True)
    ]


def about_interim(file: str, interim: Interim, choice: str | None, imputed_under_mar: int) -> Finding:
    """Return the finding that says what the analysis does with interim data, or that it was not told what to do."""
    whence = "study.data_cut" if interim.cut_is_stated else "the latest date in the data"
    due = f"due {interim.days_to_endpoint:g} days after the start"
    waiting = f"{interim.waiting} ongoing subjects had not reached the endpoint, {due}, by {interim.cut} ({whence})."
    under_mar = (
        f"{imputed_under_mar} ongoing subjects are imputed under MAR, which assumes that none of them will stop."
    )
    place = f"column {interim.column}"
    if choice == "ignore":
        return Finding(file, place, f'{waiting} With not_yet_due = "ignore" the data count as final.', "", "note")
    if choice is None:
        problem, remedy = f"The data look interim: {waiting} They count as if they had dropped out.", CHOICES
    elif choice == "exclude":
        left_out = f"{len(interim.not_due)} subjects are left out, whose endpoint, {due}, fell after {interim.cut}"
        problem = f"The cut is an interim one. {left_out} ({whence}). {under_mar if imputed_under_mar else ''}".strip()
        remedy = ""
    else:
        problem, remedy = f"The cut is an interim one. {waiting} {under_mar}", ""
    return Finding(file, place, problem, remedy, "warning", "interim results" if choice else "data look interim")


def refuse_interim(interim: Interim) -> Finding:
    problem = (
        f"The data look interim: by {interim.column}, {interim.waiting} subjects are ongoing and had not reached the "
        f"endpoint by {interim.cut}. They would count as if they had dropped out."
    )
    return Finding("", "key not_yet_due", problem, CHOICES)


def _warn_of_doubt(validation: Validation, status_column: str, undated: int, without_status: pd.Index) -> None:
    """Warn of subjects with no endpoint who are ongoing but have no dates, or who started late but have no status."""

    def warn(column: str, evidence: str, data_to_add: str) -> None:
        problem = f"The data may be interim: {evidence}. They count as if they had dropped out."
        remedy = f'{data_to_add}, and set not_yet_due. If the data are final, set not_yet_due = "ignore".'
        validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy, "data may be interim")

    date = validation.columns.date
    if undated:
        evidence = f"{undated} ongoing subjects have no endpoint, and no dates tell whether it was due"
        warn(status_column, evidence, f"Give the data TRTSDT and the visits' dates, {date}")
    if len(without_status) >= FEWEST_WITHOUT_STATUS:
        some = f"{len(without_status)} subjects, such as {quoted(without_status[:3])},"
        evidence = f"{some} started too late to have an endpoint, and have no status"
        warn(date, evidence, 'Give those who are still in the trial the status "ONGOING" in EOTSTT or EOSSTT')
