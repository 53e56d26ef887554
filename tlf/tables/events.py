"""Subjects by reason, strategy and arm."""

from typing import Any

import numpy as np

from rtbmi.methods.descriptive import measured_at_endpoint
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Events, Flags
from rtbmi.tlf.model import Group, Output, Section, Table, stub
from rtbmi.tlf.text import prose


def events_table(section: Section, events: Events) -> Output:
    trial, strategy, settings = section.trial, section.result.strategy, section.analysis.events
    imputed = np.isnan(trial.outcome[:, -1])
    measured = measured_at_endpoint(trial, events)
    kinds: dict[str, Any] = {
        "Subjects with an event, n": events.occurred,
        f"With an event and a value at {section.endpoint}, n": events.occurred & measured,
    }
    if settings and settings.date:
        fate = "discarded" if settings.after == "discard" else "kept"
        kinds[f"With post-event values, {fate}, n"] = events.post_event.any(axis=1)
    if any(STRATEGIES[name].uses_retrieved for name in section.analysis.strategies):
        kinds["Retrieved dropouts, n"] = events.retrieved
    kinds[f"With an event, and imputed at {section.endpoint}, n"] = events.occurred & imputed

    def counts(chosen: Flags) -> list[str]:
        return [str((chosen & (trial.arm == arm)).sum()) for arm in trial.arm_order]

    def by_reason(chosen: Flags) -> list[list[str]]:
        pairs = sorted(set(zip(events.cause[chosen].tolist(), strategy[chosen].tolist(), strict=True)))
        return [
            [
                reason or f"Only missed {section.endpoint}, and imputed",
                STRATEGIES[name].label,
                *counts(chosen & (events.cause == reason) & (strategy == name)),
            ]
            for reason, name in pairs
        ]

    groups = [Group(heading, by_reason(kind) or [["None", "", *counts(kind)]]) for heading, kind in kinds.items()]
    missed = ~events.occurred & imputed
    without = by_reason(missed) or [[f"Only missed {section.endpoint}", "", *counts(missed)]]
    observed = [f"Observed at {section.endpoint}", "", *counts(~events.occurred & ~imputed)]
    groups.append(Group("Subjects with no event, n", [observed, *without]))
    table = Table([stub("Reason"), stub("Strategy"), *section.arm_columns()], groups, stub=2)
    notes = ["A strategy applies to values missing after the subject's last observed visit."]
    notes += prose.event_notes(section)
    if settings and not settings.reason:
        notes.append("A missing endpoint follows an event if, at the usual interval, it would have been post-event.")
    return Output("events", "Intercurrent Events by Reason and Strategy", table, [" ".join(notes)])
