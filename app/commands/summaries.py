"""The terminal's tables: what is missing, and what was found."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtbmi.methods.descriptive import measured_at_endpoint, missing_by_visit
from rtbmi.methods.trial import Events, Trial
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.terminal import say, show_table
from rtbmi.tlf.datasets.csv_files import read_results
from rtbmi.tlf.text.numbers import count, fixed, interval, p_value


def show_missing(prepared: Mapping[str, Prepared]) -> None:
    sharing: dict[int, list[str]] = {}
    for name, data in prepared.items():
        sharing.setdefault(id(data), []).append(name)
    for names in sharing.values():
        data = prepared[names[0]]
        trial = data.trial
        arms = [missing_by_visit(trial, arm) for arm in trial.arm_order]
        rows = [["Subjects", *(str(arm.subjects) for arm in arms)]]
        rows += [
            [f"Missing at {visit}, n (%)", *(count(arm.subjects - arm.observed[k], arm.subjects) for arm in arms)]
            for k, visit in enumerate(trial.visits)
        ]
        show_table(f"{', '.join(names)}: {data.parameter}", ["", *(trial.arms[a] for a in trial.arm_order)], rows, 1)
        if trial.events:
            _show_events(trial, trial.events)
        for item in data.set_aside:
            say(f"{item.unit.capitalize()} set aside from {item.file}: {item.count}. {item.reason}.")


def _show_events(trial: Trial, events: Events) -> None:
    measured = measured_at_endpoint(trial, events)
    rows = []
    for cause in [*sorted(set(events.cause.tolist()) - {""}), ""]:
        in_arms = [(events.cause == cause) & (trial.arm == arm) for arm in trial.arm_order]
        rows.append([cause or "(No event)", *(f"{chosen.sum()} ({(chosen & measured).sum()})" for chosen in in_arms)])
    title = "Subjects with an event (and those of them with an endpoint)"
    show_table(title, ["Reason", *(trial.arms[arm] for arm in trial.arm_order)], rows, 1)


def show_results(folder: Path) -> None:
    table = read_results(folder / "results.csv")
    rows = table[table["visit"] == table.groupby("analysis")["visit"].transform("last")]
    compared = rows[rows["reference"] != ""]
    lines = []
    row: Any
    for row in (compared if len(compared) else rows).itertuples():
        arms = f"{row.arm} vs {row.reference}" if row.reference else row.arm
        numbers = [fixed(row.estimate, 3), fixed(row.se, 3), interval(row.lower, row.upper, 3), p_value(row.p_value)]
        inference = row.inference + " (primary)" * row.primary
        lines.append([row.analysis, arms, row.quantity, inference, *numbers])
    heads = ["Analysis", "Arms", "Quantity", "Inference", "Estimate", "SE", "Interval", "P-value"]
    show_table("At the endpoint", heads, lines, 4)
