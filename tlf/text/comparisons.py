"""The words that the table of all analyses shares with the forest plot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode

from rtbmi.methods.wording import join_with_and, level
from rtbmi.tlf.results import Comparison, Section, StudyResults, comparisons_of
from rtbmi.tlf.text.headings import analysis_name


@dataclass(frozen=True)
class Scale:
    """What some comparisons measure."""

    outcome: str
    measure: str
    details: tuple[str, ...] = ()  # what tells it from others of that outcome and measure

    @property
    def name(self) -> str:
        return f"{self.outcome}: {self.measure}"

    @property
    def heading(self) -> str:
        return f"{self.name} ({'; '.join(self.details)})" if self.details else self.name


def comparisons_by_scale(sections: Sequence[Section]) -> dict[Scale, list[Comparison]]:
    """Empty if no analysis has two arms."""
    scales: dict[Scale, list[Comparison]] = {}
    for section in sections:
        for comparison in comparisons_of(section):
            scales.setdefault(_scale_of(comparison), []).append(comparison)
    return {_with_contrasts(scale, comparisons): comparisons for scale, comparisons in scales.items()}


def _with_contrasts(scale: Scale, comparisons: Sequence[Comparison]) -> Scale:
    """A contrast shares the scale of the comparisons with the reference, but may not be one of them."""
    has_contrast = any(comparison.is_contrast for comparison in comparisons)
    return replace(scale, measure=f"{scale.measure}, or contrast") if has_contrast else scale


def _scale_of(comparison: Comparison) -> Scale:
    section, variable, average = comparison.section, comparison.variable, comparison.average
    outcome, details = f"{section.parameter} at {section.endpoint}", variable.details
    if average:
        outcome = f"{section.parameter}, {average}"
        details += (f"average of {join_with_and(section.visits_of(average))}",)
    return Scale(f"{outcome}, {variable.definition}" if variable.definition else outcome, variable.axis, details)


def confidence_levels(study: StudyResults) -> str:
    """The usual level, and the analyses that have another."""
    levels = {analysis_name(section, study): level(section.analysis.alpha) for section in study.sections}
    usual = mode(levels.values())
    return "; ".join([usual, *(f"{percent} for {name}" for name, percent in levels.items() if percent != usual)])
