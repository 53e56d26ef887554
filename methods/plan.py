"""A trial laid out for one method: the arms, each cell's strategy, the models to fit and what to estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtbmi.methods.arms import ON_TREATMENT, Arm, split
from rtbmi.methods.estimators.ancova import ancova_design, contrasts_of
from rtbmi.methods.estimators.responder import responder_quantities
from rtbmi.methods.imputation.draws import Sample
from rtbmi.methods.imputation.ridge import with_ridge_if_needed
from rtbmi.methods.numerics.design_matrix import Design, make_design
from rtbmi.methods.numerics.random_streams import blocks
from rtbmi.methods.result import Shortfall
from rtbmi.methods.strategies.assignment import assign, while_on_treatment
from rtbmi.methods.strategies.registry import STRATEGIES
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
    choose_prior: Callable[[Sample], Sample] = with_ridge_if_needed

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

    @property
    def imputed_by(self) -> Texts:
        """The strategy that imputes each value, (n, K): "mar" for a gap, and empty for an observed value."""
        names = np.where(np.isnan(self.trial.outcome), "mar", "").astype(self.strategy.dtype)
        for arm, strategies in zip(self.arms, self.cells, strict=True):
            for name, cells in strategies.items():
                visits, rows = np.nonzero(cells)
                names[arm.rows[rows], visits] = name
        return names

    @cached_property
    def on_treatment(self) -> dict[int, Arm]:
        """By number, the arms whose return to baseline must not see their post-event values, without those values."""
        returning = [any(STRATEGIES[name].starts_on_treatment for name in cells) for cells in self.cells]
        events = self.trial.events
        if not (any(returning) and events and (events.post_event.any() or events.ancillary_off_treatment)):
            return {}
        arms = [replace(arm, on_treatment=True) for arm in split(while_on_treatment(self.trial, events))]
        differs = [np.isnan(a.values).sum() > np.isnan(self.arms[a.number].values).sum() for a in arms]
        if self.method.model == "common":
            return {arm.number: arm for arm in arms if any(differs)}
        return {arm.number: arm for arm in arms if returning[arm.number] and differs[arm.number]}

    @property
    def imputed_arms(self) -> tuple[Arm, ...]:
        """All that are completed under MAR, in the order of every list of completed arms."""
        return (*self.arms, *self.on_treatment.values())

    def starts_on_treatment(self, arm: Arm, strategy: str) -> bool:
        return STRATEGIES[strategy].starts_on_treatment and arm.number in self.on_treatment

    @property
    def returns_to_mean(self) -> bool:
        """Whether any subject is returned to a baseline mean."""
        return any(STRATEGIES[name].returns_to_mean for cells in self.cells for name in cells)

    @cached_property
    def samples(self) -> dict[int, Sample]:
        """The imputation models that are needed, by `model_of`."""
        needed = {self.model_of(arm) for arm in self.on_treatment.values()}
        for arm, cells in zip(self.arms, self.cells, strict=True):
            from_mar = np.isnan(arm.outcome[: arm.incomplete]).T
            for name in cells:
                if not STRATEGIES[name].uses_mar or self.starts_on_treatment(arm, name):
                    from_mar = from_mar & ~cells[name]
                if STRATEGIES[name].reference_based and STRATEGIES[name].spares_reference:
                    needed.add(self.model_of(self.arms[self.trial.reference]))
            if from_mar[self.first_visit :].any():
                needed.add(self.model_of(arm))
        samples = {model: self._sample(model) for model in sorted(needed)}
        return {model: self.choose_prior(sample) for model, sample in samples.items()}

    def _sample(self, model: int) -> Sample:
        trial, arms = self.trial, self.arms_of(model)
        if self.method.model == "per-arm":
            name, design = arms[0].name, arms[0].design
        else:
            name, design = "all arms", make_design(np.eye(len(arms))[trial.arm], trial.baseline, trial.terms)
            design = design.take(self.rows_of(model))
        values = np.vstack([self._informative(arm) for arm in arms])
        return Sample(name, model, design, values, arms[0].on_treatment)

    def _informative(self, arm: Arm) -> Floats:
        """A reference-based strategy's model is of the time before the event, so later values do not inform it."""
        names = [name for name in self.method.strategies if STRATEGIES[name].reference_based]
        if not (names and self.trial.events):
            return arm.values
        late = self.trial.events.post_event[arm.rows] & np.isin(self.strategy[arm.rows], names)[:, None]
        return np.where(late, np.nan, arm.values)

    def model_of(self, arm: Arm) -> int:
        return arm.key if self.method.model == "per-arm" else ON_TREATMENT * arm.on_treatment

    def arms_of(self, model: int) -> list[Arm]:
        return [arm for arm in self.imputed_arms if self.model_of(arm) == model]

    def rows_of(self, model: int) -> Ints:
        """The subjects of a model's sample, in its order."""
        return np.concatenate([arm.rows for arm in self.arms_of(model)])

    @cached_property
    def quantities(self) -> list[tuple[int, str, int]]:
        """Visit, quantity and arm of each estimate, in the order of every array of estimates."""
        contrasts, visits = contrasts_of(self.trial), len(self.trial.visits)
        listed = [(visit, *contrast) for visit in range(self.first_visit, visits) for contrast in contrasts]
        return listed + [(visits - 1, *each) for each in responder_quantities(self.trial) if self.method.responder]

    @property
    def imputed_size(self) -> int:
        """How many numbers one imputation holds."""
        size = sum(arm.incomplete * arm.values.shape[1] for arm in self.imputed_arms)
        return max(1, size + 4 * len(self.trial.arm) * bool(self.method.responder))

    @property
    def imputation_blocks(self) -> list[range]:
        """Imputations are made and analysed in blocks, so that memory does not grow with their number."""
        return blocks(self.method.drawn or 1, BLOCK // self.imputed_size)


def make_plan(trial: Trial, method: Method, first_visit: int = 0) -> Plan:
    design = ancova_design(trial, adjusted=method.estimator != "direct")
    return Plan(trial, method, split(trial), *assign(trial, method), design, first_visit)
