"""`monitor` makes the tables of monitoring.csv and overdue.csv. docs/blinded.md describes their columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Self

import numpy as np
import pandas as pd

from rtbmi.methods.blinded import marked
from rtbmi.methods.monitoring.feasibility import Requirement, requirements
from rtbmi.methods.monitoring.follow_up import FollowUp, VisitStates, dropout_rate, visit_states
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Flags, Floats, Trial, last_observed
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.schemas.study import Analysis, Study

Snapshot = Mapping[str, Any]  # One refresh's row of the trend, with the `outcome` that it is of, as the ledger has it.

LABELS = ("table", "analysis", "requirement", "group", "site", "visit", "reason", "data_cut")
COUNTS = ("enrolled", *VisitStates._fields, "discontinued", "needed")
MONITORING_COLUMNS = (*LABELS, *COUNTS, "projected", "sd", "dropout_rate", "verdict")
OVERDUE_COLUMNS = ("subject", "site", "visits", "first_due", "days_overdue", "last_seen", "stopped_treatment")
OF_THE_TREND = ("data_cut", "enrolled", "due", "seen", "early", "discontinued", "sd", "dropout_rate")


@dataclass(frozen=True)
class Monitoring:
    """This holds what a blinded report opens with. All but `feasibility` are of the primary analysis's outcome."""

    follow_up: FollowUp
    visits: pd.DataFrame
    sites: pd.DataFrame
    discontinuations: pd.DataFrame
    feasibility: pd.DataFrame
    trend: pd.DataFrame  # It ends with this data cut.
    overdue: pd.DataFrame
    snapshot: Snapshot
    not_run: Mapping[str, tuple[Finding, ...]]  # Each analysis that these data cannot bear has its refusals.

    def after(self, earlier: Sequence[Snapshot]) -> Self:
        """Return the monitoring with a trend that starts with these earlier refreshes."""
        return replace(self, trend=_trend([*earlier, self.snapshot]))

    def files(self) -> dict[str, pd.DataFrame]:
        """Return monitoring.csv, in which the column `table` tells the tables apart, and overdue.csv."""
        names = ("visits", "sites", "discontinuations", "feasibility", "trend")
        rows = [{"table": name, **row} for name in names for row in getattr(self, name).to_dict("records")]
        figures = pd.DataFrame(rows, columns=MONITORING_COLUMNS).astype(dict.fromkeys(COUNTS, "Int64"))
        return {"monitoring.csv": marked(figures), "overdue.csv": marked(self.overdue)}


def monitor(
    study: Study,
    follow_ups: Mapping[str, FollowUp],
    trials: Mapping[str, Trial],
    not_run: Mapping[str, tuple[Finding, ...]],
) -> Monitoring:
    """Return the figures of a blinded study. Its trend has only this data cut. The mappings are by analysis id."""
    states_of = {name: visit_states(each, study.monitoring.grace_days) for name, each in follow_ups.items()}
    needs, tests = [], study.testing.own_tests if study.testing else []
    for analysis in study.analysis:
        name = analysis.id
        about_it = [test for test in tests if match_key(test.analysis) == match_key(name)]
        for need in requirements(analysis, follow_ups[name], states_of[name], trials.get(name), about_it):
            needs.append({"analysis": name, **need._asdict(), "verdict": need.verdict})

    analysis = study.primary
    follow_up, states = follow_ups[analysis.id], states_of[analysis.id]
    visits = _by_visit(follow_up, states, np.ones(len(follow_up.subjects), bool))
    visits["sd"] = _pooled_sds(follow_up, analysis)
    at_endpoint = visits.iloc[-1]
    snapshot = {
        "outcome": [follow_up.parameter, follow_up.visits[-1], analysis.response, analysis.transform],
        "data_cut": follow_up.cut,
        **{key: int(at_endpoint[key]) for key in ("enrolled", "due", "seen", "early")},
        "discontinued": int((follow_up.reason != "").sum()),
        "sd": _for_json(at_endpoint["sd"]),
        "dropout_rate": _for_json(dropout_rate(follow_up, states)),
    }
    return Monitoring(
        follow_up=follow_up,
        visits=visits,
        sites=_by_site(follow_up, states),
        discontinuations=_by_reason(follow_up, states),
        feasibility=pd.DataFrame(needs, columns=["analysis", *Requirement._fields, "verdict"]),
        trend=_trend([snapshot]),
        overdue=_to_call(follow_up, states),
        snapshot=snapshot,
        not_run=dict(not_run),
    )


