"""Whose values each of an analysis's strategies imputed."""

import numpy as np

from rtbmi.methods.strategies.assignment import assign, strategies_of
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.trial import Events
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.terms import upper_first


def strategies_followed(section: Section) -> list[str]:
    """By some subject whose endpoint was imputed. The strategy for "any other reason" goes last."""
    analysis = section.analysis
    if not section.endpoint_is_imputed.any():
        return []
    if any(kind.strategies and not kind.name for kind in analysis.event_kinds):
        return sorted(section.strategies, key=lambda name: name == analysis.strategy)
    return section.strategies


def imputed_a_value(section: Section, name: str) -> bool:
    """A strategy did not if all who followed it were in a reference arm that it leaves missing at random."""
    return bool((section.result.imputed_by == name).any())


def who_follows(section: Section, name: str) -> str:
    """Such as: For the reason "Moved". Empty if the analysis has no other strategy."""
    analysis, events = section.analysis, section.trial.events
    if len(section.strategies) == 1:
        return ""
    if name not in analysis.strategies:  # a strategy that no key names is that of ongoing subjects
        return "For subjects still on treatment"
    if not events or analysis.strategies == [name]:
        return "For all others"
    if any(kind.name or kind.strategy for kind in analysis.event_kinds):
        return _who_follows_by_kind(section, events, name)
    by_reason = analysis.event_kinds[0].strategies
    following = (section.result.strategy == name) & section.endpoint_is_missing
    reasons = set(events.reason[following].tolist())
    named_reasons = [f'"{reason}"' for reason, strategy in by_reason.items() if strategy == name and reason in reasons]
    # What the plan gave its other followers: this strategy as the default, or another that fell back on it.
    planned = {by_reason.get(reason, analysis.strategy) for reason in reasons if by_reason.get(reason) != name}
    cases = []
    if named_reasons:
        cases.append(f"for the reason {' or '.join(named_reasons)}")
    if name in planned:
        cases.append("for any other reason or none" if by_reason else "where retrieved dropouts were enough")
    if planned - {name, WORST}:
        cases.append("where retrieved dropouts were too few")
    if WORST in planned - {name}:
        cases.append("where the event came after the endpoint was due")
    return upper_first(", and ".join(cases))


def _who_follows_by_kind(section: Section, events: Events, name: str) -> str:
    analysis = section.analysis
    following = (section.result.strategy == name) & section.endpoint_is_missing
    decided_by = assign(section.trial, analysis).decided_by
    cases, fell_back = [], False
    for position, (kind, settings) in enumerate(zip(events.kinds, analysis.event_kinds, strict=True)):
        planned = strategies_of(kind, settings, analysis)
        of_kind = following & (decided_by == position)
        fell_back |= bool((planned[of_kind] != name).any())
        as_planned = of_kind & (planned == name)
        if not as_planned.any():
            continue
        case = f'after "{kind.name}"' if kind.name else "after an event"
        if (planned[kind.occurred] != name).any():
            reasons = [f'"{reason}"' for reason in np.unique(kind.cause[as_planned])]
            case += f" for the reason {' or '.join(reasons)}"
        cases.append(case)
    if (following & (decided_by < 0)).any():
        cases.append("with no event")
    if fell_back:
        cases.append("where retrieved dropouts were too few")
    return upper_first(", or ".join(cases))
