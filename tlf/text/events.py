"""The sentences on intercurrent events: where each kind was read from, and what became of later values."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import SubjectEvents
from rtbmi.schemas import study
from rtbmi.tlf.results import Section


def event_notes(section: Section) -> Iterator[str]:
    yield from kind_notes(section)
    yield from order_notes(section)
    yield from fallback_notes(section)


def kind_notes(section: Section) -> Iterator[str]:
    """One for each kind of event."""
    kinds = section.trial.events.kinds if section.trial.events else ()
    for kind, settings in zip(kinds, section.analysis.event_kinds, strict=True):
        sentences = " ".join(_about_kind(section, kind, settings))
        yield f"{kind.name}: {sentences[0].lower()}{sentences[1:]}" if kind.name else sentences


def order_notes(section: Section) -> Iterator[str]:
    """On a subject with events of several kinds."""
    several = section.trial.events.several if section.trial.events else ()
    if several and not section.observed_model:
        but_for = ", but for the worst outcome, which takes over from its own event on"
        ending = but_for if WORST in section.analysis.strategies else ""
        yield f"Missing values take the strategy of the subject's earliest event{ending}."
    if any(kind.undated is not None and kind.undated.any() for kind in several):
        yield "An event with no date is taken to follow the subject's last value."


def _about_kind(section: Section, kind: SubjectEvents, settings: study.Events) -> Iterator[str]:
    if settings.reason:
        yield f"Reasons are from {settings.reason}."
    if not settings.date:
        return
    grace = f"more than {settings.grace_days} days " if settings.grace_days else ""
    if not kind.post_event.any():
        yield f"No value was dated {grace}after {settings.date}, so none is post-event."
    else:
        yield f"Values dated {grace}after {settings.date} are post-event, and were {_fate(section, kind, settings)}."


def _fate(section: Section, kind: SubjectEvents, settings: study.Events) -> str:
    if settings.after == "discard":
        return "discarded" if section.observed_model else "discarded and imputed anew"
    some_were_not = (kind.post_event & np.isnan(section.trial.outcome)).any()
    return "kept in the analysis" + (" unless another event discarded them" if some_were_not else "")


def discarded_notes(section: Section) -> Iterator[str]:
    """For the tables of what was observed."""
    events = section.trial.events
    if events and (discarded := (events.post_event & np.isnan(section.trial.outcome)).sum()):
        yield f"Values that were discarded after an event ({discarded}) count as missing."


def fallback_notes(section: Section) -> Iterator[str]:
    fallback = section.analysis.donor_kind.fallback
    where = " in all arms" if section.analysis.donor_kind.fallback_in == "all-arms" else ""
    for short in section.result.diagnostics.shortfalls:
        instead = f"{STRATEGIES[fallback].label.lower() if fallback else ''} used{where}"
        yield f"{short.arm} has too few retrieved dropouts ({short.retrieved} of {short.needed}): {instead}."


def lender_name(section: Section) -> str:
    """Completes "the ... arm", for the one that washout and the reference-based strategies copy."""
    trial, named = section.trial, section.analysis.borrow_from
    lender = trial.arm_named(named) if named else None
    return "reference" if lender is None else trial.arms[lender]


def worst_outcome(section: Section) -> str:
    """What the composite strategy gives."""
    analysis = section.analysis
    if analysis.worst_of == "value":
        what, applied = "value", ""
    else:
        what = "change in log" if analysis.on_logs else analysis.response.replace("-", " ")
        applied = ", from the subject's own baseline"
    if analysis.worst_value is not None:
        return f"a {what} of {analysis.worst_value:g}{applied}"
    extreme = "highest" if analysis.better == "lower" else "lowest"
    return f"the {extreme} {what} observed at that visit in any arm{applied}"
