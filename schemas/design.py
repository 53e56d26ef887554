"""`Design` declares a trial design to simulate. docs/simulation.md describes every key."""

from collections.abc import Callable
from math import log
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Count, Label, Labels, Name, Names, Number, Settings, as_tuple, distinct, distinct_keys
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import DEFAULT_SEED, Method, Testing
from rtbmi.schemas.study.versions import Version, default_of, with_version_defaults

Matrix = tuple[tuple[Number, ...], ...]
Frequency = Annotated[Number, Field(gt=0)]  # relative to the others in its table

DROPOUT = "dropout"  # the name of that kind of event, in an analysis's `events`
VERSIONS_WITH_ROLES = [version for version in get_args(Version) if not default_of("file.guesses", version)]


class Dropout(Settings):
    """A subject stays for the next visit with probability 1 / (1 + exp(alpha0 + alpha1 · last value))."""

    alpha0: Number
    alpha1: Number = 0.0
    reasons: dict[Name, Frequency] = {"DROPOUT": 1.0}
    retrieved: Annotated[Number, Field(ge=0, le=1)] = 0.0  # the share who leave treatment but still attend
    means: tuple[Number, ...] | None = None  # off treatment, the baseline's first; by default the arm's own


class OtherEvent(Settings):
    """An event such as rescue or death comes before each visit with a probability of the same form as dropout's."""

    alpha0: Number
    alpha1: Number = 0.0
    retrieved: Annotated[Number, Field(ge=0, le=1)] = 0.0  # the share who still attend
    shift: Number = 0.0  # added to their later values

    @model_validator(mode="after")
    def _shift_is_seen(self) -> Self:
        if self.shift and not self.retrieved:
            raise ValueError("shift is for values after the event, and there are none unless retrieved is above 0")
        return self


class SubgroupDesign(Settings):
    """This categorical column is drawn independently of the arm and of the other columns."""

    name: Name
    shares: Annotated[
        dict[Label, Frequency], AfterValidator(distinct_keys), Field(min_length=2, max_length=limits.SUBGROUP_LEVELS)
    ]
    shift: dict[Label, Number] = {}  # added to a level's baseline and to all its values
    effect: dict[Label, Number] = {}  # multiplies, in a level, each arm's difference from the reference

    @model_validator(mode="after")
    def _levels_exist(self) -> Self:
        for level in (*self.shift, *self.effect):
            if level not in self.shares:
                raise ValueError(f'shares has no level "{level}"')
        return self


