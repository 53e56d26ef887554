"""The visits of a draft: which are after baseline, and in what order."""

import re
from itertools import permutations

import pandas as pd

from rtbmi.draft.column_facts import levels
from rtbmi.draft.columns import guess_date
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.records.visit_order import clocks, days_in_label, times_in_labels
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table

NOT_A_VISIT = re.compile(
    r"base.?line|screen|run.?in|unsched|end of|endpoint|follow|last|retrieval|early|locf|m(ax|in)imum|overall|worst"
    r"|^(eot|eos|et|uns)$",
    re.IGNORECASE,
)
# For a whole label, less its punctuation. The surest comes first.
BASELINE_VISIT = (
    r"BASELINE|BASE|BL|BSL",
    r"(?!.*(POST|FROM|PRE)).*BASELINE.*",
    r"(WEEK|WK|W|MONTH|MO|M|DAY|D|VISIT|V|TIME|T)?0+",
    r"RANDOMI[SZ]ATION|PRE(TEST|TREATMENT)?",
)
FEWEST_SEEN = 0.2  # the share of subjects that makes a visit a scheduled one

Times = list[tuple[float, ...]]  # for each visit, numbers that sort as the visits do


def baseline_visit(table: Table, column: str) -> str:
    labels = [label for label in levels(table, column) if not re.search(r"\d[.,]\d", label)]
    for pattern in BASELINE_VISIT:
        for label in labels:
            if re.fullmatch(pattern, bare_name(label)):
                return label
    return ""


def visit_before_treatment(table: Table, column: str) -> str:
    """For data with no other baseline: Day 1 before visits that are weeks apart, or else screening."""
    labels = levels(table, column)
    in_days = [label for label in labels if re.fullmatch(r"(DAY|D)\d+", bare_name(label))]
    if len(in_days) == 1 and days_in_label(in_days[0]) == 1:
        return in_days[0]
    return next((label for label in labels if bare_name(label) == "SCREENING"), "")


def order_by_label(labels: list[str]) -> list[str] | None:
    """None if the labels themselves do not tell."""
    times = times_in_labels(labels)
    return sorted(labels, key=dict(zip(labels, times, strict=True)).__getitem__) if times else None


def scheduled_visits(
    table: Table, subject: str, column: str, observed: pd.Series, at_baseline: pd.Series
) -> tuple[list[str], str]:
    """Returns the visits after baseline at which many have an `observed` value, in order, and the evidence for it."""
    visit, ids = names(table.cells(column)), names(table.cells(subject))
    subjects_seen = ids[observed].groupby(visit[observed]).nunique().drop("", errors="ignore")
    well_attended = subjects_seen.index[subjects_seen >= FEWEST_SEEN * subjects_seen.max()]
    baseline = next(iter(visit[at_baseline].mode()), "")
    common = [str(label) for label in well_attended if label != baseline]

    # "Week 12 (end of treatment)" is a visit; "End of Treatment" is a copy of each subject's last one.
    planned = [label for label in common if not NOT_A_VISIT.search(label) or _is_timed_end(label)]
    if not planned:
        planned = [label for label in common if re.search("follow|end", label, re.IGNORECASE)]
    planned = [label for label in planned if not _is_before_treatment(label)]
    if not planned:
        return [], ""
    with_baseline = order_by_label([baseline, *planned]) if baseline else None
    if with_baseline:  # such as visit 1, before the baseline at visit 2
        after_baseline = with_baseline[with_baseline.index(baseline) + 1 :]
        planned = after_baseline or planned
    return _in_time_order(table, subject, column, planned)


def _is_before_treatment(label: str) -> bool:
    return days_in_label(label) <= 0


def _is_timed_end(label: str) -> bool:
    is_an_end = bool(re.search(r"end of", label, re.IGNORECASE)) and "locf" not in label.lower()
    return is_an_end and days_in_label(label) > 0


def _in_time_order(table: Table, subject: str, column: str, labels: list[str]) -> tuple[list[str], str]:
    """Returns the visits in order, and the evidence for that order.

    The evidence is tried in turn, and each breaks the ties that those before it leave: the visits' numbers, their days
    and dates, the numbers in their names, and lastly their place among each subject's rows.
    """
    visit, ids = names(table.cells(column)), names(table.cells(subject))

    def typical(time: pd.Series) -> Times | None:
        medians = time.groupby(visit).median().reindex(labels)
        return [(median,) for median in medians] if medians.notna().all() else None

    evidence, numbers = {}, []
    for clock in clocks(table, table.frame.index, column, guess_date(table, subject)):
        time = clock.on_each_row
        evidence[clock.column] = typical(time - time.groupby(ids).transform("min") if clock.kind == "date" else time)
        numbers += [clock.column] if clock.kind == "number" else []
    evidence["the numbers in their names"] = times_in_labels(labels)
    # A program may have numbered the visits in alphabetical order, with Week 12 before Week 4.
    of_time = next((times for name, times in evidence.items() if times and name not in numbers), None)
    evidence |= {name: None for name in numbers if _contradict(evidence[name], of_time)}
    evidence["each subject's rows, which may be wrong"] = typical(ids.groupby(ids).cumcount())

    rank: dict[str, tuple[float, ...]] = dict.fromkeys(labels, ())
    used = []
    for name, times in evidence.items():
        finer = {label: rank[label] + time for label, time in zip(labels, times, strict=True)} if times else rank
        if len(set(finer.values())) > len(set(rank.values())):
            rank = finer
            used.append(name)
    as_they_appear = [label for label in levels(table, column) if label in rank]
    return sorted(as_they_appear, key=rank.__getitem__), ", then ".join(used)


def _contradict(one: Times | None, other: Times | None) -> bool:
    """Tells whether the two put some two visits in opposite orders."""
    visits = list(zip(one, other, strict=True)) if one and other else []
    return any(first[0] < second[0] and first[1] > second[1] for first, second in permutations(visits, 2))
