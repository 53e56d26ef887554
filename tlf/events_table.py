"""Subjects by reason, strategy and arm."""

from typing import Any

import numpy as np

from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Events, Flags
from rtbmi.tlf import prose
from rtbmi.tlf.model import Group, Output, Section, Table, stub


def events_table(section: Section, events: Events) -> Output:
    trial, strategy, settings = section.trial, section.result.strategy, section.analysis.events
    everyone = np.ones(len(strategy), bool)
    kinds: dict[str, Any] = {
        "Subjects, n": everyone,
        f"Imputed at {section.endpoint}, n": np.isnan(trial.outcome[:, -1]),
    }
    if settings and settings.date:
        kinds[f"With post-event values, {'discarded' if settings.after == 'discard' else 'kept'}, n"] = (
            events.post_event.any(axis=1)
        )
    if any(STRATEGIES[name].uses_retrieved for name in section.analysis.strategies):
        kinds["Retrieved dropouts, n"] = events.retrieved

    def counts(chosen: Flags) -> list[str]:
        return [str((chosen & (trial.arm == arm)).sum()) for arm in trial.arm_order]

    groups = [
        Group(
            heading,
            [
                [
                    reason or "None given",
                    STRATEGIES[name].label,
                    *counts(kind & (events.reason == reason) & (strategy == name)),
                ]
                for reason, name in sorted(set(zip(events.reason[kind].tolist(), strategy[kind].tolist(), strict=True)))
            ]
            or [["None", "", *counts(kind)]],
        )
        for heading, kind in kinds.items()
    ]
    table = Table([stub("Reason"), stub("Strategy"), *section.arm_columns()], groups, stub=2)
    notes = [
        "A strategy applies to values missing after the subject's last observed visit.",
        *prose.event_notes(section),
    ]
    return Output("events", "Intercurrent Events by Reason and Strategy", table, notes)