def _for_json(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _by_visit(follow_up: FollowUp, states: VisitStates, subjects: Flags) -> pd.DataFrame:
    counts = {name: flags[subjects].sum(axis=0) for name, flags in states._asdict().items()}
    return pd.DataFrame({"visit": follow_up.visits, "enrolled": subjects.sum(), **counts})


def _by_site(follow_up: FollowUp, states: VisitStates) -> pd.DataFrame:
    if follow_up.sites is None:
        return pd.DataFrame()
    sites = sorted(set(follow_up.sites.tolist()), key=natural_key)
    tables = [_by_visit(follow_up, states, follow_up.sites == site).assign(site=site) for site in sites]
    return pd.concat(tables, ignore_index=True)


def _pooled_sds(follow_up: FollowUp, analysis: Analysis) -> Floats:
    """Return at each visit the SD of the observed responses of all arms together, on the scale that is analysed."""
    outcome, baseline = follow_up.outcome, follow_up.baseline[:, None]
    with np.errstate(all="ignore"):  # The analysis itself refuses a number that has no log.
        if analysis.on_logs:
            outcome, baseline = np.log(outcome), np.log(baseline)
        responses = response(outcome, baseline, analysis)
    return pd.DataFrame(responses).where(np.isfinite(responses)).std().to_numpy()


def _by_reason(follow_up: FollowUp, states: VisitStates) -> pd.DataFrame:
    """Return a row for each reason, the commonest first, with how many have an endpoint that is due, and was seen."""
    subjects = pd.DataFrame(
        {"reason": follow_up.reason, "discontinued": 1, "due": states.due[:, -1], "seen": states.seen[:, -1]}
    )
    counts: pd.DataFrame = subjects[follow_up.reason != ""].groupby("reason", as_index=False).sum()
    return counts.sort_values("discontinued", ascending=False, kind="stable").assign(visit=follow_up.visits[-1])


def _trend(snapshots: Sequence[Snapshot]) -> pd.DataFrame:
    """Return the refreshes that are of the same outcome as the last. One that repeats the one before it is left out."""
    alike = [each for each in snapshots if each["outcome"] == snapshots[-1]["outcome"]]
    changed = [each for each, before in zip(alike, [None, *alike], strict=False) if each != before]
    return pd.DataFrame(changed, columns=OF_THE_TREND).astype({"sd": float, "dropout_rate": float})


def _to_call(follow_up: FollowUp, states: VisitStates) -> pd.DataFrame:
    """Return a row for each subject with an overdue visit, by site, and with those who are longest overdue first."""
    rows, seen_until = [], last_observed(follow_up.outcome)
    for i in np.flatnonzero(states.overdue.any(axis=1)):
        days = int(follow_up.days_since_due[i, states.overdue[i]][0])
        rows.append(
            {
                "subject": follow_up.subjects[i],
                "site": "" if follow_up.sites is None else str(follow_up.sites[i]),
                "visits": "; ".join(np.array(follow_up.visits)[states.overdue[i]]),
                "first_due": (date.fromisoformat(follow_up.cut) - timedelta(days)).isoformat(),
                "days_overdue": days,
                "last_seen": follow_up.visits[seen_until[i] - 1] if seen_until[i] else "",
                "stopped_treatment": str(follow_up.reason[i]),
            }
        )
    rows.sort(key=lambda row: (natural_key(str(row["site"])), row["first_due"]))
    return pd.DataFrame(rows, columns=OVERDUE_COLUMNS)
