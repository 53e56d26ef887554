"""Each subject's reason for stopping, and which reasons are no event at all."""

import re

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Events, Flags
from rtbmi.schemas import study
from rtbmi.schemas.disposition import says_death
from rtbmi.schemas.findings import nearest, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.subjects.subject_level import Subjects, flag_values, subject_values
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names

COMPLETED = {"complete", "completed", "completer", "completers", "completion"}
# With any other word it may mean something else: "NOT COMPLETED", "COMPLETED OFF TREATMENT", "COMPLETED SUICIDE".
BESIDE_COMPLETED = {
    *("treatment", "study", "trial", "protocol", "drug", "medication", "therapy", "dosing", "period", "phase"),
    *("double", "blind", "subject", "patient", "participant", "normal", "normally", "planned", "successfully"),
    *("according", "as", "has", "of", "per", "the", "to"),
}


def read_reasons(validation: Validation, settings: study.Events, subjects: Subjects) -> pd.Series:
    """Spelled as in the study file, where it lists them."""
    column = settings.reason
    as_written = subject_values(validation, subjects, column, names, "reason") if column else None
    if column is None or as_written is None:
        return pd.Series("", subjects.ids, dtype=object)
    listed_spelling = {match_key(reason): reason for reason in settings.strategies}
    reasons = each_distinct(as_written, lambda reason: listed_spelling.get(match_key(reason), reason))

    distinct = set(reasons)
    there = sorted(distinct - {""})
    for listed in settings.strategies:
        if listed in distinct or (settings.is_named(listed) and is_flag(settings, reasons)):
            continue
        close = nearest(listed, there, 3)
        remedy = f"The nearest are {quoted(close)}." if close else f"The reasons are {quoted(there) or 'all empty'}."
        problem = f'No subject has the reason "{listed}".'
        validation.warn(validation.home_or_bds(column), f"column {column}", problem, remedy)
    return reasons


def _words(reason: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", reason.casefold()))


def says_completed(reason: str) -> bool:
    words = _words(reason)
    return bool(words & COMPLETED) and words.issubset(COMPLETED | BESIDE_COMPLETED)


def is_flag(settings: study.Events, reasons: pd.Series) -> bool:
    """Whether the reasons only say yes or no. Where `no_event` has the yes, as for a completers' flag, they do not."""
    return _no_is_no_event(settings) and bool(flag_values(reasons).isin(["Y", "N"]).all())


def name_is_a_reason(settings: study.Events, reasons: pd.Series) -> bool:
    """Whether the kind's name is that of one of its reasons, even if no subject has that one yet."""
    if not settings.name or is_flag(settings, reasons):
        return False
    there = set(reasons)
    is_death_among_others = says_death(settings.name.replace("_", " ")) and any(map(says_completed, there))
    return is_death_among_others or any(map(settings.is_named, {*there, *settings.strategies}))


def warn_of_other_reasons(validation: Validation, settings: study.Events, kind: Events) -> None:
    """A strategy for a kind that is named after one of its reasons goes to all the others too."""
    others = [cause for cause in np.unique(kind.cause[kind.occurred]) if cause not in settings.strategies]
    others = [str(cause) for cause in others if not (settings.is_named(cause) or says_death(cause))]
    if kind.name_is_a_reason and settings.strategy and settings.reason and others:
        problem = (
            f'{np.isin(kind.cause, others).sum()} subjects have the event "{settings.name}", and so the strategy '
            f'"{settings.strategy}", for other reasons: {quoted(others)}.'
        )
        remedy = "If one reason was meant, list it in events.strategies, and remove events.strategy."
        validation.warn(validation.home_or_bds(settings.reason), f"column {settings.reason}", problem, remedy)


def _no_is_no_event(settings: study.Events) -> bool:
    listed = flag_values(pd.Series(settings.no_event, dtype=object))
    return settings.reading.may_be_any_kind and not (listed == "Y").any()


def is_no_event(validation: Validation, settings: study.Events, reasons: pd.Series) -> Flags:
    """For each subject. Where `no_event` has "COMPLETED", that stands for its other wordings too."""
    listed = {"", *map(match_key, settings.no_event)}
    unlisted = [reason for reason in sorted(set(reasons)) if match_key(reason) not in listed]
    reworded = list(filter(says_completed, unlisted)) if "completed" in listed else []
    is_reworded = reasons.isin(reworded)
    if reworded and settings.reason:
        problem = f"{is_reworded.sum()} subjects with the reason {quoted(reworded)} count as completers."
        validation.note(validation.home_or_bds(settings.reason), f"column {settings.reason}", problem)
    says_no = reasons.isin(unlisted) & (flag_values(reasons) == "N") & _no_is_no_event(settings)
    if says_no.any() and settings.reason and not is_flag(settings, reasons):
        problem = f"{says_no.sum()} subjects with the reason {quoted(sorted(set(reasons[says_no])))} had no event."
        validation.note(validation.home_or_bds(settings.reason), f"column {settings.reason}", problem)
    return np.asarray(~reasons.isin(unlisted) | is_reworded | says_no)


def warn_of_completers(
    validation: Validation, settings: study.Events, reasons: pd.Series, no_reason: Flags, finished: Flags
) -> None:
    """A reason that is no event, under a name that only the data can show.

    `no_reason` is from `is_no_event`, and `finished` marks the subjects who have an endpoint on treatment.
    """
    if settings.reading.may_be_any_kind and settings.reason and not no_reason.any():
        problem = f'Every subject counts as having the event. The commonest reason is "{reasons.mode()[0]}".'
        remedy = "List the reason that means none in events.no_event."
        validation.warn(validation.home_or_bds(settings.reason), f"column {settings.reason}", problem, remedy)
        return

    # Most subjects with an endpoint should be free of events. If not, the completers are under some other reason.
    few_completers = (finished & no_reason).sum() < finished.sum() / 2
    suspects = []
    for reason in sorted(set(reasons[~no_reason])):
        has_it = (reasons == reason).to_numpy()
        most_finished = finished[has_it].mean() >= 0.8
        could_be_the_completers = few_completers and (finished & has_it).sum() >= 0.1 * finished.sum()
        sounds_like_no_event = says_completed(reason) or "ongoing" in _words(reason)
        if most_finished and (could_be_the_completers or sounds_like_no_event):
            suspects.append(reason)
    if suspects and settings.reason:
        has_one = reasons.isin(suspects).to_numpy()
        problem = (
            f"{has_one.sum()} subjects count as having an event, for the reason {quoted(suspects)}, "
            f"but {(has_one & finished).sum()} of them reached the endpoint."
        )
        listed = quoted([*settings.no_event, *suspects], 100)
        case = "If that is no event" if settings.reading.may_be_any_kind else "If they completed treatment"
        remedy = f"{case}, set events.no_event = [{listed}]."
        validation.warn(validation.home_or_bds(settings.reason), f"column {settings.reason}", problem, remedy)
