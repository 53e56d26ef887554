"""The values that should be most like the baselines: the earliest, and above all the control arm's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Selection
from rtbmi.sources.adam.baseline.change_signs import FEWEST_SUBJECTS
from rtbmi.sources.cells.text import each_distinct


@dataclass(frozen=True)
class FirstVisit:
    visit: str
    baseline: Floats
    value: Floats
    control: Floats  # the control arm's values
    correlation: float  # of value and baseline, within arms
    t: float  # its test statistic

    @property
    def evidence(self) -> str:
        return (
            f'At "{self.visit}" the values run from {self.value.min():.4g} to {self.value.max():.4g}, '
            f"and the baselines from {self.baseline.min():.4g} to {self.baseline.max():.4g}. "
            f"They correlate at {self.correlation:.2f}."
        )

    @property
    def follows_baseline(self) -> bool:
        """Measured values rise with their baselines, however large the effect. Changes do not."""
        return self.correlation > 0.3 or self.t > 3

    @property
    def distance(self) -> float:
        """From the baselines to the control arm's values, in SDs."""
        gap = np.abs(np.median(self.control) - np.median(self.baseline))
        return float(gap / max(self.baseline.std(), self.control.std()))

    @property
    def values_are_about_zero(self) -> bool:
        return _is_about_zero(self.value, self.baseline)

    @property
    def baselines_are_about_zero(self) -> bool:
        return _is_about_zero(self.baseline, self.value)

    @property
    def has_the_other_sign(self) -> bool:
        """The baselines are on one side of 0, and many of the control arm's values are on the other."""
        side = np.sign(np.median(self.baseline))
        baseline_is_across = self.baseline * side < 0
        control_is_across = self.control * side < 0
        many_controls = control_is_across.sum() >= 2 and control_is_across.mean() >= 0.1
        return bool(baseline_is_across.mean() <= 0.02 and many_controls)

    @property
    def looks_like_changes(self) -> bool:
        # Changes fall as the baseline rises, by regression to the mean. Unrelated values do so in 1 trial of 500.
        if self.t < -3:
            return True
        sd_ratio = self.value.std() / self.baseline.std()
        baseline_sds_from_zero = np.abs(np.median(self.baseline)) / self.baseline.std()
        if not self.has_the_other_sign:
            # About 0, the changes in a steady outcome are much smaller than its values.
            both_about_zero = baseline_sds_from_zero < 1 and self.value.min() < 0 < self.value.max()
            return bool(both_about_zero and sd_ratio < 0.6 and self.correlation < 0.1)

        # An outcome centred on 0 crosses it too, if subjects were enrolled for being on one side.
        if self.follows_baseline:
            # So does a reduction, which is a change with its sign reversed.
            evenly_across = 0.3 <= (self.control < 0).mean() <= 0.7
            similar_spread = 1 / 3 < sd_ratio < 3
            return bool(baseline_sds_from_zero > 4 and (evenly_across or not similar_spread))
        highest_correlation = self.correlation + 2 / np.sqrt(len(self.value))
        steepest_slope = highest_correlation * sd_ratio
        return bool(baseline_sds_from_zero > 5 or steepest_slope < 0.4 or sd_ratio > 3)


def first_visit(selection: Selection, records: pd.DataFrame, arm_names: pd.Series) -> FirstVisit | None:
    """The earliest that is well attended. None if its `records`, which have a `baseline`, are too few or too alike."""
    counts = records["k"].value_counts()
    well_attended = counts.index[counts >= counts.max() / 2]
    k = well_attended.min()
    at_visit = records[records["k"] == k]
    arm = at_visit["subject"].map(arm_names).fillna("")
    in_control = each_distinct(arm, match_key) == match_key(selection.reference)
    degrees_of_freedom = len(at_visit) - arm.nunique() - 1
    if len(at_visit) < FEWEST_SUBJECTS or degrees_of_freedom < 3 or not in_control.any():
        return None

    pairs = at_visit[["baseline", "value"]]
    within_arm = pairs - pairs.groupby(arm).transform("mean")
    is_constant = within_arm.std() <= 1e-9 * pairs.abs().max()
    if is_constant.any():
        return None
    r = float(within_arm["baseline"].corr(within_arm["value"]))
    t = r * np.sqrt(degrees_of_freedom / max(1 - r**2, 1e-12))
    baseline, value = at_visit["baseline"].to_numpy(), at_visit["value"].to_numpy()
    return FirstVisit(selection.visits[k], baseline, value, value[in_control.to_numpy()], r, t)


def _is_about_zero(values: Floats, others: Floats) -> bool:
    cross_zero = values.min() < 0 < values.max()
    much_nearer_than_others = np.abs(np.median(values)) < np.abs(np.median(others)) / 2
    return bool(cross_zero or much_nearer_than_others)
