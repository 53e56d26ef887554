"""The values of other parameters, which only the imputation model uses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.sources.adam.events.dates import EventDates, days_after_event
from rtbmi.sources.adam.records.candidates import apply_where, read_candidates
from rtbmi.sources.adam.records.observations import read_observations
from rtbmi.sources.adam.validation import Validation


@dataclass(frozen=True)
class AncillaryValues:
    """By parameter code, each (n, K)."""

    values: dict[str, Floats] = field(default_factory=dict)
    days_after_event: dict[str, Floats] = field(default_factory=dict)  # empty if events have no dates


def read_ancillary(
    validation: Validation, rows_by_code: Mapping[str, pd.Index], subjects: pd.Index, event_dates: EventDates | None
) -> AncillaryValues:
    """Their rows are chosen and checked as the outcome's are, but were counted all together."""
    ancillary = AncillaryValues()
    for code, rows in rows_by_code.items():
        of_parameter = validation.with_empty_log()
        values, lag = _read_parameter(of_parameter, rows, subjects, event_dates)
        ancillary.values[code] = values
        if lag is not None:
            ancillary.days_after_event[code] = lag
        for finding in of_parameter.findings:
            validation.findings.append(replace(finding, place=f'parameter "{code}", {finding.place}'))
    return ancillary


def _read_parameter(
    validation: Validation, rows: pd.Index, subjects: pd.Index, event_dates: EventDates | None
) -> tuple[Floats, Floats | None]:
    """Its values, and the days from the subject's event to each."""
    candidates = read_candidates(validation, rows, subjects)
    candidates = apply_where(validation, candidates)
    observed = read_observations(validation, candidates.records, rows, subjects)

    settings = validation.selection.events
    if settings is None or event_dates is None:
        return observed.values, None
    if settings.after == "keep":
        # A bad date is no finding here, since the outcome's date at that visit stands in for it.
        return observed.values, days_after_event(validation.with_empty_log(), event_dates, observed.records)
    lag = days_after_event(validation, event_dates, observed.records)
    post_event = lag > settings.grace_days
    return np.where(post_event, np.nan, observed.values), np.where(post_event, np.nan, lag)
