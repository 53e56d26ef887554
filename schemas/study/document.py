"""`Study` declares the whole study file, with its sections on the report, other outputs, refreshes and testing."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Count, Label, Labels, Name, Number, Settings, as_tuple, distinct
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study.analysis import Analysis
from rtbmi.schemas.study.data import Columns, Data, role_of
from rtbmi.schemas.study.versions import Version, primary_id, with_version_defaults


class OutputSettings(Settings):
    number: Label | None = None
    title: Name | None = None
    footnotes: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = ()


class ReportSettings(Settings):
    paper: Literal["letter", "A4"] = "letter"
    decimals: Annotated[Count, Field(ge=1, le=8)] | None = None
    arm_order: Labels = ()
    footnotes: Annotated[tuple[str, ...], BeforeValidator(as_tuple)] = ()
    templates: Name | None = None
    outputs: dict[str, OutputSettings] = {}


class ExportSettings(Settings):
    rtf: bool = False
    imputed: Annotated[tuple[Literal["xpt", "parquet", "csv", "json"], ...], BeforeValidator(as_tuple)] = ()
    access: Literal["private", "group"] = "private"


class Refresh(Settings):
    most_rows_lost: Annotated[Number, Field(ge=0, le=1)] = 0.05


Share = Annotated[Number, Field(ge=0, le=1)]


class Hypothesis(Settings):
    name: Annotated[Label, Field(pattern=r"\S")]
    analysis: Label
    arm: Label | None = None
    visit: Label | None = None
    quantity: str | None = None
    responder: Label | None = None
    test: Literal["superiority", "non-inferiority"] = "superiority"
    weight: Share | None = None
    to: dict[Label, Share] = {}


class Testing(Settings):
    procedure: Literal["sequence", "holm", "hochberg", "graph"]
    alpha: Annotated[Number, Field(ge=1e-12, lt=1)] = 0.05
    hypotheses: Annotated[tuple[Hypothesis, ...], Field(min_length=1, max_length=limits.LISTED)]


def _date_as_text(value: object) -> object:
    """Return a date as text, since TOML reads 2026-03-01 without quotes as a date."""
    return value.isoformat() if isinstance(value, date) else value


class Heading(Settings):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    data_cut: Annotated[Label, BeforeValidator(_date_as_text)] = ""
    primary: Label | None = None


def _with_data_cut(analyses: tuple[Analysis, ...], file: ValidationInfo) -> tuple[Analysis, ...]:
    """Give each analysis the study's data cut, since its data are prepared from its own settings alone."""
    heading = file.data.get("study") or Heading(id="At fault")
    return tuple(analysis.model_copy(update={"data_cut": heading.data_cut}) for analysis in analyses)


class Study(Settings):
    version: Version
    study: Heading
    data: Data = Data()
    columns: Columns = Columns()
    report: ReportSettings = ReportSettings()
    output: ExportSettings = ExportSettings()
    refresh: Refresh = Refresh()
    analysis: Annotated[
        tuple[Analysis, ...],
        Field(min_length=1, max_length=limits.ANALYSES),
        AfterValidator(with_version_defaults),
        AfterValidator(_with_data_cut),
    ]
    testing: Testing | None = None

    @model_validator(mode="after")
    def _distinct_ids(self) -> Self:
        ids = distinct(tuple(analysis.id for analysis in self.analysis))
        if self.study.primary not in (None, *ids):
            raise ValueError(f'study.primary is "{self.study.primary}", and the analyses are {quoted(ids)}')
        return self

    @property
    def primary(self) -> Analysis:
        wanted = self.study.primary or primary_id(self.analysis, self.version)
        return next(analysis for analysis in self.analysis if analysis.id == wanted)

    @property
    def analyses_by_role(self) -> dict[str, list[Analysis]]:
        """Return the analyses of each dataset that has any, by its role and in order of first use."""
        by_role: dict[str, list[Analysis]] = {}
        for analysis in self.analysis:
            by_role.setdefault(role_of(analysis.dataset), []).append(analysis)
        return by_role
