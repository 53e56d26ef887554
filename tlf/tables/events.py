"""The table of intercurrent events: subjects by reason, strategy and arm."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.descriptive import measured_at_endpoint
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Events, Flags
from rtbmi.tlf.model import Group, Output, Table, text_column
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.tables.by_arm import arm_columns
from rtbmi.tlf.text.footnotes import event_notes


def events_table(section: Section) -> Iterator[Output]:
    events, settings = section.trial.events, section.analysis.events
    if not events or not section.has_own_events:
        return
    groups = []
    for heading, subjects in _subjects_with_events(section, events).items():
        rows = _rows_by_reason(section, events, subjects) or [["None", "", *_counts(section, subjects)]]
        groups.append(Group(heading, rows))
    groups.append(_no_event_group(section, events))
    table = Table([text_column("Reason"), text_column("Strategy"), *arm_columns(section)], groups, stub=2)
    notes = ["A strategy applies to values missing after the subject's last observed visit."]
    notes += event_notes(section)
    if settings and not settings.reason:
        notes.append("A missing endpoint follows an event if, at the usual interval, it would have been post-event.")
    yield Output("Intercurrent Events by Reason and Strategy", table, [" ".join(notes)])


def _subjects_with_events(section: Section, events: Events) -> dict[str, Flags]:
    """Who is counted under each heading."""
    settings = section.analysis.events
    measured = measured_at_endpoint(section.trial, events)
    subjects = {
        "Subjects with an event, n": events.occurred,
        f"With an event and a value at {section.endpoint}, n": events.occurred & measured,
    }
    if settings and settings.date:
        fate = "discarded" if settings.after == "discard" else "kept"
        subjects[f"With post-event values, {fate}, n"] = np.asarray(events.post_event.any(axis=1))
    if any(STRATEGIES[name].uses_retrieved for name in section.analysis.strategies):
        subjects["Retrieved dropouts, n"] = events.retrieved
    subjects[f"With an event, and imputed at {section.endpoint}, n"] = events.occurred & section.endpoint_is_missing
    return subjects


def _no_event_group(section: Section, events: Events) -> Group:
    observed = ~events.occurred & ~section.endpoint_is_missing
    missed = ~events.occurred & section.endpoint_is_missing
    observed_row = [f"Observed at {section.endpoint}", "", *_counts(section, observed)]
    missed_rows = _rows_by_reason(section, events, missed)
    if not missed_rows:
        missed_rows = [[f"Only missed {section.endpoint}", "", *_counts(section, missed)]]
    return Group("Subjects with no event, n", [observed_row, *missed_rows])


def _rows_by_reason(section: Section, events: Events, subjects: Flags) -> list[list[str]]:
    """A row for each pair of a reason and a strategy that these subjects have."""
    strategy = section.result.strategy
    pairs = set(zip(events.cause[subjects].tolist(), strategy[subjects].tolist(), strict=True))
    rows = []
    for reason, name in sorted(pairs):
        in_row = subjects & (events.cause == reason) & (strategy == name)
        label = reason or f"Only missed {section.endpoint}, and imputed"
        rows.append([label, STRATEGIES[name].label, *_counts(section, in_row)])
    return rows


def _counts(section: Section, subjects: Flags) -> list[str]:
    trial = section.trial
    return [str((subjects & (trial.arm == arm)).sum()) for arm in trial.arm_order]
