"""The table of all a study's analyses, side by side."""

from collections.abc import Iterator, Sequence

from rtbmi.methods.wording import fixed, or_in_appendix, upper_first
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Comparison, StudyResults, observed_models
from rtbmi.tlf.text.comparisons import Scale, comparisons_by_scale, confidence_levels
from rtbmi.tlf.text.estimates import contrast_weights
from rtbmi.tlf.text.footnotes import nominal_notes
from rtbmi.tlf.text.headings import analysis_name
from rtbmi.tlf.text.numbers import interval, p_value, with_spread
from rtbmi.tlf.text.terms import INFERENCES, method_name

MOST_ROWS = 20  # under one heading


def summary_table(study: StudyResults) -> Iterator[Output]:
    scales = comparisons_by_scale(study.sections)
    if len(study.sections) == 1 or not scales:
        return
    groups = [group for scale, comparisons in scales.items() for group in _groups(study, scale, comparisons)]
    shown = [comparison for comparisons in scales.values() for comparison in comparisons]
    arm = "arm or contrast" if any(comparison.is_contrast for comparison in shown) else "arm"
    columns = [
        text_column(f"Analysis, and {arm}"),
        *map(Column, ("Estimate (SE)", "CI", "P-value")),
        text_column("Conclusion"),
    ]
    notes = [
        "In brackets: how each analysis deals with missing values, and its primary inference. "
        f"CI = confidence interval ({confidence_levels(study)}); SE = standard error. P-values are two-sided."
    ]
    for model in observed_models(study.sections):
        notes[0] += f" {model.abbreviation} = {model.full_name}."
    if any(comparison.measure.log_scale for comparison in shown):
        notes[0] += " Ratios are transformed back from the log scale, so no SE is shown."
    notes += [*_contrast_notes(study, shown), *nominal_notes(study.sections[0])]
    averaged = ", and Averaged over Visits" if any(comparison.average for comparison in shown) else ""
    yield Output(f"All Analyses at the Endpoint{averaged}", TextTable(columns, groups), notes)


def _groups(study: StudyResults, scale: Scale, comparisons: Sequence[Comparison]) -> Iterator[Group]:
    """Each is short enough to stay on one page, so that no number is parted from the heading that says what it is."""
    heading, rows = scale.heading, list[list[str]]()
    for section in study.sections:
        own = [comparison for comparison in comparisons if comparison.section is section]
        if not own:
            continue
        if rows and len(rows) + 1 + len(own) > MOST_ROWS:
            yield Group(heading, rows)
            heading, rows = f"{scale.heading}, continued", []
        how = f"{_missing_values(own[0])}; {INFERENCES[section.primary_inference]}"
        rows += [[f"{analysis_name(section, study)} [{how}]"], *map(_row, own)]
    yield Group(heading, rows)


def _row(comparison: Comparison) -> list[str]:
    result, printed = comparison.row, comparison.printed
    estimate = with_spread(printed.estimate, printed.se, printed.places)
    return [
        result.arm,
        fixed(printed.estimate, printed.places) if comparison.measure.log_scale else estimate,
        interval(printed.lower, printed.upper, printed.places),
        p_value(result.p_value),
        result.conclusion.capitalize(),
    ]


def _missing_values(comparison: Comparison) -> str:
    return upper_first(own) if (own := comparison.variable.missing_values) else method_name(comparison.section)


def _contrast_notes(study: StudyResults, comparisons: Sequence[Comparison]) -> Iterator[str]:
    """Each contrast's weights, once. Where analyses give one name to different weights, it says whose they are."""
    users: dict[str, dict[str, dict[str, None]]] = {}  # analyses, by a contrast's name and then by its weights
    for comparison in comparisons:
        if comparison.is_contrast:
            section, name = comparison.section, comparison.row.arm
            by_weights = users.setdefault(name, {})
            by_weights.setdefault(contrast_weights(section, name), {})[analysis_name(section, study)] = None
    contrasts = []
    for by_weights in users.values():
        for weights, analyses in by_weights.items():
            contrasts.append(f"{weights} (in {'; '.join(analyses)})" if len(by_weights) > 1 else weights)
    if contrasts:
        of_ratios = any(comparison.is_contrast and comparison.measure.log_scale for comparison in comparisons)
        scale = ", which for ratios are on the log scale" if of_ratios else ""
        yield or_in_appendix(f"Contrasts{scale}: {'; '.join(contrasts)}.", "the weights of each contrast")
