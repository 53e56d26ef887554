"""The title and footnotes that the table of a tipping-point analysis shares with its figure."""

from math import isnan

from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.wording import fixed, join_with_and, response_name
from rtbmi.tlf.results import Section, TippingGrid
from rtbmi.tlf.text.footnotes import contrasts_note, imputation_note, margin_note, nominal_notes
from rtbmi.tlf.text.terms import INFERENCES


def delta_text(grid: TippingGrid, delta: float) -> str:
    return "None" if isnan(delta) else fixed(delta, grid.section.response_places + 1)


def shifted_arms(grid: TippingGrid, name: str) -> str:
    """Who gets the δ of this arm or contrast."""
    return join_with_and(grid.arms_shifted_by(name))


def delta_label(grid: TippingGrid, name: str) -> str:
    """For an axis or a column."""
    analysis, unit = grid.section.analysis, ""
    if analysis.on_logs:
        unit = " (log scale)"
    elif analysis.response == "percent-change":
        unit = " (percentage points)"
    return f"δ in {shifted_arms(grid, name)}{unit}"


def tipping_title(grid: TippingGrid) -> str:
    section, analysis = grid.section, grid.section.analysis
    of_what = ""
    if others := without_tipping_points(section):
        mean = "Geometric Mean Ratio" if analysis.on_logs else f"Mean {response_name(section).title()}"
        of_what = f" of the {mean}, Not of {others.title().replace('The ', 'the ')},"
    comparison = grid.arm if grid.is_contrast else f"{grid.arm} Against {section.reference}"
    return f"Tipping Points{of_what} at {section.endpoint}: {comparison}"


def without_tipping_points(section: Section) -> str:
    """Return the names of what the analysis estimates beside the means, which alone have tipping points."""
    return " or ".join(description.subject for description in section.descriptions[1:])


def tipping_notes(grid: TippingGrid) -> list[str]:
    section = grid.section
    method = (
        f"{_delta_note(grid)}{worst_is_not_shifted(section)} {imputation_note(section)} "
        f"Inference: {INFERENCES[section.primary_inference]}. {margin_note(section)}"
    )
    weights = [contrasts_note(section, [grid.arm])] if grid.is_contrast else []
    return [tipping_point_note(grid), *weights, method.strip(), *nominal_notes(section)]


def _delta_note(grid: TippingGrid) -> str:
    section = grid.section
    whose = "each named arm's" if grid.is_contrast else "the arm's"
    if section.analysis.on_logs:
        return f"δ is added to the logs of {whose} imputed values at {section.endpoint}, so exp(δ) multiplies them."
    if section.analysis.response == "percent-change":
        return f"δ, in percentage points, is added to {whose} imputed percent changes at {section.endpoint}."
    return f"δ is added to {whose} imputed values at {section.endpoint}."


def worst_is_not_shifted(section: Section) -> str:
    """Follows the sentence on δ. The composite strategy's outcome is a definition, and no guess to be varied."""
    return " No δ is added to a worst outcome." if WORST in section.strategies else ""


def tipping_point_note(grid: TippingGrid) -> str:
    points = grid.points_of_one_arm_alone
    found = []
    for arm, delta in zip(points["shifted"], points["delta"], strict=True):
        if not isnan(delta):
            found.append(f"δ = {delta_text(grid, delta)} in {shifted_arms(grid, arm)} alone")
    if found:
        note = f"Tipping point: {grid.claim} is lost at {', or '.join(found)}."
    else:
        note = f"There is no tipping point: {grid.claim} is not shown at δ = 0, or no endpoint of the arm is imputed."
    if others := " or ".join(description.estimator.key for description in grid.section.descriptions[1:]):
        note += f" This concerns the continuous outcome: the {others} comparison may tip at another δ."
    return note
