"""Estimates on the scale that the report prints, and each analysis's comparisons with its reference arm."""

from dataclasses import dataclass

from rtbmi.tlf.results.section import ResultRow, Section


@dataclass(frozen=True)
class PrintedEstimate:
    estimate: float
    se: float
    lower: float
    upper: float
    places: int  # decimals


def as_printed(section: Section, row: ResultRow) -> PrintedEstimate:
    """Shares become percentages."""
    if row.quantity in ("proportion", "risk-difference"):
        return PrintedEstimate(100 * row.estimate, 100 * row.se, 100 * row.lower, 100 * row.upper, places=1)
    places = 2 if row.quantity == "odds-ratio" else section.places
    return PrintedEstimate(row.estimate, row.se, row.lower, row.upper, places)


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
