"""One analysis, with its data and results."""

from dataclasses import dataclass, replace
from math import floor, log10
from typing import Any

import numpy as np

from rtbmi.methods.result import Result
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.findings import in_analysis
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, ReportSettings
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.text import decimals

ResultRow = Any  # a row of the table of results, with the columns of results.csv as its attributes


@dataclass(frozen=True)
class Section:
    """One analysis, as the builders of outputs see it."""

    analysis: Analysis
    data: Prepared
    result: Result
    places: int  # decimals of means and estimates
    repeats_selection: bool = False  # an earlier analysis of the study selects the same data and events

    @property
    def trial(self) -> Trial:
        return self.data.trial

    @property
    def endpoint(self) -> str:
        return visit_name(self.trial.visits[-1])

    @property
    def reference(self) -> str:
        return self.trial.arms[self.trial.reference]

    @property
    def arm_names(self) -> list[str]:
        """In the report's order."""
        return [self.trial.arms[arm] for arm in self.trial.arm_order]

    @property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.trial.outcome).any())

    @property
    def endpoint_is_missing(self) -> Flags:
        """For each subject."""
        return np.isnan(self.trial.outcome[:, -1])

    @property
    def has_drawn_endpoints(self) -> bool:
        """Conditional means are not drawn, so they have no spread of their own and no Monte Carlo error."""
        return bool(self.analysis.drawn and self.endpoint_is_missing.any())

    @property
    def strategies(self) -> list[str]:
        """Those of the subjects whose endpoint was imputed, in the study file's order. Gaps alone are MAR."""
        followed = set(self.result.strategy[self.endpoint_is_missing])
        return [name for name in self.analysis.strategies if name in followed] or ["mar"]

    @property
    def was_matched(self) -> bool:
        """Whether predictive mean matching replaced any value."""
        return bool(self.analysis.pmm_donors) and any(STRATEGIES[name].to_baseline for name in self.strategies)

    @property
    def primary_inference(self) -> str:
        return self.result.diagnostics.primary

    @property
    def inferences(self) -> list[str]:
        """Those that were made, the primary one first."""
        return list(dict.fromkeys([self.primary_inference, *self.result.table["inference"]]))

    @property
    def in_full(self) -> bool:
        return self.analysis.detail == "full"

    @property
    def has_own_events(self) -> bool:
        """A brief analysis with one strategy for all leaves its events to an earlier analysis that has the same."""
        events = self.analysis.events
        if not events:
            return False
        if self.in_full or events.strategies or "retrieved-dropout" in self.analysis.strategies:
            return True
        return not self.repeats_selection

    def result_rows(self, visit: str = "", inference: str = "") -> dict[tuple[str, str], ResultRow]:
        """By quantity and arm, in the arms' order. By default they are the endpoint's, under the primary inference."""
        table, arm_names = self.result.table, self.arm_names
        at_visit = table["visit"] == (visit or self.trial.visits[-1])
        under_inference = table["inference"] == (inference or self.primary_inference)
        rows = table[at_visit & under_inference].itertuples()
        in_order = sorted(rows, key=lambda row: arm_names.index(str(row.arm)))
        return {(str(row.quantity), str(row.arm)): row for row in in_order}


def make_section(settings: ReportSettings, analysis: Analysis, data: Prepared, result: Result) -> Section:
    """The data gain the sponsor's order of arms, and the findings that came with the result."""
    trial = replace(data.trial, arm_order=_arm_order(data.trial, settings))
    result_findings = [in_analysis(finding, "", analysis.id) for finding in result.findings]
    data = replace(data, trial=trial, findings=(*data.findings, *result_findings))
    return Section(analysis, data, result, settings.decimals or _places_for(trial))


def visit_name(visit: str) -> str:
    return f"Visit {visit}" if visit.replace(".", "", 1).isdigit() else visit


def _arm_order(trial: Trial, settings: ReportSettings) -> tuple[int, ...]:
    """The arms that the sponsor lists come first."""
    rank = {match_key(arm): position for position, arm in enumerate(settings.arm_order)}
    return tuple(sorted(trial.arm_order, key=lambda arm: rank.get(match_key(trial.arms[arm]), len(rank))))


def _places_for(trial: Trial) -> int:
    """For means: one more than the data have, but at least 2, and no more than their spread makes useful."""
    values = np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]])
    useful = 1 - floor(log10(values.std()))
    recorded = decimals(values, max(useful, 0))
    return max(2, min(recorded, useful) + 1)
