"""An analysis's `responder`: one rule, or a list of several."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Labels, Number, Settings, distinct, one_or_several


class Responder(Settings):
    name: Label = ""
    of: Literal["value", "change", "percent-change"] = "value"
    op: Literal["<", "<=", ">", ">="]
    threshold: Number
    adjusted: Annotated[bool, Field(strict=True)] = False
    failures: Labels = ()
    missing: Literal["impute", "non-responder"] = "impute"
    round_to: Annotated[Number, Field(gt=0)] | None = None
    interval: Literal["wald", "score"] = "wald"


def _each_named(rules: tuple[Responder, ...]) -> tuple[Responder, ...]:
    if not all(rule.name.strip() for rule in rules):
        raise ValueError("in a list, each rule needs a name")
    distinct(tuple(rule.name for rule in rules))
    return rules


Rules = Annotated[
    Annotated[Responder, Tag("<one>")]
    | Annotated[tuple[Responder, ...], Field(max_length=limits.LISTED), AfterValidator(_each_named), Tag("<several>")],
    Discriminator(one_or_several),
]
