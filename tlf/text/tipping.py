"""The title and footnotes that the table of a tipping-point analysis shares with its figure."""

from math import isnan

from rtbmi.tlf.results.tipping import TippingGrid
from rtbmi.tlf.text.footnotes import imputation_note, margin_note
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import INFERENCES


def delta_text(grid: TippingGrid, delta: float) -> str:
    return "None" if isnan(delta) else fixed(delta, grid.section.places + 1)


def tipping_title(grid: TippingGrid) -> str:
    section = grid.section
    of_what = " of the Mean Change, Not of Response," if section.analysis.responder else ""
    return f"Tipping Points{of_what} at {section.endpoint}: {grid.arm} Against {section.reference}"


def tipping_notes(grid: TippingGrid) -> list[str]:
    section = grid.section
    method = (
        f"δ is added to the arm's imputed values at {section.endpoint}. {imputation_note(section)} "
        f"Inference: {INFERENCES[section.primary_inference]}. {margin_note(section)}"
    )
    return [_tipping_point_note(grid), method.strip()]


def _tipping_point_note(grid: TippingGrid) -> str:
    points = grid.points_of_one_arm_alone
    found = []
    for arm, delta in zip(points["shifted"], points["delta"], strict=True):
        if not isnan(delta):
            found.append(f"δ = {delta_text(grid, delta)} in {arm} alone")
    if found:
        note = f"Tipping point: {grid.claim} is lost at {', or '.join(found)}."
    else:
        note = f"There is no tipping point: {grid.claim} is not shown at δ = 0, or no endpoint of the arm is imputed."
    if grid.section.analysis.responder:
        note += " This concerns the continuous outcome: the responder comparison may tip at another δ."
    return note
