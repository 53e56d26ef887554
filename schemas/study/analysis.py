"""An `[[analysis]]` says which data it uses, and by what method."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag
from pydantic_core import PydanticKnownError

from rtbmi.schemas import limits
from rtbmi.schemas.estimators import load_estimators
from rtbmi.schemas.fields import Label, Labels, Name, Names, Settings, distinct_keys
from rtbmi.schemas.study.events import WithEvents
from rtbmi.schemas.study.method import Method, Subgroups, Transform


class Ancillary(Settings):
    covariates: Names = ()
    factors: Names = ()
    parameters: Labels = ()


class Estimand(Settings):
    """These are the user's words for the five attributes of ICH E9(R1). An empty one is worded from the settings."""

    treatment: str = ""
    population: str = ""
    variable: str = ""
    events: str = ""
    summary: str = ""


def decided_by(attribute: str) -> tuple[str, ...]:
    """Return the keys of an analysis that an attribute of its estimand rests on."""
    further = tuple(estimator.key for estimator in load_estimators() if not estimator.gives_means)
    keys = {
        "treatment": ("reference",),
        "population": ("population", "missing_baseline", "missing_covariates", "not_yet_due"),
        "variable": ("dataset", "parameter", "where", "visits", "response", "transform", *further),
        "events": ("events", "strategy", "estimator", "borrow_from", "worst_of", "worst_value", "delta", *further),
        "summary": ("parameter", "reference", "response", "transform", *further),
    }
    return keys.get(attribute, ())


def _flag_or_conditions(population: object) -> str:
    return "<conditions>" if isinstance(population, dict) else "<flag>"


Conditions = Annotated[dict[Name, Annotated[Labels, Field(min_length=1)]], AfterValidator(distinct_keys)]
Population = Annotated[
    Annotated[Name, Tag("<flag>")] | Annotated[Conditions, Tag("<conditions>")], Discriminator(_flag_or_conditions)
]


class Selection(WithEvents):
    """These keys of an analysis decide which data it uses."""

    dataset: Name | None = None
    parameter: Label | None = None
    population: Population | None = None
    where: dict[str, Labels] = {}
    keep_dtypes: Names = ()
    drop_dtypes: Names = ()
    visits: Annotated[Labels, Field(min_length=1, max_length=limits.VISITS)]
    reference: Label
    covariates: Names = ()
    factors: Names = ()
    ancillary: Ancillary = Ancillary()
    has_baseline: Annotated[bool, Field(strict=True)] = True
    missing_baseline: Literal["error", "exclude", "mean"] = "error"
    missing_covariates: Literal["error", "exclude", "mean"] = "error"
    subgroups: Subgroups = ()
    transform: Transform = "none"  # the scale on which a value is judged an outlier
    strata: Names = ()
    not_yet_due: Literal["exclude", "mar", "ignore"] | None = None
    data_cut: Annotated[str, Field(exclude=True)] = ""  # not a key here: it is the study's
    dummy_arms: Annotated[dict[str, float], Field(exclude=True)] = {}  # likewise: `study.arms`, if it is blinded

    @property
    def population_conditions(self) -> dict[str, tuple[str, ...]]:
        """Return the values that a subject must have in each of these columns. A flag must be "Y"."""
        return {self.population: ("Y",)} if isinstance(self.population, str) else self.population or {}


def leads() -> list[str]:
    """Return the values that `lead` may have, which are the names of what the registered estimators estimate."""
    return list(dict.fromkeys(estimator.name for estimator in load_estimators()))


def _is_a_lead(name: str) -> str:
    if name not in leads():
        raise PydanticKnownError("literal_error", {"expected": " or ".join(map(repr, leads()))})
    return name


class Analysis(Selection, Method):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    detail: Literal["full", "brief"] = "full"
    lead: Annotated[str, AfterValidator(_is_a_lead)] | None = None  # `versions.py` fills it in
    estimand: Estimand = Estimand()
    lead_is_guessed: Annotated[bool, Field(exclude=True)] = False  # not a key

    @property
    def selection(self) -> Selection:
        return Selection.model_construct(**{key: getattr(self, key) for key in Selection.model_fields})

    @property
    def method(self) -> Method:
        declared = {key: getattr(self, key) for key in Method.model_fields}
        return Method.model_construct(**declared, **self.model_extra or {})
