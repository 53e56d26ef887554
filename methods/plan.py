"""A trial laid out for one method: the arms, the models to fit and the quantities to estimate."""

from dataclasses import dataclass

from rtbmi.methods.ancova import ancova_design, contrasts_of
from rtbmi.methods.arms import Arm, split
from rtbmi.methods.chance import blocks
from rtbmi.methods.design import Design
from rtbmi.methods.draws import Sample
from rtbmi.methods.trial import Trial
from rtbmi.schemas.study import Method

BLOCK = 4_000_000  # numbers in the completed data of one block of imputations


@dataclass(frozen=True)
class Plan:
    trial: Trial
    method: Method
    arms: tuple[Arm, ...]
    samples: dict[int, Sample]  # by arm; an arm with nothing to impute has none
    design: Design  # of the ANCOVA

    @property
    def quantities(self) -> list[tuple[int, str, int]]:
        """Visit, quantity and arm of each estimate, in the order of every array of estimates."""
        contrasts = contrasts_of(self.trial)
        return [(visit, *contrast) for visit in range(len(self.trial.visits)) for contrast in contrasts]

    @property
    def imputed_size(self) -> int:
        """How many numbers one imputation holds."""
        return max(1, sum(arm.incomplete * arm.outcome.shape[1] for arm in self.arms))

    @property
    def imputation_blocks(self) -> list[range]:
        """Imputations are made and analysed in blocks, so that memory does not grow with their number."""
        return blocks(self.method.drawn or 1, BLOCK // self.imputed_size)


def make_plan(trial: Trial, method: Method) -> Plan:
    arms = split(trial)
    samples = {arm.number: Sample(arm.name, arm.number, arm.design, arm.outcome) for arm in arms if arm.incomplete}
    return Plan(trial, method, arms, samples, ancova_design(trial))
