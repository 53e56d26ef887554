"""`findings_under_locf` tells where the strategy "locf" would carry another value than its user may expect.

It carries the last value at a listed visit, and so passes over any that was measured at another.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rtbmi.methods.strategies.last_value import carried_forward
from rtbmi.methods.trial import Floats, Trial, last_observed
from rtbmi.schemas.adam_names import STUDY_DAYS
from rtbmi.schemas.breaches import place
from rtbmi.schemas.findings import Finding, quoted
from rtbmi.schemas.spelling import natural_key
from rtbmi.sources.adam.baseline import at_baseline
from rtbmi.sources.adam.columns import START_COLUMNS
from rtbmi.sources.adam.events.dates import start_days
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.visit_order import days_in_label, times_in_labels
from rtbmi.sources.adam.records.visit_values import by_subject_and_visit, dropped_dtypes
from rtbmi.sources.adam.subjects.subject_level import Subjects
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

_BEFORE_TREATMENT = re.compile(r"^base.?line|screen|run.?in|randomi[sz]|^pre", re.IGNORECASE)


def findings_under_locf(
    validation: Validation, subjects: Subjects, trial: Trial, outcome: Observations, baseline_visit: str
) -> tuple[Finding, ...]:
    """Return the warnings that apply only if some subject's strategy is "locf"."""
    if outcome.unused.empty or not np.isnan(outcome.values).any():
        return ()
    unused = outcome.unused.assign(row=subjects.ids.get_indexer(pd.Index(outcome.unused["subject"])))
    is_measured = (unused["k"] < 0) & ~unused["dtype"].isin(dropped_dtypes(validation.selection))
    baseline_rows = at_baseline(validation, unused.index, baseline_visit)
    unlisted = unused[is_measured & ~unused.index.isin(baseline_rows)]
    for of_period in validation.kept_rows:
        unlisted = unlisted[unlisted.index.isin(of_period)]
    carried = carried_forward(trial.baseline, outcome.values)
    findings: tuple[Finding, ...] = ()
    if len(unlisted):
        by_day = _next_by_day(validation, subjects, outcome, unlisted, baseline_visit)
        by_name = _next_by_name(validation, outcome.records, unlisted.index, baseline_rows)
        findings = tuple(_passed_over(validation, outcome, carried, unlisted.assign(next=by_day.fillna(by_name))))
    return findings or tuple(_unlike_the_data(validation, carried, unused))


def _passed_over(
    validation: Validation, outcome: Observations, carried: Floats, unlisted: pd.DataFrame
) -> Iterator[Finding]:
    """Yield a warning if a subject has one of the `unlisted` values, and another is `carried` to the `next` visit."""
    bds, column = validation.bds, validation.columns.visit
    between = unlisted[unlisted["next"] >= 0]
    rows, visits = between["row"].to_numpy(), between["next"].to_numpy(int)
    is_passed_over = np.isnan(outcome.values[rows, visits]) & (carried[rows, visits] != between["value"].to_numpy())
    if not is_passed_over.any():
        return
    at_endpoint = np.unique(rows[last_observed(outcome.values)[rows] <= visits])
    labels = sorted(names(bds.cells(column, between.index[is_passed_over])).unique(), key=natural_key)
    problem = (
        f'"locf" carries only the values of listed visits. It passes over a later one, at {quoted(labels, 6)}, for '
        f"{len(np.unique(rows[is_passed_over]))} subjects. At the endpoint it does so for {len(at_endpoint)}."
    )
    remedy = "If the plan carries those values, add their visits to `visits`, or give each row its window's visit."
    headline = "last values not carried" if len(at_endpoint) else ""
    yield Finding(bds.name, f"column {column}", problem, remedy, "warning", headline)


