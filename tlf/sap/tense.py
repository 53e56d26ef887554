"""The report says what was done, and the plan says in the same sentences what is done. Start at `in_the_present`."""

import re
from collections.abc import Callable, Iterator, Mapping

from rtbmi.schemas.study import Study

# The report's words are on the left, and the longest match counts. A test looks for any past tense that this misses.
PRESENT = {
    "was": "is",
    "were": "are",
    "had": "has",
    "did not": "does not",
    # A plural subject comes before these.
    "visits had": "visits have",
    "subjects had": "subjects have",
    "these subjects did not": "these subjects do not",
    # These verbs are not passive.
    "and agreed to": "and must agree to",
    "and passed on no": "and passes on no",
    "and passed that on": "and passes that on",
    "arm that needed": "arm that needs",
    "arms shared": "arms share",
    "could be rejected": "can be rejected",
    "each began": "each begins",
    "fit drew on": "fit draws on",
    "kept their value": "keep their value",
    "mode stood": "mode stands",
    "resample used": "resample uses",
    "stayed MAR": "stays MAR",
    "subjects got": "subjects get",
    "that came from": "that comes from",
    "Values returned": "Values return",
    "variable joined": "variable joins",
    # These speak of what came before the analysis, or of what is only imagined, and so stay as they are.
    **{
        words: words
        for words in (
            *("as if each were", "as if the subject had been", "as if they had", "as if treatment had"),
            *("if there was none", "it was last observed", "where it was", "whatever was measured"),
            *("who had an event", "whose endpoint was measured", "a later one was observed", "that were measured"),
        )
    },
    "they had not reached": "they have not reached",
    "who had a baseline": "who have a baseline",
    "who had a value": "who have a value",
    # The plan has its methods in a chapter.
    "this appendix": "the methods",
    "The appendix of methods": "The chapter on methods",
}


def in_the_present(study: Study) -> Callable[[str], str]:
    """Return a function that puts a text into the present tense, and leaves the study file's own words as they are."""
    past = re.compile(_any_of(PRESENT))
    own_words = {text: text for text in texts_in(study.model_dump()) if past.search(text)}
    words = PRESENT | own_words
    pattern = re.compile(_any_of(words))
    return lambda text: pattern.sub(lambda found: words[found[0]], text)


def _any_of(phrases: Mapping[str, str]) -> str:
    longest_first = sorted(phrases, key=len, reverse=True)
    return rf"(?<!\w)(?:{'|'.join(map(re.escape, longest_first))})(?!\w)"


def texts_in(settings: object) -> Iterator[str]:
    """Yield every text in some settings, at any depth. The keys of a table count, as they may be names."""
    if isinstance(settings, str):
        yield settings.strip()
    elif isinstance(settings, Mapping):
        yield from texts_in([*settings, *settings.values()])
    elif isinstance(settings, list | tuple):
        for each in settings:
            yield from texts_in(each)
