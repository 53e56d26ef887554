"""The values of other parameters, which only the imputation model uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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

    values: dict[str, Floats]
    days_after_event: list[dict[str, Floats]]  # for each kind of event; empty for one that has no dates


def read_ancillary(
    validation: Validation,
    rows_by_code: Mapping[str, pd.Index],
    subjects: pd.Index,
    event_dates: Sequence[EventDates | None],
) -> AncillaryValues:
    """Their rows are chosen and checked as the outcome's are, but were counted all together."""
    ancillary = AncillaryValues({}, [{} for _ in event_dates])
    for code, rows in rows_by_code.items():
        of_parameter = validation.with_empty_log()
        values, lags = _read_parameter(of_parameter, rows, subjects, event_dates)
        ancillary.values[code] = values
        for kind, lag in lags.items():
            ancillary.days_after_event[kind][code] = lag
        for finding in of_parameter.findings:
            validation.findings.append(replace(finding, place=f'parameter "{code}", {finding.place}'))
    return ancillary


def _read_parameter(
    validation: Validation, rows: pd.Index, subjects: pd.Index, event_dates: Sequence[EventDates | None]
) -> tuple[Floats, dict[int, Floats]]:
    """Its values that are not discarded; and by the position of each dated kind, the days from the event to them."""
    candidates = read_candidates(validation, rows, subjects)
    candidates = apply_where(validation, candidates)
    observed = read_observations(validation, candidates.records, rows, subjects)

    lags, is_discarded = {}, np.zeros(observed.values.shape, bool)
    for kind, (settings, dates) in enumerate(zip(validation.selection.event_kinds, event_dates, strict=True)):
        if dates is None:
            continue
        if settings.after == "keep":
            # A bad date is no finding here, since the outcome's date at that visit stands in for it.
            lags[kind] = days_after_event(validation.with_empty_log(), dates, observed.records)
        else:
            lags[kind] = days_after_event(validation, dates, observed.records)
            is_discarded |= lags[kind] > settings.grace_days
    lags = {kind: np.where(is_discarded, np.nan, lag) for kind, lag in lags.items()}
    return np.where(is_discarded, np.nan, observed.values), lags
