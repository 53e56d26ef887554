"""A study's `[testing]`: its hypotheses, and the procedure that controls their familywise error."""

from typing import Annotated, Literal

from pydantic import Field

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Number, Section

Share = Annotated[Number, Field(ge=0, le=1)]


class Hypothesis(Section):
    name: Annotated[Label, Field(pattern=r"\S")]
    analysis: Label
    arm: Label | None = None
    visit: Label | None = None
    quantity: str | None = None
    responder: Label | None = None
    test: Literal["superiority", "non-inferiority"] = "superiority"
    weight: Share | None = None
    to: dict[Label, Share] = {}


class Testing(Section):
    procedure: Literal["sequence", "holm", "hochberg", "graph"]
    alpha: Annotated[Number, Field(ge=1e-12, lt=1)] = 0.05
    hypotheses: Annotated[tuple[Hypothesis, ...], Field(min_length=1, max_length=limits.LISTED)]
