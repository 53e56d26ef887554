"""A trial laid out for one method: the arms, each cell's strategy, the models to fit and what to estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.ancova import ancova_design, contrasts_of
from rtbmi.methods.arms import Arm, split
from rtbmi.methods.chance import blocks
from rtbmi.methods.design import Design, make_design
from rtbmi.methods.draws import Sample
from rtbmi.methods.events import assign
from rtbmi.methods.responder import responder_quantities
from rtbmi.methods.result import Shortfall
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Flags, Floats, Ints, Texts, Trial
from rtbmi.schemas.study import Method

BLOCK = 4_000_000  # numbers in the completed data of one block of imputations


@dataclass(frozen=True)
class Plan:
    trial: Trial
    method: Method
    arms: tuple[Arm, ...]
    strategy: Texts  # (n,) each subject's
    shortfalls: tuple[Shortfall, ...]
    design: Design  # of the ANCOVA
    first_visit: int  # earlier ones inform imputation but are not analysed, which spares a simulation's time

    @cached_property
    def cells(self) -> list[dict[str, Flags]]:
        """For each arm, the cells (K, incomplete) that each strategy imputes. All other missing ones stay MAR."""
        found: list[dict[str, Flags]] = [{} for _ in self.arms]
        for arm in self.arms:
            assigned = self.strategy[arm.rows[: arm.incomplete]]
            for name, strategy in STRATEGIES.items():
                if name in self.method.strategies and not (
                    strategy.spares_reference and arm.number == self.trial.reference
                ):
                    cells = arm.dropped.T & (assigned == name)
                    cells[:-1] &= not strategy.uses_retrieved  # who are known only at the endpoint
                    if cells[self.first_visit :].any():
                        found[arm.number][name] = cells
        return found

    @cached_property
    def samples(self) -> dict[int, Sample]:
        """The imputation models that are needed, by `model_of`."""
        needed = set()
        for arm, cells in zip(self.arms, self.cells, strict=True):
            from_mar = np.isnan(arm.outcome[: arm.incomplete]).T
            for name in cells:
                from_mar = from_mar if STRATEGIES[name].uses_mar else from_mar & ~cells[name]
                if STRATEGIES[name].reference_based and STRATEGIES[name].spares_reference:
                    needed.add(self.trial.reference)
            needed |= {arm.number} if from_mar[self.first_visit :].any() else set()
        if self.method.model == "per-arm":
            arms = [arm for arm in self.arms if arm.number in needed]
            return {arm.number: Sample(arm.name, arm.number, arm.design, self._informative(arm)) for arm in arms}
        trial, rows = self.trial, self.rows_of(0)
        design = make_design(np.eye(len(self.arms))[trial.arm], trial.baseline, trial.terms).take(rows)
        return (
            {0: Sample("all arms", 0, design, np.vstack([self._informative(arm) for arm in self.arms]))}
            if needed
            else {}
        )

    def _informative(self, arm: Arm) -> Floats:
        """A reference-based strategy's model is of the time before the event, so later values do not inform it."""
        names = [name for name in self.method.strategies if STRATEGIES[name].reference_based]
        if not (names and self.trial.events):
            return arm.values
        late = self.trial.events.post_event[arm.rows] & np.isin(self.strategy[arm.rows], names)[:, None]
        return np.where(late, np.nan, arm.values)

    def model_of(self, arm: int) -> int:
        return arm if self.method.model == "per-arm" else 0

    def rows_of(self, model: int) -> Ints:
        """The subjects of a model's sample, in its order."""
        return np.concatenate([arm.rows for arm in self.arms if self.model_of(arm.number) == model])

    @cached_property
    def quantities(self) -> list[tuple[int, str, int]]:
        """Visit, quantity and arm of each estimate, in the order of every array of estimates."""
        contrasts, visits = contrasts_of(self.trial), len(self.trial.visits)
        listed = [(visit, *contrast) for visit in range(self.first_visit, visits) for contrast in contrasts]
        return listed + [(visits - 1, *each) for each in responder_quantities(self.trial) if self.method.responder]

    @property
    def imputed_size(self) -> int:
        """How many numbers one imputation holds."""
        size = sum(arm.incomplete * arm.values.shape[1] for arm in self.arms)
        return max(1, size + 4 * len(self.trial.arm) * bool(self.method.responder))

    @property
    def imputation_blocks(self) -> list[range]:
        """Imputations are made and analysed in blocks, so that memory does not grow with their number."""
        return blocks(self.method.drawn or 1, BLOCK // self.imputed_size)


def make_plan(trial: Trial, method: Method, first_visit: int = 0) -> Plan:
    design = ancova_design(trial, adjusted=method.estimator != "direct")
    return Plan(trial, method, split(trial), *assign(trial, method), design, first_visit)
