"""`read_discontinuation` finds who discontinued, and on which day, for the figure of time to discontinuation.

No result depends on it, and a flaw in it stops nothing. Completers have a last dose too, so a date alone seldom shows
who discontinued, and it is paired with a status.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas import adam_names as usual
from rtbmi.schemas import study
from rtbmi.schemas.adam_names import general_name, period_in_name
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.events.dates import MOST_DAYS_APART
from rtbmi.sources.adam.events.intercurrent import says_completed
from rtbmi.sources.adam.prepared import Discontinuation
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.subjects.subject_level import Subjects, flag_values, sole_values, subject_records
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

MOST_UNDATED = 0.2  # of those who discontinued, and of the others. With more left out, the curves would mislead

_GOING_ON = re.compile("|none|not applicable|active|(still )?on (treatment|study)|(treatment )?ongoing", re.I)
_MAY_BE_GOING_ON = re.compile(r"^complet|\b(ongoing|continuing|still)\b", re.I)
_STOPPED = re.compile("discontinu|withdr|terminat|stop|drop|early|not complet|death|died|lost", re.I)  # as a status
_TREATMENT = {"treatment", "trt", "drug", "dose", "dosing", "medication", "therapy", "eot"}
_ENDING = {"end", "ended", "last", "off", "eot", "withdrawal", "stop", "stopped", "stopping"}
_ENDING |= {"disc", "discontinuation", "discontinued"}
_NEUTRAL = {"of", "from", "the", "early", "premature", "permanent", "randomised", "randomized", "assigned"}
_ANOTHER_EVENT = re.compile("RESC|DTH|DEATH|SWITCH|PROG|ALV|ALIVE|^ICE|^IE|INTERC")  # in a column's name
_END_OF_STUDY = re.compile("EOS|RFEN|RFPEN|STUDY|TRIAL")


@dataclass(frozen=True)
class _Status:
    column: str
    discontinued: Flags  # (n,)
    is_known: Flags  # (n,) the subject's rows agree
    values: pd.Series | None  # as recorded, by subject. None if it is a date that only those who discontinued have


def read_discontinuation(validation: Validation, subjects: Subjects, outcome: Observations) -> Discontinuation | None:
    """Return the discontinuations from the first columns that tell of nearly everyone, or None if none do."""
    has_endpoint = ~np.isnan(outcome.values[:, -1])
    kinds = [kind for kind in validation.selection.event_kinds if _is_end_of_treatment(kind)]
    own_dates = [kind.date.upper() for kind in kinds if kind.date and not _END_OF_STUDY.search(kind.date.upper())]
    last_doses = [*own_dates, *validation.of_period(usual.LAST_DOSE_COLUMNS)]
    reasons = [kind.reason.upper() for kind in kinds if kind.reason]
    own_reasons = [name for name in reasons if not (name in usual.STUDY_STATUS_COLUMNS or _END_OF_STUDY.search(name))]

    usual_statuses = validation.of_period(usual.TREATMENT_STATUS_COLUMNS)
    of_treatment = list(_statuses(validation, subjects, [*usual_statuses, *own_reasons], kinds, has_endpoint))
    for column in readable(validation, own_dates):  # a date that completers do not have is a status too
        records = subject_records(validation, subjects, validation.home_or_bds(column), column, names)
        has_date = np.asarray(subjects.ids.isin(records["subject"][~records["value"].isin(["", "NaT"])]))
        if not _is_last_dose(column) and has_date.any() and has_date[has_endpoint].sum() < has_endpoint.sum() / 2:
            of_treatment.append(_Status(column, has_date, np.ones_like(has_date), None))
    of_study = list(_statuses(validation, subjects, usual.STUDY_STATUS_COLUMNS, kinds, has_endpoint))

    dosing_first = validation.of_period([*usual.FIRST_DOSE_COLUMNS, usual.RANDOMISATION_DATE])
    choices = [
        (of_treatment, last_doses, dosing_first, False),
        (of_study, [usual.STUDY_END_DATE], (usual.RANDOMISATION_DATE, *usual.FIRST_DOSE_COLUMNS), True),
        (of_study, last_doses, dosing_first, True),
    ]
    for statuses, ends, starts, is_of_study in choices:
        if statuses and (found := _dated(validation, subjects, outcome, statuses[0], starts, ends, is_of_study)):
            return found
    return None


def _is_last_dose(column: str | None) -> bool:
    name = general_name(bare_name(column or ""))
    return name in usual.LAST_DOSE_COLUMNS or any(re.fullmatch(each, name) for each in usual.LAST_DOSE_PATTERNS)


def _is_end_of_treatment(kind: study.Events) -> bool:
    """Return whether the kind is stopping for any reason. A name such as "Stopped for toxicity" may mean only some."""
    if any(_ANOTHER_EVENT.search(column.upper()) for column in (kind.date, kind.reason) if column):
        return False
    if kind.role:
        return kind.role == "treatment-end"
    if not kind.name:
        has_flag = (kind.reason or "").upper().endswith("FL")
        return not kind.reading.may_be_any_kind or (_is_last_dose(kind.date) and not has_flag)
    words = set(re.findall(r"[^\W_]+", kind.name.casefold()))
    if words & _TREATMENT:
        return bool(words & _ENDING) and words <= _TREATMENT | _ENDING | _NEUTRAL | {"study"}
    return words <= _ENDING | _NEUTRAL and _is_last_dose(kind.date)


def readable(validation: Validation, columns: Sequence[str]) -> list[str]:
    """Return those of the columns that the data have, and have only once."""
    homes = {column: validation.home_of(column) for column in columns}
    return [column for column, table in homes.items() if table and column not in table.repeated]


def _statuses(
    validation: Validation, subjects: Subjects, columns: Sequence[str], kinds: list[study.Events], has_endpoint: Flags
) -> Iterator[_Status]:
    """Yield a status from each of these columns in which completers can be told from the others."""
    for column in readable(validation, columns):
        records = subject_records(validation, subjects, validation.home_or_bds(column), column, names)
        filled = records[records["value"] != ""]
        values = sole_values(filled, subjects.ids)
        is_known = (values.notna() | ~values.index.isin(filled["subject"])).to_numpy()
        values = values.fillna("")

        no_event = [text for kind in kinds if (kind.reason or "").upper() == column for text in kind.no_event]
        stopped = [text for text in values.unique() if says_stopped(text, no_event)]
        discontinued = values.isin(stopped).to_numpy()
        # Completers may be under a wording that is not known, such as one that most subjects with an endpoint have.
        is_doubtful = (values[discontinued & has_endpoint].value_counts() > has_endpoint.sum() / 2).any()
        is_doubtful |= any(map(_MAY_BE_GOING_ON.search, stopped))
        is_doubtful |= column.endswith("STT") and not all(map(_STOPPED.search, stopped))
        # A column of the user's own that has rescue among its reasons is of more events than the end of treatment.
        is_doubtful |= column not in usual.DISCONTINUATION_COLUMNS and any("rescue" in text.lower() for text in stopped)
        if len(filled) and not discontinued.all() and not is_doubtful:
            yield _Status(column, discontinued, is_known, values)


def says_stopped(text: str, no_event: Sequence[str]) -> bool:
    """Return whether a status, reason or flag says that a subject stopped. `no_event` is the study file's list."""
    if says_completed(text) or _GOING_ON.fullmatch(text) or match_key(text) in map(match_key, no_event):
        return False
    flag, *listed = flag_values(pd.Series([text, *no_event]))
    return flag != "N" or "Y" in listed  # a completers' flag says no for those who stopped


