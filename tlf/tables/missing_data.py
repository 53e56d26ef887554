"""The tables of what is missing from a dataset: by visit, and by pattern."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import missing_by_visit, patterns
from rtbmi.methods.trial import Trial
from rtbmi.tlf.model import Group, Output, Table, text_column
from rtbmi.tlf.results.section import Section, visit_name
from rtbmi.tlf.tables.by_arm import arm_columns
from rtbmi.tlf.text.events import discarded_notes
from rtbmi.tlf.text.numbers import count

MOST_PATTERNS = 30


def missing_by_visit_table(sections: Sequence[Section]) -> Iterator[Output]:
    section = sections[0]  # all have the same data
    trial = section.trial
    arms = [missing_by_visit(trial, arm) for arm in trial.arm_order]
    some_left_out = any(each.is_left_out.any() for each in sections)
    groups = [Group("", [["Subjects" if some_left_out else "Subjects analysed", *(str(arm.subjects) for arm in arms)]])]
    for k, visit in enumerate(trial.visits):
        rows = [
            ["Observed", *(count(arm.observed[k], arm.subjects) for arm in arms)],
            ["Missing, observed later", *(count(arm.gaps[k], arm.subjects) for arm in arms)],
            ["Missing from then on", *(count(arm.dropouts[k], arm.subjects) for arm in arms)],
        ]
        is_endpoint = k == len(trial.visits) - 1
        if is_endpoint and section.data.died is not None:
            dead = section.data.died & section.endpoint_is_missing
            dead_by_arm = np.bincount(trial.arm[dead], minlength=len(trial.arms))
            rows.append(["Of those, known to have died", *_count_cells(trial, dead_by_arm.tolist())])
        groups.append(Group(f"{visit_name(visit)}, n (%)", rows))
    notes = ["Percentages are of N, the subjects analysed. Subjects with no value after baseline are included."]
    if any(each.analysis.is_mmrm for each in sections):
        notes = ["Percentages are of N, which includes subjects with no value after baseline. An MMRM leaves them out."]
    if section.analysis.keep_dtypes:
        notes.append(f"Rows with DTYPE {', '.join(section.analysis.keep_dtypes)} count as observed.")
    table = Table([text_column(), *arm_columns(section)], groups)
    yield Output("Subjects and Missing Data by Visit", table, [*notes, *discarded_notes(section)])


def patterns_table(sections: Sequence[Section]) -> Iterator[Output]:
    section = sections[0]  # all have the same data
    trial = section.trial
    counts_by_pattern = patterns(trial)
    commonest_first = sorted(counts_by_pattern, key=lambda pattern: -sum(counts_by_pattern[pattern]))
    common = set(commonest_first[:MOST_PATTERNS])
    rows_by_kind: dict[str, list[list[str]]] = {"Complete": [], "Monotone": [], "With gaps": [], "Other": []}
    rare = []
    for pattern, counts in counts_by_pattern.items():
        if pattern in common:
            label = " ".join(pattern.replace(".", "–"))
            rows_by_kind[_kind_of(pattern)].append([label, *_count_cells(trial, counts)])
        else:
            rare.append(counts)
    if rare:
        totals = np.sum(rare, axis=0).tolist()
        rows_by_kind["Other"].append([f"{len(rare)} rarer patterns", *_count_cells(trial, totals)])
    groups = [Group(f"{kind}, n (%)", rows) for kind, rows in rows_by_kind.items() if rows]
    notes = [f"X = observed, – = missing, in the order {', '.join(map(visit_name, trial.visits))}."]
    table = Table([text_column("Pattern"), *arm_columns(section)], groups)
    yield Output("Patterns of Missing Data", table, [*notes, *discarded_notes(section)])


def _kind_of(pattern: str) -> str:
    """In a pattern, "X" is observed and "." is missing."""
    if ".X" in pattern:
        return "With gaps"
    return "Monotone" if "." in pattern else "Complete"


def _count_cells(trial: Trial, counts: Sequence[int]) -> list[str]:
    """Each arm's n (%) in the report's order, from counts in the order of `trial.arms`."""
    sizes = np.bincount(trial.arm)
    return [count(counts[arm], sizes[arm]) for arm in trial.arm_order]
