"""A study's estimands are worded from its settings, by the five attributes of ICH E9(R1), and set out in a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import SubjectEvents
from rtbmi.methods.wording import Description, join_with_and, lower_first, upper_first
from rtbmi.schemas import study
from rtbmi.schemas.adam_names import LAST_DOSE_COLUMNS, general_name
from rtbmi.schemas.study.method import OBSERVED
from rtbmi.tlf.model import Group, Output, TextTable, labelled_rows, text_column
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.footnotes import lender_name, worst_outcome
from rtbmi.tlf.text.headings import analyses_named, populations_named, title_and_id
from rtbmi.tlf.text.terms import ROLES, method_name, needed_values, records_used, whose_endpoint_was_due

NO_EVENTS = (
    "None is declared. Each value is used whatever came before it, and what stands for those who left depends on the "
    "analysis's assumption about missing values."
)


class Attributes(NamedTuple):
    """This holds each attribute as lines of text. The names are the keys of an analysis's `estimand`."""

    treatment: tuple[str, ...]
    population: tuple[str, ...]
    variable: tuple[str, ...]
    events: tuple[str, ...]
    summary: tuple[str, ...]


def _attributes_of(section: Section, description: Description) -> Attributes:
    """Return the attributes of the estimand that one of an analysis's estimators aims at.

    How values that are merely missing are imputed is no part of it, so sensitivity analyses share their estimand.
    """
    treatment = f"{section.reference}, with no comparator."
    if active := [arm for arm in section.arm_names if arm != section.reference]:
        treatment = f"{join_with_and(active)}{', each' if len(active) > 1 else ''} against {section.reference}."
    needed = f", with {needed_values(section)}" if needed_values(section) else ""
    who = f"{populations_named([section])}{needed}{whose_endpoint_was_due(section)}"
    return Attributes(
        treatment=(treatment,),
        population=(f"{who}." if section.is_planned else f"{who}: {len(section.trial.subjects)} subjects.",),
        variable=(" ".join([description.estimand_variable, *records_used(section)]),),
        events=(*_events(section), *description.estimand_events),
        summary=(description.estimand_summary,),
    )


def _events(section: Section) -> Iterator[str]:
    events = section.trial.events
    if section.analysis.strategy == WORST:
        yield f"Dropping out, unless said otherwise: composite strategy. The outcome is then {worst_outcome(section)}."
    elif not events:
        yield NO_EVENTS
    if not events:
        return
    for kind, settings in zip(events.kinds, section.analysis.event_kinds, strict=True):
        by_default = settings.own_strategy or section.analysis.strategy
        usual = _handling(section, kind, settings, by_default)
        reasons: dict[str, list[str]] = {}  # by their handling, where it is not the usual one
        for reason, strategy in settings.strategies.items():
            if (handling := _handling(section, kind, settings, strategy)) != usual:
                reasons.setdefault(handling, []).append(f'"{reason}"')
        name = _event_name(settings)
        for handling, named in reasons.items():
            yield f"{name}, for the reason {' or '.join(named)}: {handling}"
        yield f"{name}{', for any other reason' * bool(reasons)}: {usual}"


def _event_name(settings: study.Events) -> str:
    """Return the event's name. Without one, its role tells what it is, or else a usual column for the last dose."""
    if settings.name:
        return settings.name
    recorded_in = [column for column in (settings.reason, settings.date) if column]
    what = "The end of treatment, as" if general_name(settings.date or "") in LAST_DOSE_COLUMNS else "The event"
    if settings.role:
        what = f"{upper_first(ROLES[settings.role])}, as"
    return f"{what} recorded in {join_with_and(recorded_in)}"


def _handling(section: Section, kind: SubjectEvents, settings: study.Events, strategy: str) -> str:
    """Describe the strategy of ICH E9(R1) that the settings amount to, where `strategy` is that of the imputation."""
    is_discarded, is_used = settings.after == "discard", ~np.isnan(section.trial.outcome)
    # Without dates, only an endpoint is known to have come after an event.
    has_later_values = (kind.post_event & is_used).any() or (kind.retrieved & is_used[:, -1]).any()
    if strategy == WORST:
        kept = "" if is_discarded or not has_later_values else " Values measured after it are used all the same."
        return f"composite strategy. The outcome is then {worst_outcome(section)}.{kept}"
    if is_discarded:
        scenario = "what it would have been without the event"
        if strategy not in ("mar", OBSERVED):
            lender = f", from the {lender_name(section)} arm" if STRATEGIES[strategy].spares_reference else ""
            scenario = f"that of this scenario: {lower_first(STRATEGIES[strategy].label)}{lender}"
        return f"hypothetical strategy. Later values are set aside, and the outcome is {scenario}."
    if section.is_planned and kind.role == "death":
        return "no value can follow it. What stands for one depends on the analysis's assumption about missing values."
    if section.is_planned:
        return "treatment-policy strategy. Later values are used, where they are measured."
    if not kind.occurred.any():
        return "treatment-policy strategy. No subject had this event."
    if has_later_values:
        # The counts show how far the data bear the strategy out.
        measured = (kind.occurred & ~section.endpoint_is_missing).sum()
        return (
            f"treatment-policy strategy. Later values are used; of all {kind.occurred.sum()} subjects with this "
            f"event, {measured} have a value at {section.endpoint}."
        )
    # Calling this a treatment policy would claim what no data support.
    return (
        "later values would be used, as under a treatment policy, but none was measured. What stands for them "
        "depends wholly on the analysis's assumption about missing values."
    )


