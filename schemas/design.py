"""A trial design to simulate. docs/simulation.md describes every key."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Count, Label, Name, Number, Section, as_tuple, distinct
from rtbmi.schemas.study import DEFAULT_SEED, Method

Matrix = tuple[tuple[Number, ...], ...]


class Dropout(Section):
    """A subject stays for the next visit with probability 1 / (1 + exp(alpha0 + alpha1 · last value))."""

    alpha0: Number
    alpha1: Number = 0.0
    reasons: dict[Name, Annotated[Number, Field(gt=0)]] = {"DROPOUT": 1.0}  # with relative frequencies
    retrieved: Annotated[Number, Field(ge=0, le=1)] = 0.0  # the share who leave treatment but still attend
    means: tuple[Number, ...] | None = None  # off treatment, the baseline's first; by default the arm's own


class ArmDesign(Section):
    name: Annotated[Label, Field(min_length=1)]
    size: Annotated[Count, Field(ge=5, le=limits.SUBJECTS // limits.ARMS)]
    means: Annotated[
        tuple[Number, ...], Field(min_length=2, max_length=limits.VISITS + 1)
    ]  # the baseline's, then each visit's
    sd: Annotated[tuple[Annotated[Number, Field(gt=0)], ...], BeforeValidator(as_tuple)] | None = None
    correlation: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    covariance: Matrix | None = None
    dropout: Dropout

    @property
    def covariance_matrix(self) -> NDArray[np.float64]:
        if self.covariance is not None:
            return np.array(self.covariance)
        sd, rho = np.broadcast_to(self.sd or (), len(self.means)), self.correlation or 0.0
        return np.asarray(np.outer(sd, sd) * (rho + (1 - rho) * np.eye(len(sd))))

    @model_validator(mode="after")
    def _has_one_covariance(self) -> Self:
        size = len(self.means)
        if {self.sd is None, self.correlation is None} != {self.covariance is not None}:
            raise ValueError("give either covariance, or both sd and correlation")
        if len(self.sd or [1]) not in (1, size) or {
            len(row) for row in (*(self.covariance or ()), self.covariance or self.means)
        } != {size}:
            raise ValueError(f"sd and covariance must match the {size} means, which start with the baseline's")
        if len(self.dropout.means or self.means) != size or not self.dropout.reasons:
            raise ValueError(f"dropout needs at least one reason, and any means of its own must number {size}")
        matrix = self.covariance_matrix
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 1e-10 * matrix.max():
            raise ValueError("the covariance must be symmetric and positive definite")
        return self


class Candidate(Method):
    """An analysis to apply to each simulated trial."""

    id: Annotated[Label, Field(min_length=1)]
    title: str = ""

    @model_validator(mode="before")
    @classmethod
    def _events_are_known(cls, keys: Any) -> Any:
        """A simulated trial has a reason and a date for each event, so no column needs naming."""
        if not isinstance(keys, dict) or not isinstance(keys.get("events", {}), dict):
            return keys
        if keys.get("tipping"):
            raise ValueError("a tipping grid describes one trial's data, so it cannot be simulated")
        wanted = "events" in keys or keys.get("strategy") == "retrieved-dropout"
        return (
            {**keys, "events": {"reason": "simulated", "date": "simulated", **keys.get("events", {})}}
            if wanted
            else keys
        )


class Simulation(Section):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    reference: Label
    replicates: Annotated[Count, Field(ge=2, le=limits.REPLICATES)] = 1000
    seed: Annotated[Count, Field(ge=0)] = DEFAULT_SEED


class Design(Section):
    version: Literal[1]
    simulation: Simulation
    arm: Annotated[tuple[ArmDesign, ...], Field(min_length=2, max_length=limits.ARMS)]
    analysis: Annotated[tuple[Candidate, ...], Field(min_length=1, max_length=limits.ANALYSES)]

    @property
    def reference(self) -> int:
        return [arm.name for arm in self.arm].index(self.simulation.reference)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        distinct(tuple(analysis.id for analysis in self.analysis))
        if self.simulation.reference not in distinct(tuple(arm.name for arm in self.arm)):
            raise ValueError(f'the reference "{self.simulation.reference}" is not the name of an arm')
        reasons = {reason for arm in self.arm for reason in arm.dropout.reasons}
        if (
            unknown := {r for analysis in self.analysis if analysis.events for r in analysis.events.strategies}
            - reasons
        ):
            raise ValueError(f'no arm\'s dropout.reasons has "{min(unknown)}"')
        if len({len(arm.means) for arm in self.arm}) > 1:
            raise ValueError("every arm must have the same number of means")
        return self
