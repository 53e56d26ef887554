"""Tables and listings of the data that an analysis uses."""

from collections.abc import Sequence

import numpy as np

from rtbmi.methods.descriptive import missing_by_visit, patterns, summarise
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import last_observed
from rtbmi.tlf.model import Column, Group, Output, Section, Table, stub, visit_name
from rtbmi.tlf.text.numbers import count, fixed, with_spread

MOST_PATTERNS = 30
MOST_LISTED = 1000


def missing_data(section: Section) -> Output:
    trial = section.trial
    arms = [missing_by_visit(trial, arm) for arm in trial.arm_order]
    kinds = {"Observed": "observed", "Missing, observed later": "gaps", "Missing from then on": "dropouts"}
    groups = [Group("", [["Subjects analysed", *(str(arm.subjects) for arm in arms)]])]
    groups += [
        Group(
            f"{visit_name(visit)}, n (%)",
            [[label, *(count(getattr(arm, kind)[k], arm.subjects) for arm in arms)] for label, kind in kinds.items()],
        )
        for k, visit in enumerate(trial.visits)
    ]
    if section.data.died is not None:
        dead = section.data.died & np.isnan(trial.outcome[:, -1])
        cells = [count(int(dead[trial.arm == a].sum()), int((trial.arm == a).sum())) for a in trial.arm_order]
        groups[-1] = Group(groups[-1].heading, [*groups[-1].rows, ["Of those, known to have died", *cells]])
    notes = ["Percentages are of N, the subjects analysed. Subjects with no value after baseline are included."]
    if section.analysis.keep_dtypes:
        notes.append(f"Rows with DTYPE {', '.join(section.analysis.keep_dtypes)} count as observed.")
    return Output(
        "missing", "Subjects and Missing Data by Visit", Table([stub(), *section.arm_columns()], groups), notes
    )


def missing_patterns(section: Section) -> Output:
    trial, found = section.trial, patterns(section.trial)
    sizes = np.bincount(trial.arm)
    common = set(sorted(found, key=lambda pattern: -sum(found[pattern]))[:MOST_PATTERNS])

    def row(label: str, counts: Sequence[int]) -> list[str]:
        return [label, *(count(counts[arm], sizes[arm]) for arm in trial.arm_order)]

    kinds: dict[str, list[list[str]]] = {"Complete": [], "Monotone": [], "With gaps": []}
    for pattern in (pattern for pattern in found if pattern in common):
        kind = "With gaps" if ".X" in pattern else "Monotone" if "." in pattern else "Complete"
        kinds[kind].append(row(" ".join(pattern.replace(".", "–")), found[pattern]))
    if rare := [counts for pattern, counts in found.items() if pattern not in common]:
        kinds["Other"] = [row(f"{len(rare)} rarer patterns", np.sum(rare, axis=0).tolist())]
    groups = [Group(f"{kind}, n (%)", rows) for kind, rows in kinds.items() if rows]
    notes = [f"X = observed, – = missing, in the order {', '.join(map(visit_name, trial.visits))}."]
    return Output(
        "patterns", "Patterns of Missing Data", Table([stub("Pattern"), *section.arm_columns()], groups), notes
    )


def observed_values(section: Section) -> Output:
    trial, places = section.trial, section.places
    groups = []
    for arm in trial.arm_order:
        baseline, rows = trial.baseline[trial.arm == arm], []
        visits = zip(map(visit_name, trial.visits), trial.outcome[trial.arm == arm].T, strict=True)
        for k, (visit, values) in enumerate([("Baseline", baseline), *visits]):
            value, change = summarise(values), summarise(values - baseline)
            rows.append(
                [
                    *(visit, str(value.n), with_spread(value.mean, value.sd, places), fixed(value.median, places)),
                    *(fixed(value.minimum, places - 1), fixed(value.maximum, places - 1)),
                    with_spread(change.mean, change.sd, places) if k else "",
                ]
            )
        groups.append(Group(f"{trial.arms[arm]} (N={len(baseline)})", rows))
    heads = ["n", "Mean (SD)", "Median", "Minimum", "Maximum", "Change from baseline,\nmean (SD)"]
    notes = ["Observed values only; nothing is imputed. SD = standard deviation."]
    if section.analysis.keep_dtypes:
        notes = [
            f"Rows with DTYPE {', '.join(section.analysis.keep_dtypes)} count as observed. SD = standard deviation."
        ]
    return Output(
        "observed", "Observed Values by Visit", Table([stub("Arm and visit"), *map(Column, heads)], groups), notes
    )


def _imputed(section: Section, i: int) -> list[str]:
    mean, sd, places = section.result.imputed_mean[i], section.result.imputed_sd[i], section.places
    value = with_spread(mean, sd, places) if section.analysis.drawn else fixed(mean, places)
    return [str(section.result.strategy[i]), value] if section.trial.events else [value]


def imputed_subjects(sections: Sequence[Section]) -> Output:
    """One listing for all the analyses that use the same data."""
    first = sections[0]
    trial, places, last = first.trial, first.places, last_observed(first.trial.outcome)
    missing = np.flatnonzero(np.isnan(trial.outcome[:, -1]))

    def row(i: int) -> list[str]:
        seen = [visit_name(trial.visits[last[i] - 1]), fixed(trial.outcome[i, last[i] - 1], places - 1)]
        imputed = [cell for section in sections for cell in _imputed(section, i)]
        return [
            trial.subjects[i],
            trial.arms[trial.arm[i]],
            fixed(trial.baseline[i], places - 1),
            *(seen if last[i] else ["None", ""]),
            *imputed,
        ]

    shown = missing[:MOST_LISTED]
    groups = [Group("", [row(i) for i in shown[trial.arm[shown] == arm]]) for arm in trial.arm_order]
    columns = [stub("Subject"), stub("Arm"), Column("Baseline"), stub("Last visit\nobserved"), Column("Last value")]
    for section in sections:
        columns += [stub(f"Strategy:\n{section.analysis.id}")] * bool(section.trial.events)
        columns.append(Column(f"Imputed:\n{section.analysis.id}"))
    notes = ["Imputed: the mean (SD) over all imputations in the analysis named, or the conditional mean."]
    if named := dict.fromkeys(name for s in sections if s.trial.events for name in s.strategies):
        notes.append("; ".join(f"{name} = {STRATEGIES[name].label.lower()}" for name in named) + ".")
    if len(shown) < len(missing):
        notes.append(f"The first {len(shown)} of {len(missing)} subjects are shown; imputed-subjects.csv has all.")
    table = Table(columns, [group for group in groups if group.rows], stub=2)
    return Output("listing", f"Subjects with an Imputed Value at {first.endpoint}", table, notes, "Listing")