LABELS = {
    "treatment": "Treatment",
    "population": "Population",
    "variable": "Variable",
    "events": "Intercurrent events",
    "summary": "Population-level summary",
}


@dataclass
class DistinctEstimand:
    attributes: Attributes  # from the settings
    words: dict[str, str]  # the user's own, by attribute
    sections: list[Section]  # the analyses that estimate it
    trends: dict[str, list[Section]] = field(default_factory=dict)  # further summaries, each with its analyses

    def is_also(self, attributes: Attributes, words: dict[str, str]) -> bool:
        """Tell whether this is the same estimand. Different words make another, but a lack of words does not."""
        return attributes == self.attributes and all(self.words.get(key, text) == text for key, text in words.items())


def _estimands_of(study: StudyResults) -> list[DistinctEstimand]:
    """Return the study's distinct estimands, of which the first is the primary one."""
    estimands: list[DistinctEstimand] = []
    for section in study.primary_first:
        words = {key: text for key, text in section.analysis.estimand if text.strip()}
        for description in section.leading:
            attributes = _attributes_of(section, description)
            if description.is_of_trend and description is not section.leading[0]:  # It only summarises the same anew.
                of_section = next(each for each in estimands if any(section is user for user in each.sections))
                if of_section.attributes.variable == attributes.variable:
                    of_section.trends.setdefault(description.estimand_summary, []).append(section)
                    continue
            same = next((each for each in estimands if each.is_also(attributes, words)), None)
            if same:
                same.words |= words
                same.sections.append(section)
            else:
                estimands.append(DistinctEstimand(attributes, dict(words), [section]))
            # The user's variable and summary are of what the analysis leads with, and of nothing else.
            words = {key: text for key, text in words.items() if key not in ("variable", "summary")}
    return estimands


def analyses_of_primary_estimand(study: StudyResults) -> set[str]:
    return {section.analysis.id for section in _estimands_of(study)[0].sections}


def estimands_table(study: StudyResults) -> Iterator[Output]:
    estimands = _estimands_of(study)
    groups = []
    for number, estimand in enumerate(estimands, 1):
        is_primary = number == 1 and not study.settings.lacks_primary
        heading = f"Estimand {number}{' (primary)' * is_primary}" if len(estimands) > 1 else ""
        lines = {label: _lines(estimand, key, estimands[: number - 1]) for key, label in LABELS.items()}
        for summary, sections in estimand.trends.items():
            is_of_all = len(sections) == len(estimand.sections)
            where = "" if is_of_all else f", in {lower_first(analyses_named(sections))}"
            lines[LABELS["summary"]].append(f"Also{where}: {lower_first(summary)}")
        lines["Estimated by"] = [f"{title_and_id(each)}. {method_name(each)}." for each in estimand.sections]
        groups.append(Group(heading, labelled_rows(lines)))
    source = "the study file's own words, then " * any(each.words for each in estimands) + "the settings"
    notes = [
        f"The attributes of ICH E9(R1), from {source}. Analyses that differ only in their model, or in what they "
        "assume of values that are merely missing, share an estimand. Results at other visits, and for any contrasts, "
        "averages and subgroups, vary these estimands accordingly."
    ]
    table = TextTable([text_column("Attribute"), text_column("Description")], groups)
    yield Output("Estimands" if len(estimands) > 1 else "Estimand", table, notes, number="E")


def _lines(estimand: DistinctEstimand, key: str, earlier: Sequence[DistinctEstimand]) -> list[str]:
    """Return an attribute's lines. The settings follow the user's words, so that a reader can see if they disagree."""
    first, *rest = lines = getattr(estimand.attributes, key)
    own = estimand.words.get(key)
    if key == "events":  # the one attribute that is long
        for number, other in enumerate(earlier, 1):
            if (other.attributes.events, other.words.get(key)) == (lines, own):
                return [f"As for Estimand {number}."]
    return [own, f"As analysed: {first}", *rest] if own else [first, *rest]
