"""The words that the table of all analyses shares with the forest plot."""

from collections.abc import Sequence

from rtbmi.tlf.results.estimates import Comparison, comparisons_of
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.terms import responder_rule


def comparisons_by_scale(sections: Sequence[Section]) -> dict[str, list[Comparison]]:
    """Under a heading that says what they measure. Empty if no analysis has two arms."""
    scales: dict[str, list[Comparison]] = {}
    for section in sections:
        for comparison in comparisons_of(section):
            scales.setdefault(_scale_name(section), []).append(comparison)
    return scales


def _scale_name(section: Section) -> str:
    outcome = f"{section.data.parameter} at {section.endpoint}"
    if section.analysis.responder:
        return f"{outcome}, {responder_rule(section.analysis.responder)}: percentage points from {section.reference}"
    return f"{outcome}: difference in change from {section.reference}"


def confidence_levels(sections: Sequence[Section]) -> str:
    """The level that all share, or else each analysis's."""
    levels = {section.analysis.id: level(section.analysis.alpha) for section in sections}
    if len(set(levels.values())) == 1:
        return level(sections[0].analysis.alpha)
    return "; ".join(f"{percent} for {analysis}" for analysis, percent in levels.items())
