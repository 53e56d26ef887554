"""`read_follow_up` reads what a blinded study is monitored by: who is enrolled, who was seen when, and who has left.

It reads the outcome as an analysis does, and refuses the same faults. But it keeps every subject of the population,
and it serves from the first one's baseline, when most visits have no row yet.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from rtbmi.methods.monitoring.follow_up import FollowUp
from rtbmi.methods.trial import NO_LEVEL, Flags, Floats, Texts
from rtbmi.schemas import adam_names as usual
from rtbmi.schemas.findings import raise_errors
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.columns import check_columns, check_present
from rtbmi.sources.adam.events import interim
from rtbmi.sources.adam.events.dates import read_dates
from rtbmi.sources.adam.events.discontinuation import readable
from rtbmi.sources.adam.events.disposition import read_deaths
from rtbmi.sources.adam.events.intercurrent import says_completed
from rtbmi.sources.adam.outcome import read_outcome, rows_by_parameter
from rtbmi.sources.adam.prepare import label_of, parameter_label_and_code, start_validation
from rtbmi.sources.adam.records.visit_order import days_in_label
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit
from rtbmi.sources.adam.subjects.population import read_population
from rtbmi.sources.adam.subjects.subject_level import (
    Subjects,
    factor_levels,
    locate_subjects,
    not_empty,
    sole_values,
    subject_records,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.dates import EPOCH
from rtbmi.sources.table import Tables

NO_REASON = "(no reason given)"


def read_follow_up(tables: Tables, columns: Columns, selection: Selection, site: str | None) -> FollowUp:
    """Return the follow-up of the selection's population, or raise InputError. `site` is the key monitoring.site."""
    nobody_left_out = selection.model_copy(update={"missing_baseline": "mean", "missing_covariates": "error"})
    validation = start_validation(tables, columns, nobody_left_out)
    validation.awaits_visits = True
    _, baseline_visit = check_columns(validation)
    if site:
        check_present(validation, site, "monitoring.site", validation.tables)
    rows, _ = rows_by_parameter(validation)
    population = read_population(validation, rows)
    baselines, outcome, baseline_visit = read_outcome(validation, rows, population, baseline_visit)
    raise_errors(validation.findings)

    validation = validation.with_empty_log()  # The analysis gives the warnings so far, in terms of its own settings.
    subjects = locate_subjects(validation, rows, population)
    start = interim.days_of_start(validation, subjects, baseline_visit)
    days = interim.days_of_rows(validation, outcome.records.index)
    attended = by_subject_and_visit(validation, population, outcome.records, days)
    cut, cut_is_stated = interim.day_of_cut(validation, subjects, start)
    days_since_due = cut - start[:, None] - _usual_days(attended - start[:, None], selection.visits)

    statuses = interim.read_statuses(validation, subjects)
    reason, has_left, has_completed = _fates(validation, subjects, statuses)
    is_dated = bool(np.isfinite(cut - start).any())
    is_ongoing = statuses.map(usual.says_ongoing).any(axis=1).to_numpy()
    may_be_ongoing = ~has_left & ~statuses.map(says_completed).any(axis=1).to_numpy()
    is_under_way = bool(is_ongoing.any() or (is_dated and may_be_ongoing.any()))
    if is_under_way:
        _warn_of_what_is_unknown(validation, statuses, days_since_due, outcome.values)
    if cut_is_stated and (later := int((attended > cut).sum())):
        problem = (
            f"{later} values are dated after study.data_cut, so visits that have fallen due since are not counted."
        )
        validation.warn(validation.bds, f"column {columns.date}", problem, "Bring that key up to date, or remove it.")

    site_column = next(iter(readable(validation, [site.upper()] if site else usual.SITE_COLUMNS)), "")
    sites = _levels(validation, subjects, site_column) if site_column else None
    return FollowUp(
        subjects=tuple(population),
        visits=selection.visits,
        parameter=parameter_label_and_code(validation, rows)[0],
        labels={column.upper(): label_of(validation, column) for column in selection.population_conditions},
        baseline=baselines.by_subject.reindex(population).to_numpy(float),
        outcome=outcome.values,
        cut=(EPOCH + timedelta(cut)).isoformat() if np.isfinite(cut) else "",
        days_since_due=days_since_due,
        is_under_way=is_under_way,
        has_left=has_left,
        has_completed=has_completed,
        reason=reason,
        status_columns=tuple(statuses.columns),
        sites=None if sites is None else np.where(sites == "", NO_LEVEL, sites),
        site_column=site_column,
        strata={column: _levels(validation, subjects, column) for column in selection.strata},
        subgroups={column: _levels(validation, subjects, column) for column in selection.subgroups},
        findings=tuple(validation.findings),
    )


