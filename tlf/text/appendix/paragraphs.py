"""The descriptions of the methods of all analyses, merged so that nothing is said twice."""

from collections.abc import Callable, Iterable, Sequence

from rtbmi.methods.wording import Paragraph, join_with_and
from rtbmi.tlf.results import Section


def merged(sections: Sequence[Section], describe: Callable[[Section], Iterable[Paragraph]]) -> list[str]:
    """A paragraph for each method. It, and any sentence of it, names its analyses unless it is true of all."""
    methods: dict[str, dict[str, list[str]]] = {}  # the ids of analyses, by method and then by sentence
    for section in sections:
        for method, sentences in describe(section):
            for sentence in sentences:
                methods.setdefault(method, {}).setdefault(sentence, []).append(section.analysis.id)

    everyone = [section.analysis.id for section in sections]
    paragraphs = []
    for method, by_sentence in methods.items():
        users = [name for name in everyone if any(name in ids for ids in by_sentence.values())]
        paragraph = [f"{method}." if users == everyone else f"{method}, {_scope(users, everyone)}."]
        for sentence, ids in by_sentence.items():
            is_of_all = set(ids) == set(users)
            paragraph.append(sentence if is_of_all else f"{sentence.removesuffix('.')} ({_scope(ids, users)}).")
        paragraphs.append(" ".join(paragraph))
    return paragraphs


def _scope(some: Sequence[str], of: Sequence[str]) -> str:
    """Names `some`, or the others if that is much shorter."""
    others = [name for name in of if name not in some]
    if len(some) > max(3, len(others)):
        return f"except in {_analyses(others)}"
    return f"in {_analyses(some)}"


def _analyses(ids: Sequence[str]) -> str:
    names = join_with_and([f'"{name}"' for name in ids])
    return f"analyses {names}" if len(ids) > 1 else f"analysis {names}"
