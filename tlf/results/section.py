"""One analysis, with its data and results."""

from dataclasses import dataclass, replace
from math import floor, log10
from typing import Any

import numpy as np

from rtbmi.methods.nesting import notes_about_nesting
from rtbmi.methods.result import Result
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.findings import Finding, cautions_among, in_analysis
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, ReportSettings
from rtbmi.sources.adam.events.disposition import as_analysed
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.text import decimals
from rtbmi.tlf.results.observed import observed_responses

ResultRow = Any  # a row of the table of results, with the columns of results.csv as its attributes

MOST_PLACES = 8


@dataclass(frozen=True)
class Section:
    """One analysis, as the builders of outputs see it."""

    analysis: Analysis
    data: Prepared
    result: Result
    places: int  # decimals of means of the values as recorded
    response_places: int  # and of estimates of the response, which may be a percent change or a change in logs
    repeats_selection: bool = False  # an earlier analysis of the study selects the same data and events
    repeats_strategies: bool = False  # and gives each subject the same strategy
    has_testing: bool = False  # the study has a testing procedure, whose decisions override nominal conclusions

    @property
    def trial(self) -> Trial:
        return self.data.trial

    @property
    def endpoint(self) -> str:
        return visit_name(self.trial.visits[-1])

    @property
    def baseline_and_visits(self) -> list[str]:
        """Their names, for an axis of time."""
        return ["Baseline", *map(visit_name, self.trial.visits)]

    @property
    def reference(self) -> str:
        return self.trial.arms[self.trial.reference]

    @property
    def arm_names(self) -> list[str]:
        """In the report's order."""
        return [self.trial.arms[arm] for arm in self.trial.arm_order]

    @property
    def arms_and_contrasts(self) -> list[str]:
        """All that the `arm` column of the results holds, in the report's order."""
        return [*self.arm_names, *self.analysis.contrasts]

    @property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.trial.outcome).any())

    @property
    def endpoint_is_missing(self) -> Flags:
        """For each subject."""
        return np.isnan(self.trial.outcome[:, -1])

    @property
    def endpoint_is_imputed(self) -> Flags:
        """For each subject. An MMRM imputes nothing."""
        return self.endpoint_is_missing & (not self.analysis.is_mmrm)

    @property
    def is_left_out(self) -> Flags:
        """For each subject. An MMRM leaves out those with no value after baseline."""
        return np.asarray(np.isnan(self.trial.outcome).all(axis=1) & self.analysis.is_mmrm)

    @property
    def has_drawn_endpoints(self) -> bool:
        """Conditional means are not drawn, so they have no spread of their own and no Monte Carlo error."""
        return bool(self.analysis.drawn and self.endpoint_is_missing.any())

    @property
    def strategies(self) -> list[str]:
        """Those of the subjects whose endpoint was imputed, in the study file's order. Gaps alone are MAR."""
        followed = set(self.result.strategy[self.endpoint_is_missing])
        named = dict.fromkeys([*self.analysis.strategies, "mar"])  # ongoing subjects get the last, named or not
        return [name for name in named if name in followed] or ["mar"]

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
    def shows_means(self) -> bool:
        """A brief analysis of responders shows only those, unless it asks for averages, which are of the means."""
        return self.in_full or self.leads_with_means or bool(self.analysis.average)

    @property
    def leads_with_means(self) -> bool:
        """Whether its means stand for it, on the first page and in the summary. If not, its responders do."""
        return self.analysis.lead == "means" or not self.analysis.responder_rules

    @property
    def cautions(self) -> list[Finding]:
        """The warnings that bear on its conclusions."""
        return cautions_among(self.data.findings)

    @property
    def has_own_events(self) -> bool:
        """A brief analysis leaves its events to an earlier one that has the same, unless it treats them otherwise."""
        kinds = self.analysis.event_kinds
        if not kinds:
            return False
        if self.in_full:
            return True
        is_by_event = any(kind.named_strategies for kind in kinds) or "retrieved-dropout" in self.analysis.strategies
        return not (self.repeats_strategies if is_by_event else self.repeats_selection)

    def weights_of(self, contrast: str) -> dict[str, float]:
        """Those that are not 0, by arm as the data spell it, in the study file's order."""
        arms = {match_key(arm): arm for arm in self.trial.arms}
        return {arms[match_key(arm)]: weight for arm, weight in self.analysis.contrasts[contrast].items() if weight}

    def visits_of(self, average: str) -> list[str]:
        """As the report names them, in order of time."""
        averaged = set(map(match_key, self.analysis.average[average]))
        return [visit_name(visit) for visit in self.trial.visits if match_key(visit) in averaged]

    def result_rows(self, visit: str = "", inference: str = "", rule: str = "") -> dict[tuple[str, str], ResultRow]:
        """By quantity and arm or contrast, in order. By default they are the endpoint's, under the primary inference.

        `visit` may name an average. A responder rule's name gives its rows alone; an unnamed rule's go with the means.
        """
        table, order = self.result.table, self.arms_and_contrasts
        at_visit = table["visit"] == (visit or self.trial.visits[-1])
        under_inference = table["inference"] == (inference or self.primary_inference)
        of_rule = table["responder"] == rule if rule else table["responder"].isna()
        rows = table[at_visit & under_inference & of_rule].itertuples()
        in_order = sorted(rows, key=lambda row: order.index(str(row.arm)))
        return {(str(row.quantity), str(row.arm)): row for row in in_order}


def make_section(settings: ReportSettings, analysis: Analysis, data: Prepared, result: Result) -> Section:
    """The data gain the sponsor's order of arms, and the findings that came with the result."""
    data = as_analysed(data, analysis)
    trial = replace(data.trial, arm_order=_arm_order(data.trial, settings))
    about_models = (*notes_about_nesting(data.trial, analysis), *result.findings)
    result_findings = [in_analysis(finding, "", analysis.id) for finding in about_models]
    data = replace(data, trial=trial, findings=(*data.findings, *result_findings))
    places = settings.decimals or _places_for(trial)
    is_plain_change = analysis.response == "change" and not analysis.on_logs
    response_places = places if is_plain_change or settings.decimals else _response_places_for(trial, analysis)
    return Section(analysis, data, result, places, response_places)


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


def _response_places_for(trial: Trial, analysis: Analysis) -> int:
    """Percent changes and logs have no recorded decimals, so these show three digits of their SD, and at least 2."""
    responses = observed_responses(trial, analysis)
    observed = responses[~np.isnan(responses)]
    spread = observed.std() if len(observed) else 0
    return min(max(2, 2 - floor(log10(spread))), MOST_PLACES) if spread else 2