def _days(validation: Validation, subjects: Subjects, column: str) -> Floats:
    """Return each subject's day in the column, with NaN unless the subject has exactly one date, and a whole one."""
    table = validation.home_or_bds(column)
    records = subject_records(validation, subjects, table, column, table.days)
    days = sole_values(records[records["value"].notna()], subjects.ids).to_numpy(float)
    return np.where(np.isfinite(days), days, np.nan)


def _dated(
    validation: Validation,
    subjects: Subjects,
    outcome: Observations,
    status: _Status,
    starts: Sequence[str],
    ends: Sequence[str],
    is_of_study: bool,
) -> Discontinuation | None:
    """Return the discontinuations by the first columns for the start and the end that leave few subjects undated."""
    bds, date, discontinued = validation.bds, validation.columns.date, status.discontinued
    reads_visit_dates = bds.has(date) and any(kind.date for kind in validation.selection.event_kinds)
    period = period_in_name(status.column)  # a status of one period goes first with that period's last dose
    ends = sorted(ends, key=lambda end: not (period and period_in_name(end) == period))
    for end in readable(validation, [status.column] if status.values is None else ends):
        end_day = _days(validation, subjects, end)
        takes_last_visit = np.isnan(end_day) & ~discontinued
        if takes_last_visit.any() and reads_visit_dates:
            days = bds.days(bds.cells(date, outcome.records.index))
            last_visit = days.where(np.isfinite(days)).groupby(outcome.records["subject"]).max()
            end_day = np.where(takes_last_visit, last_visit.reindex(subjects.ids).to_numpy(float), end_day)
        for start in readable(validation, starts):
            day = end_day - _days(validation, subjects, start) + 1
            is_dated = status.is_known & (day >= 1) & (day <= MOST_DAYS_APART)
            if any((group & ~is_dated).sum() > MOST_UNDATED * group.sum() for group in (discontinued, ~discontinued)):
                continue
            values = pd.Series("", subjects.ids) if status.values is None else status.values
            return Discontinuation(
                is_of_study=is_of_study,
                discontinued=discontinued,
                day=np.where(is_dated, day, np.nan),
                start=start,
                end=end,
                status=status.column,
                censored_values=tuple(sorted(values[~discontinued].unique())),
                at_last_visit=int((takes_last_visit & is_dated).sum()),
                deaths=int(values[is_dated].isin(list(filter(usual.says_death, values.unique()))).sum()),
            )
    return None
