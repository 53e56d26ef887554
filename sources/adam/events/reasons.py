"""Each subject's reason for stopping, and which reasons are no event at all."""

import re

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags
from rtbmi.schemas import study
from rtbmi.schemas.findings import nearest, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.subjects.subject_level import subject_values
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import each_distinct, names

COMPLETED = {"complete", "completed", "completer", "completers", "completion"}
# With any other word it may mean something else: "NOT COMPLETED", "COMPLETED OFF TREATMENT", "COMPLETED SUICIDE".
BESIDE_COMPLETED = {
    *("treatment", "study", "trial", "protocol", "drug", "medication", "therapy", "dosing", "period", "phase"),
    *("double", "blind", "subject", "patient", "participant", "normal", "normally", "planned", "successfully"),
    *("according", "as", "has", "of", "per", "the", "to"),
}


def read_reasons(review: Review, settings: study.Events, rows: pd.Index, subjects: pd.Index) -> pd.Series:
    """Spelled as in the study file, where it lists them."""
    column, listed = settings.reason, {match_key(reason): reason for reason in settings.strategies}
    found = subject_values(review, rows, subjects, column, names, "reason") if column else None
    if column is None or found is None:
        return pd.Series("", subjects, dtype=object)
    found = each_distinct(found, lambda reason: listed.get(match_key(reason), reason))
    there = sorted(set(found) - {""})
    for reason in (reason for reason in settings.strategies if reason not in set(found)):
        close = nearest(reason, there, 3)
        remedy = f"The nearest are {quoted(close)}." if close else f"The reasons are {quoted(there) or 'all empty'}."
        review.warn(
            review.home_of(column) or review.bds, f"column {column}", f'No subject has the reason "{reason}".', remedy
        )
    return found


def _words(reason: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", reason.casefold()))


def says_completed(reason: str) -> bool:
    return bool(_words(reason) & COMPLETED) and _words(reason) <= COMPLETED | BESIDE_COMPLETED


def is_no_event(review: Review, settings: study.Events, reason: pd.Series) -> Flags:
    """For each subject. Where `no_event` has "COMPLETED", that stands for its other wordings too."""
    listed = {"", *map(match_key, settings.no_event)}
    others = [name for name in sorted(set(reason)) if match_key(name) not in listed]
    reworded = [name for name in others if "completed" in listed and says_completed(name)]
    if reworded and settings.reason:
        problem = f"{reason.isin(reworded).sum()} subjects with the reason {quoted(reworded)} count as completers."
        review.note(review.home_of(settings.reason) or review.bds, f"column {settings.reason}", problem)
    return np.asarray(~reason.isin(others) | reason.isin(reworded))


def warn_of_completers(review: Review, settings: study.Events, reason: pd.Series, quiet: Flags, seen: Flags) -> None:
    """A reason that is no event, under a name that only the data can show. `seen` marks an endpoint on treatment."""
    # Most subjects with an endpoint should be free of events. If not, the completers are under some other reason.
    few_completers = (seen & quiet).sum() < seen.sum() / 2
    suspects = []
    for name in sorted(set(reason[~quiet])):
        has_it = (reason == name).to_numpy()
        common = few_completers and (seen & has_it).sum() >= 0.1 * seen.sum()
        if seen[has_it].mean() >= 0.8 and (common or says_completed(name) or "ongoing" in _words(name)):
            suspects.append(name)
    if suspects and settings.reason:
        has_one = reason.isin(suspects).to_numpy()
        problem = (
            f"{has_one.sum()} subjects count as having an event, for the reason {quoted(suspects)}, "
            f"but {(has_one & seen).sum()} of them reached the endpoint."
        )
        listed = quoted([*settings.no_event, *suspects], 100)
        remedy = f"If they completed treatment, set events.no_event = [{listed}]."
        review.warn(review.home_of(settings.reason) or review.bds, f"column {settings.reason}", problem, remedy)
