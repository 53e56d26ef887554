"""The tables of what is missing, and the listing of subjects whose endpoint was imputed."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import missing_by_visit, patterns
from rtbmi.methods.strategies.assignment import assign
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Texts, Trial, last_observed
from rtbmi.methods.wording import fixed, upper_first, visit_name
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Section, observed_models
from rtbmi.tlf.tables.by_arm import arm_columns
from rtbmi.tlf.text.footnotes import discarded_notes
from rtbmi.tlf.text.terms import count, with_spread

# --- The tables of what is missing from a dataset: by visit, and by pattern.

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
    if models := upper_first(" or ".join(model.with_article for model in observed_models(sections))):
        notes = [
            f"Percentages are of N, which includes subjects with no value after baseline. {models} leaves them out."
        ]
    if section.analysis.keep_dtypes:
        notes.append(f"Rows with DTYPE {', '.join(section.analysis.keep_dtypes)} count as observed.")
    table = TextTable([text_column(), *arm_columns(section)], groups)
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
    table = TextTable([text_column("Pattern"), *arm_columns(section)], groups)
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


# --- The listing of subjects whose endpoint was imputed.

MOST_LISTED = 1000


def imputed_subjects_listing(sections: Sequence[Section]) -> Iterator[Output]:
    """One listing for all the analyses that use the same data."""
    sections = [section for section in sections if not section.observed_model]
    if not sections:
        return
    # Brief analyses without events of their own are left out, unless there are no others.
    sections = [section for section in sections if section.in_full or section.has_own_events] or sections
    first = sections[0]
    trial = first.trial
    imputed = np.flatnonzero(first.endpoint_is_missing)
    if not len(imputed):
        return
    listed = imputed[:MOST_LISTED]
    last_visits = last_observed(trial.outcome)
    strategies = [_strategy_cells(section) for section in sections]
    groups = []
    for arm in trial.arm_order:
        rows = []
        for subject in listed[trial.arm[listed] == arm]:
            row = _observed_cells(first, subject, last_visits[subject])
            for section, strategy in zip(sections, strategies, strict=True):
                row += [str(strategy[subject])] if section.trial.events else []
                row.append(_imputed_cell(section, subject))
            rows.append(row)
        if rows:
            groups.append(Group("", rows))

    notes = ["Imputed: the mean (SD) over all imputations in the analysis named, or the conditional mean."]
    if any(section.analysis.on_logs and not section.analysis.drawn for section in sections):
        notes.append("On the log scale, a conditional mean is a geometric mean.")
    notes += _strategy_key(sections)
    if any(section.trial.events and section.trial.events.several for section in sections):
        notes.append("In brackets is the event that the strategy follows from.")
    if len(listed) < len(imputed):
        notes.append(f"The first {len(listed)} of {len(imputed)} subjects are shown; imputed-subjects.csv has all.")
    table = TextTable(_columns(sections), groups, stub=2)
    analyses = tuple(section.analysis.id for section in sections)
    yield Output(f"Subjects with an Imputed Value at {first.endpoint}", table, notes, kind="Listing", analyses=analyses)


def _columns(sections: Sequence[Section]) -> list[Column]:
    columns = [
        text_column("Subject"),
        text_column("Arm"),
        Column("Baseline"),
        text_column("Last visit\nobserved"),
        Column("Last value"),
    ]
    for section in sections:
        if section.trial.events:
            columns.append(text_column(f"Strategy:\n{section.analysis.id}"))
        columns.append(Column(f"Imputed:\n{section.analysis.id}"))
    return columns


def _observed_cells(section: Section, subject: int, last_visit: int) -> list[str]:
    """`last_visit` counts from 1, and is 0 for a subject with no value after baseline."""
    trial, places = section.trial, section.places - 1  # single values have one decimal less than means
    cells = [trial.subjects[subject], trial.arms[trial.arm[subject]], fixed(trial.baseline[subject], places)]
    if not last_visit:
        return [*cells, "None", ""]
    k = last_visit - 1
    return [*cells, visit_name(trial.visits[k]), fixed(trial.outcome[subject, k], places)]


def _strategy_cells(section: Section) -> Texts:
    """For every subject."""
    events, strategy = section.trial.events, section.result.strategy
    if not (events and events.several):
        return strategy
    endings = np.array([*(f" ({kind.name})" for kind in events.kinds), ""])  # the last is for -1, no event
    return np.strings.add(strategy, endings[assign(section.trial, section.analysis).decided_by])


def _imputed_cell(section: Section, subject: int) -> str:
    result = section.result
    if section.analysis.drawn:
        return with_spread(result.imputed_mean[subject], result.imputed_sd[subject], section.places)
    return fixed(result.imputed_mean[subject], section.places)


def _strategy_key(sections: Sequence[Section]) -> Iterator[str]:
    names = []
    for section in sections:
        if section.trial.events:
            names += section.strategies
    if names:
        yield "; ".join(f"{name} = {STRATEGIES[name].label.lower()}" for name in dict.fromkeys(names)) + "."