def _next_by_day(
    validation: Validation, subjects: Subjects, outcome: Observations, unlisted: pd.DataFrame, baseline_visit: str
) -> pd.Series:
    """Return for each `unlisted` record the listed visit that was due next: -1 for none, and NaN if it has no day.

    A value has none if it is from before treatment, or is no later than the one that the subject has to carry.
    """
    bds, date = validation.bds, validation.columns.date
    in_days = next(filter(bds.has, STUDY_DAYS), "")
    if not (in_days or bds.has(date)):
        return pd.Series(np.nan, unlisted.index)
    records = pd.concat([unlisted[["subject"]], outcome.records[["subject"]]])
    if in_days:
        day = bds.numbers(bds.cells(in_days, records.index))
    else:
        start = start_days(validation.with_empty_log(), subjects, baseline_visit, validation.of_period(START_COLUMNS))
        day = bds.days(bds.cells(date, records.index)) - records["subject"].map(pd.Series(start, subjects.ids)) + 1
    day = day.where(np.isfinite(day))
    attended = pd.DataFrame(by_subject_and_visit(validation, subjects.ids, outcome.records, day[outcome.records.index]))
    due, own = attended.median().to_numpy(), day[unlisted.index]
    if np.isnan(due).any():
        return pd.Series(np.nan, unlisted.index)
    is_due_later = due >= own.to_numpy()[:, None]  # (records, K)
    following = is_due_later.argmax(axis=1)
    latest = attended.cummax(axis=1).ffill(axis=1).fillna(1).to_numpy()[unlisted["row"], following]
    is_between = is_due_later.any(axis=1) & (own.to_numpy() > latest)
    return pd.Series(np.where(is_between, following, -1), own.index).where(own.notna())


def _next_by_name(validation: Validation, analysed: pd.DataFrame, rows: pd.Index, baseline_rows: pd.Index) -> pd.Series:
    """Return for each of the `rows` the listed visit that follows its own, or NaN unless that is after baseline.

    The visits' numbers, such as AVISITN, give the order. Without them, their names may.
    """
    bds, visits, numbered = validation.bds, validation.selection.visits, f"{validation.columns.visit}N"
    label = names(bds.cells(validation.columns.visit, rows.append(baseline_rows)))
    baseline = next(iter(label[baseline_rows].mode()), "")
    number: dict[str, float] = {}
    if bds.has(numbered):
        visit = pd.concat([label, pd.Series(np.array(visits, object)[analysed["k"]], analysed.index)])
        medians = bds.numbers(bds.cells(numbered, visit.index)).groupby(visit).median().dropna()
        number = {str(name): median for name, median in medians.items()}

    def times_of(*labels: str) -> Floats | None:
        """Return each label's rank in time, or None if nothing tells."""
        times = [(number[each],) for each in labels] if set(labels) <= set(number) else times_in_labels(labels)
        return np.array([sorted(times).index(time) for time in times], float) if times else None

    following = {}
    for name in label[rows].unique()[:500]:
        from_baseline, times = times_of(baseline, name), times_of(name, *visits)
        is_early = _BEFORE_TREATMENT.search(name) or days_in_label(name) <= 0 or name in ("", "0")
        if is_early or times is None or (from_baseline is not None and from_baseline[1] <= from_baseline[0]):
            continue
        if (is_later := times[1:] > times[0]).any():
            following[name] = int(is_later.argmax())
    return label[rows].map(following).astype(float)


def _unlike_the_data(validation: Validation, carried: Floats, unused: pd.DataFrame) -> Iterator[Finding]:
    """Yield a warning if the data have rows with DTYPE "LOCF", and some differ from the `carried` values (n, K)."""
    theirs = unused[(unused["dtype"] == "LOCF") & (unused["k"] >= 0)]
    theirs = theirs.assign(ours=carried[theirs["row"], theirs["k"]])
    agrees = pd.Series(np.isclose(theirs["value"], theirs["ours"], rtol=1e-6, atol=0), theirs.index)
    differing = theirs[~agrees.groupby(theirs["slot"]).transform("any")].drop_duplicates("slot")
    if differing.empty:
        return
    first = differing.iloc[0]
    ours = "has nothing to carry" if np.isnan(first["ours"]) else f"gives {first['ours']:g}"
    problem = (
        f'Rows with DTYPE "LOCF" are set aside, and "locf" carries the last value at a listed visit. They differ at '
        f"{len(differing)} visits of {differing['subject'].nunique()} subjects. Here the row has {first['value']:g} at "
        f'"{validation.selection.visits[first["k"]]}", and "locf" {ours}.'
    )
    remedy = 'If the plan carries what the data do, such as values from unscheduled visits, set keep_dtypes = ["LOCF"].'
    yield Finding(validation.bds.name, place(differing[:1]), problem, remedy, "warning")
