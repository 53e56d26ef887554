"""The table of all a study's analyses, side by side."""

from collections.abc import Iterator, Sequence

from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.results.estimates import Comparison
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.comparisons import comparisons_by_scale, confidence_levels
from rtbmi.tlf.text.numbers import interval, p_value, with_spread
from rtbmi.tlf.text.terms import INFERENCES, method_name


def summary_table(study: StudyResults) -> Iterator[Output]:
    scales = comparisons_by_scale(study.sections)
    if len(study.sections) == 1 or not scales:
        return
    groups = [Group(scale, _rows(comparisons)) for scale, comparisons in scales.items()]
    columns = [
        *map(text_column, ("Analysis", "Missing values", "Inference", "Arm")),
        *map(Column, ("Estimate (SE)", "CI", "P-value")),
        text_column("Conclusion"),
    ]
    notes = [
        f"Each analysis's primary inference. CI = confidence interval ({confidence_levels(study.sections)}); "
        "SE = standard error. P-values are two-sided."
    ]
    yield Output("All Analyses at the Endpoint", Table(columns, groups), notes)


def _rows(comparisons: Sequence[Comparison]) -> list[list[str]]:
    """Only an analysis's first row says how it was made."""
    rows = []
    previous = None
    for comparison in comparisons:
        section, result, printed = comparison.section, comparison.row, comparison.printed
        is_first = section is not previous
        rows.append(
            [
                section.analysis.id,
                method_name(section) if is_first else "",
                INFERENCES[result.inference] if is_first else "",
                result.arm,
                with_spread(printed.estimate, printed.se, printed.places),
                interval(printed.lower, printed.upper, printed.places),
                p_value(result.p_value),
                result.conclusion.capitalize(),
            ]
        )
        previous = section
    return rows
