"""A trial laid out for one method: the arms, the models to fit and the quantities to estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbmi.methods.ancova import ancova_design, contrasts_of
from rtbmi.methods.arms import Arm, split
from rtbmi.methods.chance import blocks
from rtbmi.methods.design import Design
from rtbmi.methods.draws import Sample
from rtbmi.methods.responder import responder_quantities
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Trial
from rtbmi.schemas.study import Method

BLOCK = 4_000_000  # numbers in the completed data of one block of imputations


@dataclass(frozen=True)
class Plan:
    trial: Trial
    method: Method
    arms: tuple[Arm, ...]
    samples: dict[int, Sample]  # by arm; an arm that needs no MAR imputation has none
    design: Design  # of the ANCOVA
    first_visit: int = 0  # earlier ones inform imputation but are not analysed, which spares a simulation's time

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


def _needs_model(arm: Arm, method: Method, first_visit: int) -> bool:
    missing = np.isnan(arm.outcome[: arm.incomplete])
    return bool((missing if STRATEGIES[method.strategy].uses_mar else missing & ~arm.dropped)[:, first_visit:].any())


def make_plan(trial: Trial, method: Method, first_visit: int = 0) -> Plan:
    arms = split(trial)
    samples = {
        arm.number: Sample(arm.name, arm.number, arm.design, arm.values)
        for arm in arms
        if _needs_model(arm, method, first_visit)
    }
    return Plan(trial, method, arms, samples, ancova_design(trial, adjusted=method.estimator != "direct"), first_visit)
