"""Estimates on the scale that the report prints, and each analysis's comparisons of arms."""

from dataclasses import dataclass
from math import floor, log10
from typing import Any, NamedTuple

import numpy as np

from rtbmi.schemas.study import Responder
from rtbmi.tlf.results.section import MOST_PLACES, ResultRow, Section


class MeanQuantities(NamedTuple):
    """Names in the `quantity` column of the results."""

    of_arm: str
    against_reference: str
    of_contrast: str

    @property
    def comparisons(self) -> tuple[str, str]:
        return self.against_reference, self.of_contrast


MEANS = MeanQuantities("lsmean", "difference", "contrast")
RATIOS = MeanQuantities("ratio-to-baseline", "ratio", "contrast-ratio")
SHARES = MeanQuantities("proportion", "risk-difference", "risk-contrast")
ADJUSTED_SHARES = MeanQuantities("adjusted-proportion", "adjusted-risk-difference", "adjusted-risk-contrast")
SE_IS_OF_THE_LOG = (*RATIOS, "odds-ratio")


@dataclass(frozen=True)
class PrintedEstimate:
    estimate: float
    se: float
    lower: float
    upper: float
    places: int  # decimals


def as_printed(section: Section, row: ResultRow) -> PrintedEstimate:
    """Shares become percentages. The SE of a ratio is that of its log, as in the results."""
    if row.quantity in (*SHARES, *ADJUSTED_SHARES):
        return PrintedEstimate(100 * row.estimate, 100 * row.se, 100 * row.lower, 100 * row.upper, places=1)
    places = section.response_places
    if row.quantity == "odds-ratio":
        places = 2
    elif row.quantity in RATIOS and 0 < row.estimate < 0.1:
        places = min(places - 1 - floor(log10(row.estimate)), MOST_PLACES)  # its leading zeros do not count
    return PrintedEstimate(row.estimate, row.se, row.lower, row.upper, places)


def on_printed_scale(section: Section, differences: Any) -> Any:
    """For margins and tipping grids, which are always differences. Those of logs are shown as ratios."""
    return np.exp(np.clip(differences, -700, 700)) if section.analysis.on_logs else differences


def headline_quantities(section: Section) -> MeanQuantities:
    """Those that the report leads with."""
    return RATIOS if section.analysis.on_logs else MEANS


@dataclass(frozen=True)
class Comparison:
    """An arm against the reference, or a contrast, under the analysis's primary inference."""

    section: Section
    row: ResultRow
    rule: Responder | None = None  # None for a comparison of means
    average: str = ""  # empty at the endpoint

    @property
    def printed(self) -> PrintedEstimate:
        return as_printed(self.section, self.row)

    @property
    def is_contrast(self) -> bool:
        return self.row.arm in self.section.analysis.contrasts

    @property
    def is_ratio(self) -> bool:
        return self.row.quantity in RATIOS


def comparisons_of(section: Section) -> list[Comparison]:
    """Of the means at the endpoint and over each average, and then of each rule's responders."""
    analysis, comparisons = section.analysis, []
    if section.leads_with_means:
        quantities = headline_quantities(section).comparisons
        for average in ("", *analysis.average):
            rows = section.result_rows(average).values()
            comparisons += [Comparison(section, row, average=average) for row in rows if row.quantity in quantities]
    for rule in analysis.responder_rules:
        quantities = (ADJUSTED_SHARES if rule.adjusted else SHARES).comparisons
        rows = section.result_rows(rule=rule.name).values()
        comparisons += [Comparison(section, row, rule) for row in rows if row.quantity in quantities]
    return comparisons
