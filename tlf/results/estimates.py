"""Estimates on the scale that the report prints, and each analysis's comparisons with its reference arm."""

from dataclasses import dataclass
from math import floor, log10
from typing import NamedTuple

from rtbmi.tlf.results.section import MOST_PLACES, ResultRow, Section


class MeanQuantities(NamedTuple):
    """Names in the `quantity` column of the results."""

    of_arm: str
    against_reference: str
    of_contrast: str


MEANS = MeanQuantities("lsmean", "difference", "contrast")
RATIOS = MeanQuantities("ratio-to-baseline", "ratio", "contrast-ratio")
SHARES = MeanQuantities("proportion", "risk-difference", "risk-contrast")


@dataclass(frozen=True)
class PrintedEstimate:
    estimate: float
    se: float
    lower: float
    upper: float
    places: int  # decimals


def as_printed(section: Section, row: ResultRow) -> PrintedEstimate:
    """Shares become percentages. The SE of a ratio is that of its log, as in the results."""
    if row.quantity.removeprefix("adjusted-") in SHARES:
        return PrintedEstimate(100 * row.estimate, 100 * row.se, 100 * row.lower, 100 * row.upper, places=1)
    places = section.response_places
    if row.quantity == "odds-ratio":
        places = 2
    elif row.quantity in RATIOS and 0 < row.estimate < 0.1:
        places = min(places - 1 - floor(log10(row.estimate)), MOST_PLACES)  # its leading zeros do not count
    return PrintedEstimate(row.estimate, row.se, row.lower, row.upper, places)


def headline_quantities(section: Section) -> MeanQuantities:
    """Those that the report leads with."""
    return RATIOS if section.analysis.on_logs else MEANS


@dataclass(frozen=True)
class Comparison:
    """An arm against the reference at the endpoint, under the analysis's primary inference."""

    section: Section
    row: ResultRow

    @property
    def printed(self) -> PrintedEstimate:
        return as_printed(self.section, self.row)


def comparisons_of(section: Section) -> list[Comparison]:
    """Of responders if the analysis has a rule for them, and otherwise of the mean change."""
    quantity = "risk-difference" if section.analysis.responder else "difference"
    return [Comparison(section, row) for row in section.result_rows().values() if row.quantity == quantity]