def _usual_days(from_start: Floats, visits: Sequence[str]) -> Floats:
    """Return the days from the start to each visit: the median so far, or else what a name such as "Week 26" says."""
    medians = pd.DataFrame(from_start).median().to_numpy()
    return np.asarray(np.where(np.isnan(medians), list(map(days_in_label, visits)), medians).round())


def _levels(validation: Validation, subjects: Subjects, column: str) -> Texts:
    """Return each subject's one value in the column, which is empty if there is none or there are several."""
    records = subject_records(validation, subjects, validation.home_or_bds(column), column, factor_levels)
    return _spelled_alike(np.array(sole_values(not_empty(records), subjects.ids).fillna(""), str))


def _spelled_alike(texts: Texts) -> Texts:
    """Return the texts with one spelling, the commonest, of those that differ only in case or spacing."""
    spelling: dict[str, str] = {}
    for text, _ in Counter(texts.tolist()).most_common():
        spelling.setdefault(match_key(text), text)
    return np.array([spelling[match_key(text)] for text in texts.tolist()], str)


def _fates(validation: Validation, subjects: Subjects, statuses: pd.DataFrame) -> tuple[Texts, Flags, Flags]:
    """Return each subject's reason for discontinuing, who has left the study, and who has completed it.

    One who stops treatment may stay in the study, and should then still be called. Only a status of the study can tell
    that, so without one every discontinuation counts as leaving.
    """
    stopped = interim.stopped_by_status(validation.selection, statuses)
    of_study = [column for column in statuses.columns if column in usual.STUDY_STATUS_COLUMNS]
    has_left = stopped[of_study or list(stopped.columns)].any(axis=1).to_numpy()
    has_left = has_left | _has_died(validation, subjects, statuses)
    has_completed = statuses[of_study].map(says_completed).any(axis=1).to_numpy() & ~has_left

    # The study file's own column of reasons comes first, then those for stopping treatment, then those for leaving.
    reason = np.where(stopped.any(axis=1) | has_left, NO_REASON, "").astype(object)
    with_reasons = [column for column in statuses.columns if not column.endswith(("STT", "FL"))]
    with_reasons.sort(key=lambda column: column not in interim.reason_columns(validation.selection))
    for column in reversed(with_reasons):
        reason = np.where(stopped[column], statuses[column], reason)
    return _spelled_alike(np.array(reason, str)), has_left, has_completed


def _has_died(validation: Validation, subjects: Subjects, statuses: pd.DataFrame) -> Flags:
    """Mark those whose death is told by a status, by ADaM's columns, or by the date of a kind of event."""
    died = statuses.map(usual.says_death).any(axis=1).to_numpy()
    without_events = replace(validation, selection=validation.selection.model_copy(update={"events": None}))
    if (by_columns := read_deaths(without_events, subjects, ())) is not None:
        died = died | by_columns
    for kind in validation.selection.event_kinds:
        if kind.reading.role == "death" and kind.date:
            died = died | read_dates(validation, subjects, kind.date).day.notna().to_numpy()
    return np.asarray(died)


def _warn_of_what_is_unknown(
    validation: Validation, statuses: pd.DataFrame, days_since_due: Floats, outcome: Floats
) -> None:
    table, date = validation.adsl or validation.bds, validation.columns.date
    if statuses.columns.empty:
        problem = "No column tells who has left the study, so those who have are counted as overdue."
        validation.warn(table, "", problem, "Add EOSSTT, with DCSREAS for the reason.")
    elif set(statuses.columns).isdisjoint(usual.STUDY_STATUS_COLUMNS):
        problem = "No column tells who stopped treatment but stayed in the study, so all who stopped count as lost."
        validation.warn(table, "", problem, "Add EOSSTT, so that they are listed among the subjects to call.")
    has_begun = ~np.isnan(outcome).all(axis=0)  # A visit that nobody has reached need have no day yet.
    if np.isnan(days_since_due).all() or np.isnan(days_since_due[:, has_begun]).all(axis=0).any():
        problem = "No dates tell when some visits are due, so nobody is counted as overdue for them."
        validation.warn(validation.bds, "", problem, f"Give the data TRTSDT and the visits' dates, {date}.")
