"""The tipping-point analysis of one arm against the reference, or of a contrast, under the primary inference."""

from dataclasses import dataclass

import pandas as pd

from rtbmi.tlf.results.section import Section


@dataclass(frozen=True)
class TippingGrid:
    section: Section
    arm: str  # or the name of a contrast
    cells: pd.DataFrame  # its rows of tipping.csv
    points: pd.DataFrame  # and of tipping-points.csv

    @property
    def is_contrast(self) -> bool:
        return self.arm in self.section.analysis.contrasts

    def arms_shifted_by(self, name: str) -> list[str]:
        """Who gets the δ of an arm or a contrast. A contrast's goes to the arms that it weighs positively."""
        if name not in self.section.analysis.contrasts:
            return [name]
        return [arm for arm, weight in self.section.weights_of(name).items() if weight > 0]

    @property
    def two_way(self) -> bool:
        return self.cells["delta_arm"].nunique() > 1 and self.cells["delta_reference"].nunique() > 1

    @property
    def one_way_axis(self) -> tuple[str, str]:
        """The column that holds a one-way grid's δ, and the arm or contrast whose δ it is."""
        reference_varies = self.cells["delta_reference"].nunique() > 1
        arm_is_shifted = self.arm in set(self.points["shifted"])
        if reference_varies or not arm_is_shifted:
            return "delta_reference", self.section.reference
        return "delta_arm", self.arm

    @property
    def points_of_one_arm_alone(self) -> pd.DataFrame:
        """The tipping point of each arm that is shifted, while the other stays at δ = 0."""
        return self.points[self.points["other_delta"] == 0]

    @property
    def against_margin(self) -> bool:
        return bool(self.section.analysis.margin)

    @property
    def claim(self) -> str:
        """What is lost at a tipping point."""
        if self.against_margin:
            return "non-inferiority"
        return "superiority" if self.section.analysis.better else "significance"


def tipping_grid(section: Section, arm: str) -> TippingGrid | None:
    """None if the analysis has no grid for this arm or contrast."""
    if not section.result.tipping:
        return None
    all_cells, all_points = section.result.tipping
    cells = all_cells[all_cells["primary"] & (all_cells["arm"] == arm)]
    if cells.empty:
        return None
    points = all_points[all_points["primary"] & (all_points["arm"] == arm)]
    return TippingGrid(section, arm, cells, points)
