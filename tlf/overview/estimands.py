"""A study's distinct estimands, and their table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rtbmi.schemas.study import Responder
from rtbmi.tlf.model import Group, Output, Table, labelled_rows, text_column
from rtbmi.tlf.overview.attributes import Attributes, attributes_of
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.headings import title_and_id
from rtbmi.tlf.text.terms import method_name

LABELS = {
    "treatment": "Treatment",
    "population": "Population",
    "variable": "Variable",
    "events": "Intercurrent events",
    "summary": "Population-level summary",
}


@dataclass
class Estimand:
    attributes: Attributes  # from the settings
    words: dict[str, str]  # the user's own, by attribute
    sections: list[Section]  # the analyses that estimate it

    def is_also(self, attributes: Attributes, words: dict[str, str]) -> bool:
        """Other words for the same settings make another estimand. No words do not."""
        return attributes == self.attributes and all(self.words.get(key, text) == text for key, text in words.items())


def estimands_of(study: StudyResults) -> list[Estimand]:
    """The first is the primary one."""
    estimands: list[Estimand] = []
    for section in study.primary_first:
        words = {key: text for key, text in section.analysis.estimand if text.strip()}
        for rules in _variables(section):
            attributes = attributes_of(section, rules)
            same = next((each for each in estimands if each.is_also(attributes, words)), None)
            if same:
                same.words |= words
                same.sections.append(section)
            else:
                estimands.append(Estimand(attributes, dict(words), [section]))
            # The user's variable and summary are of what the analysis leads with, and not of its responders too.
            words = {key: text for key, text in words.items() if key not in ("variable", "summary")}
    return estimands


def analyses_of_primary_estimand(study: StudyResults) -> set[str]:
    """Their ids."""
    return {section.analysis.id for section in estimands_of(study)[0].sections}


def _variables(section: Section) -> Iterator[Sequence[Responder]]:
    """The mean, which has no rules, and then the responders."""
    if section.leads_with_means:
        yield ()
    if section.analysis.responder_rules:
        yield section.analysis.responder_rules


def estimands_table(study: StudyResults) -> Iterator[Output]:
    estimands = estimands_of(study)
    groups = []
    for number, estimand in enumerate(estimands, 1):
        heading = f"Estimand {number}{' (primary)' * (number == 1)}" if len(estimands) > 1 else ""
        lines = {label: _lines(estimand, key, estimands[: number - 1]) for key, label in LABELS.items()}
        lines["Estimated by"] = [_analysis_line(section) for section in estimand.sections]
        groups.append(Group(heading, labelled_rows(lines)))
    source = "the study file's own words, then " * any(each.words for each in estimands) + "the settings"
    notes = [
        f"The attributes of ICH E9(R1), from {source}. Analyses that differ only in their model, or in what they "
        "assume of values that are merely missing, share an estimand. Results at other visits, and for any contrasts, "
        "averages and subgroups, vary these estimands accordingly."
    ]
    table = Table([text_column("Attribute"), text_column("Description")], groups)
    yield Output("Estimands" if len(estimands) > 1 else "Estimand", table, notes, number="E")


def _lines(estimand: Estimand, key: str, earlier: Sequence[Estimand]) -> list[str]:
    """The settings are shown beside the user's words, so that a reader can see if the two disagree."""
    first, *rest = lines = getattr(estimand.attributes, key)
    own = estimand.words.get(key)
    if key == "events":  # the one attribute that is long
        for number, other in enumerate(earlier, 1):
            if (other.attributes.events, other.words.get(key)) == (lines, own):
                return [f"As for Estimand {number}."]
    return [own, f"As analysed: {first}", *rest] if own else [first, *rest]


def _analysis_line(section: Section) -> str:
    return f"{title_and_id(section)}. {method_name(section)}."