class ArmDesign(Settings):
    name: Annotated[Label, Field(min_length=1)]
    size: Annotated[Count, Field(ge=5, le=limits.SUBJECTS // limits.ARMS)]
    # The baseline's mean comes first, and then each visit's.
    means: Annotated[tuple[Number, ...], Field(min_length=2, max_length=limits.VISITS + 1)]
    sd: Annotated[tuple[Annotated[Number, Field(gt=0)], ...], BeforeValidator(as_tuple)] | None = None
    correlation: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    covariance: Matrix | None = None
    dropout: Dropout
    events: Annotated[dict[Name, OtherEvent], AfterValidator(distinct_keys), Field(max_length=limits.LISTED)] = {}

    @property
    def covariance_matrix(self) -> NDArray[np.float64]:
        if self.covariance is not None:
            return np.array(self.covariance)
        sd, rho = np.broadcast_to(self.sd or (), len(self.means)), self.correlation or 0.0
        return np.asarray(np.outer(sd, sd) * (rho + (1 - rho) * np.eye(len(sd))))

    @property
    def cholesky_factor(self) -> NDArray[np.float64]:
        return np.asarray(np.linalg.cholesky(self.covariance_matrix), float)

    @model_validator(mode="after")
    def _has_one_covariance(self) -> Self:
        size = len(self.means)
        if {self.sd is None, self.correlation is None} != {self.covariance is not None}:
            raise ValueError("give either covariance, or both sd and correlation")
        sides = [len(self.covariance), *map(len, self.covariance)] if self.covariance else [size]
        if len(self.sd or [1]) not in (1, size) or set(sides) != {size}:
            raise ValueError(f"sd and covariance must match the {size} means, which start with the baseline's")
        if len(self.dropout.means or self.means) != size or not self.dropout.reasons:
            raise ValueError(f"dropout needs at least one reason, and any means of its own must number {size}")
        matrix = self.covariance_matrix
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 1e-10 * matrix.max():
            raise ValueError("the covariance must be symmetric and positive definite")
        if DROPOUT in map(match_key, self.events):
            raise ValueError(f'"{DROPOUT}" has a key of its own, so no other event can have that name')
        return self


class Candidate(Method):
    """This analysis is applied to each simulated trial."""

    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    factors: Names = ()  # among the design's subgroup columns

    @model_validator(mode="before")
    @classmethod
    def _events_are_known(cls, keys: Any) -> Any:
        """A simulated trial has a reason and a date for each event, so no column needs naming."""
        if not isinstance(keys, dict):
            return keys
        if keys.get("tipping"):
            raise ValueError("a tipping grid describes one trial's data, so it cannot be simulated")
        has_failures = any(isinstance(rule, dict) and rule.get("failures") for rule in as_tuple(keys.get("responder")))
        if not ("events" in keys or has_failures or keys.get("strategy") in ("retrieved-dropout", "worst")):
            return keys
        columns = {"reason": "simulated", "date": "simulated"}
        return {**keys, "events": _with_defaults(keys.get("events", {}), lambda kind: columns)}


def _with_defaults(events: Any, defaults_of: Callable[[dict[str, Any]], dict[str, str]]) -> Any:
    """Return one kind of event, or a list of them, with defaults for keys that are left out."""
    kinds = [defaults_of(kind) | kind if isinstance(kind, dict) else kind for kind in as_tuple(events)]
    return kinds if isinstance(events, list | tuple) else kinds[0]


class Simulation(Settings):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    reference: Label
    replicates: Annotated[Count, Field(ge=2, le=limits.REPLICATES)] = 1000
    seed: Annotated[Count, Field(ge=0)] = DEFAULT_SEED
    visits: Labels = ()  # their names; by default 1, 2, ...
    scale: Literal["value", "log"] = "value"  # what the arms' means, SDs and so on describe


class Design(Settings):
    version: Version
    simulation: Simulation
    arm: Annotated[tuple[ArmDesign, ...], Field(min_length=2, max_length=limits.ARMS)]
    analysis: Annotated[
        tuple[Candidate, ...], Field(min_length=1, max_length=limits.ANALYSES), AfterValidator(with_version_defaults)
    ]
    subgroup: Annotated[tuple[SubgroupDesign, ...], Field(max_length=limits.LISTED)] = ()
    testing: Testing | None = None

    @model_validator(mode="before")
    @classmethod
    def _roles_are_known(cls, keys: Any) -> Any:
        """A design has a key of its own for dropout, which is the end of treatment, so no role needs stating."""
        if not (isinstance(keys, dict) and keys.get("version") in VERSIONS_WITH_ROLES and "analysis" in keys):
            return keys

        def role(kind: dict[str, Any]) -> dict[str, str]:
            return {"role": "treatment-end" if match_key(kind.get("name", DROPOUT)) == DROPOUT else "other"}

        analyses = list(as_tuple(keys["analysis"]))
        for i, analysis in enumerate(analyses):
            if isinstance(analysis, dict) and analysis.get("events"):
                analyses[i] = {**analysis, "events": _with_defaults(analysis["events"], role)}
        return {**keys, "analysis": analyses}

    @property
    def reference(self) -> int:
        return [arm.name for arm in self.arm].index(self.simulation.reference)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        """Refuse a design with repeated names, an unknown reference, or means that do not suit its visits or scale."""
        distinct(tuple(analysis.id for analysis in self.analysis))
        if self.simulation.reference not in distinct(tuple(arm.name for arm in self.arm)):
            raise ValueError(f'the reference "{self.simulation.reference}" is not the name of an arm')
        distinct(tuple(column.name for column in self.subgroup))
        distinct(tuple(dict.fromkeys(name for arm in self.arm for name in arm.events)))  # one spelling in all arms
        if len({len(arm.means) for arm in self.arm}) > 1:
            raise ValueError("every arm must have the same number of means")
        visits = len(self.arm[0].means) - 1
        if self.simulation.visits and len(self.simulation.visits) != visits:
            raise ValueError(f"simulation.visits must have {visits} names, one for each mean after the baseline's")
        for arm in self.arm if self.simulation.scale == "log" else ():
            farthest = np.abs(arm.means) + 10 * np.sqrt(arm.covariance_matrix.diagonal())
            if farthest.max() > log(limits.MAGNITUDE):
                problem = f'with scale = "log" the means and SDs are of logs, and those of "{arm.name}" cannot be'
                raise ValueError(problem)
        return self
