"""The terminal's tables: what is missing, and what was found."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtbmi.methods.describe import missing_by_visit
from rtbmi.sources.prepared import Prepared
from rtbmi.sources.spreadsheet import read_results
from rtbmi.terminal import say, show_table
from rtbmi.tlf.numbers import count, fixed, interval, p_value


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
        for item in data.set_aside:
            say(f"{item.unit.capitalize()} set aside from {item.file}: {item.count}. {item.reason}.")


def show_results(folder: Path) -> None:
    table = read_results(folder / "results.csv")
    rows = table[table["visit"] == table.groupby("analysis")["visit"].transform("last")]
    compared = rows[rows["reference"] != ""]
    lines = []
    row: Any
    for row in (compared if len(compared) else rows).itertuples():
        arms = f"{row.arm} vs {row.reference}" if row.reference else row.arm
        numbers = [fixed(row.estimate, 3), fixed(row.se, 3), interval(row.lower, row.upper, 3), p_value(row.p_value)]
        lines.append([row.analysis, arms, row.quantity, row.inference, *numbers])
    heads = ["Analysis", "Arms", "Quantity", "Inference", "Estimate", "SE", "Interval", "P-value"]
    show_table("At the endpoint", heads, lines, 4)
