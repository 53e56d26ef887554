"""Descriptive statistics for the report."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.result import Result
from rtbmi.methods.trial import Events, Flags, Floats, Ints, Trial, dropped_out, last_observed


@dataclass(frozen=True)
class Summary:
    n: int
    mean: float = np.nan
    sd: float = np.nan
    minimum: float = np.nan
    q1: float = np.nan
    median: float = np.nan
    q3: float = np.nan
    maximum: float = np.nan


def summarise(values: Floats) -> Summary:
    """Of the values that are there. Given (n, m) imputations, each statistic is averaged over them."""
    columns = values[:, None] if values.ndim == 1 else values
    columns = columns[~np.isnan(columns[:, 0])]
    if not len(columns):
        return Summary(0)
    # The empirical distribution function with averaging, which is SAS's default.
    quantiles = np.quantile(columns, [0, 0.25, 0.5, 0.75, 1], axis=0, method="averaged_inverted_cdf")  # (5, m)
    minimum, q1, median, q3, maximum = map(float, quantiles.mean(axis=1))
    sd = columns.std(axis=0, ddof=1).mean() if len(columns) > 1 else np.nan
    return Summary(len(columns), float(columns.mean()), float(sd), minimum, q1, median, q3, maximum)


@dataclass(frozen=True)
class Missing:
    """One arm's counts, by visit."""

    subjects: int
    observed: list[int]
    gaps: list[int]
    dropouts: list[int]


def missing_by_visit(trial: Trial, arm: int) -> Missing:
    values = trial.outcome[trial.arm == arm]
    missing, dropped = np.isnan(values), dropped_out(values)
    return Missing(
        subjects=len(values),
        observed=(~missing).sum(axis=0).tolist(),
        gaps=(missing & ~dropped).sum(axis=0).tolist(),
        dropouts=dropped.sum(axis=0).tolist(),
    )


def measured_at_endpoint(trial: Trial, events: Events) -> Flags:
    """Who has a value at the endpoint, even if it was then discarded as post-event."""
    return np.asarray(~np.isnan(trial.outcome[:, -1]) | events.post_event[:, -1])


def patterns(trial: Trial) -> dict[str, list[int]]:
    """Subjects in each arm with each pattern ("X" observed, "." missing), the fullest pattern first."""
    distinct, which = np.unique(np.isnan(trial.outcome), axis=0, return_inverse=True)
    counts = np.zeros((len(distinct), len(trial.arms)), int)
    np.add.at(counts, (which, trial.arm), 1)
    names = ["".join("." if is_missing else "X" for is_missing in pattern) for pattern in distinct]
    return dict(zip(names, counts.tolist(), strict=True))


def endpoint_distributions(trial: Trial, result: Result, arm: int) -> dict[str, Floats]:
    """An arm's baseline and endpoint values, each (n, m)."""
    member, missing = trial.arm == arm, np.isnan(trial.outcome[:, -1])
    return {
        "Baseline": trial.baseline[member, None],
        "Observed": trial.outcome[member & ~missing, -1:],
        "Imputed": result.endpoints[member & missing],
        "Observed and imputed": result.endpoints[member],
    }


@dataclass(frozen=True)
class Trajectory:
    """The subjects of one arm who were last observed at certain visits."""

    subjects: int
    observed: Ints  # (K,) how many of them have a value
    mean: Floats  # (K,) response: of them all, or if nothing was imputed, of those with a value. NaN if none has


def trajectory(trial: Trial, responses: Floats, result: Result, arm: int, last_visits: range) -> Trajectory:
    """`responses` are the observed ones, (n, K). `last_visits` count as `last_observed` does: 0 is the baseline."""
    own = responses[(trial.arm == arm) & np.isin(last_observed(trial.outcome), last_visits)]
    observed = (~np.isnan(own)).sum(axis=0)
    total, counted = np.nansum(own, axis=0), observed
    if result.imputed_totals is not None:
        total = total + result.imputed_totals[arm, last_visits].sum(axis=0)
        counted = np.full_like(observed, len(own))
    return Trajectory(len(own), observed, total / np.where(counted > 0, counted, np.nan))
