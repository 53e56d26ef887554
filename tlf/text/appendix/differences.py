"""The table of the primary analysis's settings, and of what differs in each other analysis."""

from collections.abc import Iterator, Mapping, Sequence

from rtbmi.tlf.model import Group, Output, Table, labelled_rows, text_column
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.appendix.settings import settings_of
from rtbmi.tlf.text.terms import lower_first, upper_first

Settings = Mapping[str, Sequence[str]]


def settings_table(study: StudyResults) -> Iterator[Output]:
    groups = []
    earlier: dict[str, Settings] = {}  # by analysis id
    for section in study.primary_first:
        analysis, settings = section.analysis, settings_of(section)
        heading = f"Analysis {analysis.id}" + (f". {analysis.title}" if analysis.title else "")
        groups.append(Group(heading, _against_the_nearest(settings, earlier) if earlier else labelled_rows(settings)))
        earlier[analysis.id] = settings
    title, notes = "Settings of the Analysis", ["The appendix of methods describes each method."]
    if len(groups) > 1:
        title = "Settings of the Analyses, and How They Differ"
        notes[0] += " The primary analysis is given in full, and each other against the earlier one most like it."
    if not study.settings.study.primary and study.settings.primary.id != study.settings.analysis[0].id:
        notes.append('The primary analysis is guessed from its id, "primary", since study.primary names none.')
    table = Table([text_column("Setting"), text_column("Description")], groups)
    yield Output(title, table, notes, number="A1")


def _against_the_nearest(settings: Settings, earlier: Mapping[str, Settings]) -> list[list[str]]:
    nearest = min(earlier, key=lambda name: len(_changed(settings, earlier[name])))  # of equals, the first
    lines = _changed(settings, earlier[nearest])
    if absent := [lower_first(label) for label in earlier[nearest] if label not in settings]:
        lines["Not used"] = [upper_first("; ".join(absent))]
    but = ", but for what follows" if lines else ""
    return labelled_rows({"The same as": [f"Analysis {nearest}{but}"], **lines})


def _changed(settings: Settings, other: Settings) -> dict[str, Sequence[str]]:
    return {label: lines for label, lines in settings.items() if lines != other.get(label)}
