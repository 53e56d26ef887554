"""One `[[analysis]]`: which data it uses, and its method."""

from typing import Annotated, Literal

from pydantic import Field

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Labels, Name, Names, Settings
from rtbmi.schemas.study.events import WithEvents
from rtbmi.schemas.study.method import Method, Subgroups, Transform


class Ancillary(Settings):
    covariates: Names = ()
    factors: Names = ()
    parameters: Labels = ()


class Estimand(Settings):
    """The user's own words for the five attributes of ICH E9(R1). One that is empty is worded from the settings."""

    treatment: str = ""
    population: str = ""
    variable: str = ""
    events: str = ""
    summary: str = ""


# The keys of an analysis that each attribute of its estimand rests on.
DECIDED_BY = {
    "treatment": ("reference",),
    "population": ("population", "missing_baseline", "not_yet_due"),
    "variable": ("dataset", "parameter", "where", "visits", "response", "transform", "responder"),
    "events": ("events", "strategy", "estimator", "borrow_from", "worst_of", "worst_value", "responder", "delta"),
    "summary": ("parameter", "reference", "response", "transform", "responder"),
}


class Selection(WithEvents):
    """The keys of an analysis that decide which data it uses."""

    dataset: Name | None = None
    parameter: Label | None = None
    population: Name | None = None
    where: dict[str, Labels] = {}
    keep_dtypes: Names = ()
    drop_dtypes: Names = ()
    visits: Annotated[Labels, Field(min_length=1, max_length=limits.VISITS)]
    reference: Label
    covariates: Names = ()
    factors: Names = ()
    ancillary: Ancillary = Ancillary()
    missing_baseline: Literal["error", "exclude"] = "error"
    subgroups: Subgroups = ()
    transform: Transform = "none"  # the scale on which a value is judged an outlier
    strata: Names = ()
    not_yet_due: Literal["exclude", "mar", "ignore"] | None = None
    data_cut: Annotated[str, Field(exclude=True)] = ""  # not a key here: it is the study's


class Analysis(Selection, Method):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    detail: Literal["full", "brief"] = "full"
    lead: Literal["means", "responders"] | None = None  # `versions.py` fills it in
    estimand: Estimand = Estimand()
    lead_is_guessed: Annotated[bool, Field(exclude=True)] = False  # not a key

    @property
    def selection(self) -> Selection:
        return Selection.model_construct(**{key: getattr(self, key) for key in Selection.model_fields})

    @property
    def method(self) -> Method:
        return Method.model_construct(**{key: getattr(self, key) for key in Method.model_fields})
