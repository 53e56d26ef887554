"""The median response of each arm, and each active arm's difference from the reference."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from rtbmi.methods.contract import Dataset, Estimate, Estimator, Measure
from rtbmi.methods.trial import Floats
from rtbmi.schemas.fields import Settings

MEDIAN = Measure("median", "median", "arm", has_p_value=False, in_response_units=True)
MEDIAN_DIFFERENCE = Measure("median-difference", "difference in medians", "comparison", in_response_units=True)


class MedianKeys(Settings):
    median: bool = Field(False, strict=True, description="Whether to compare the arms' median responses too.")


def fit_medians(data: Dataset) -> Iterator[Estimate]:
    """Yield each arm's median and each difference. The arms are independent, so their variances add."""
    trial = data.trial
    by_arm = [data.responses[trial.arm == arm] for arm in range(len(trial.arms))]
    median, variance = [float(np.median(y)) for y in by_arm], [variance_of_median(y) for y in by_arm]
    for arm in trial.arm_order:
        yield data.at_endpoint(MEDIAN, arm, median[arm], variance[arm])
    for arm in trial.active_arms:
        difference = median[arm] - median[trial.reference]
        yield data.at_endpoint(MEDIAN_DIFFERENCE, arm, difference, variance[arm] + variance[trial.reference])


def variance_of_median(y: Floats) -> float:
    """Return ((y₍ₙ₊₁₋c₎ − y₍c₎) / 2z)², where c = (n + 1)/2 − z√(n/4) and z = 1.96 (McKean and Schrader, 1984)."""
    ordered, n, z = np.sort(y), len(y), 1.96
    c = max(1, round((n + 1) / 2 - z * np.sqrt(n / 4)))
    return float(((ordered[n - c] - ordered[c - 1]) / (2 * z)) ** 2)


MEDIANS = Estimator(
    name="medians",
    settings=MedianKeys,
    measures=(MEDIAN, MEDIAN_DIFFERENCE),
    fit=fit_medians,
    title="Median Response",
    method="Each arm's median was taken with no adjustment, and its variance from the order statistics around it.",
    citation="McKean and Schrader, 1984",
)
