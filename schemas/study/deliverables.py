"""The settings of the report, of the other files that a run writes, and of a refresh."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from rtbmi.schemas.fields import Count, Label, Labels, Name, Number, Section, as_tuple


class OutputSettings(Section):
    number: Label | None = None
    title: Name | None = None
    footnotes: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = ()


class ReportSettings(Section):
    paper: Literal["letter", "A4"] = "letter"
    decimals: Annotated[Count, Field(ge=1, le=8)] | None = None
    arm_order: Labels = ()
    footnotes: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = ()
    templates: Name | None = None
    outputs: dict[str, OutputSettings] = {}


class Output(Section):
    rtf: bool = False
    imputed: Annotated[tuple[Literal["xpt", "parquet", "csv", "json"], ...], BeforeValidator(as_tuple)] = ()
    access: Literal["private", "group"] = "private"


class Refresh(Section):
    most_rows_lost: Annotated[Number, Field(ge=0, le=1)] = 0.05
