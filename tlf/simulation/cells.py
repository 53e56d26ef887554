"""What the tables of a simulation print alike: a figure with its Monte Carlo error, and a visit."""

from math import isnan

from rtbmi.schemas.design import Candidate, Design
from rtbmi.tlf.text.numbers import fixed


def with_error(value: float, mc_error: float, places: int = 3) -> str:
    return "" if isnan(value) else f"{fixed(value, places)} ({fixed(mc_error, places)})"


def percent_with_error(share: float, mc_error: float) -> str:
    return with_error(100 * share, 100 * mc_error, places=1)


def visit_label(design: Design, analysis: Candidate, visit: str) -> str:
    """Of a visit or an average. A design's visits are only numbered, unless it names them."""
    return visit if design.simulation.visits or visit in analysis.average else f"visit {visit}"
