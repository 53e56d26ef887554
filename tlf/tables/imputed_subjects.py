"""The listing of subjects whose endpoint was imputed."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.strategies.assignment import assign
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Texts, last_observed
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.results.section import Section, visit_name
from rtbmi.tlf.text.numbers import fixed, with_spread

MOST_LISTED = 1000


def imputed_subjects_listing(sections: Sequence[Section]) -> Iterator[Output]:
    """One listing for all the analyses that use the same data."""
    sections = [section for section in sections if not section.analysis.is_mmrm]  # which imputes nothing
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
    table = Table(_columns(sections), groups, stub=2)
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
