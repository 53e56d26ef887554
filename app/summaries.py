"""The terminal's tables: what is missing, and what was found."""

import csv
from collections.abc import Mapping
from pathlib import Path

from rtbmi.methods.describe import missing_by_visit
from rtbmi.sources.prepared import Prepared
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
            say(f"Set aside from {item.file}: {item.count} {item.unit}. {item.reason}.")


def show_results(folder: Path) -> None:
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        table = list(csv.DictReader(file))
    endpoint = {row["analysis"]: row["visit"] for row in table}
    rows = [row for row in table if row["visit"] == endpoint[row["analysis"]]]
    lines = []
    for row in [row for row in rows if row["reference"]] or rows:
        estimate, se, lower, upper, p = (
            float(row[name] or "nan") for name in ("estimate", "se", "lower", "upper", "p_value")
        )
        what = f"{row['arm']} vs {row['reference']}" if row["reference"] else row["arm"]
        numbers = [fixed(estimate, 3), fixed(se, 3), interval(lower, upper, 3), p_value(p)]
        lines.append([row["analysis"], what, row["quantity"], row["inference"], *numbers])
    heads = ["Analysis", "Arms", "Quantity", "Inference", "Estimate", "SE", "Interval", "P-value"]
    show_table("At the endpoint", heads, lines, 4)
