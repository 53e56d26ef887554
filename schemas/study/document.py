"""The study file as a whole."""

from datetime import date
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Section, distinct
from rtbmi.schemas.study.analysis import Analysis
from rtbmi.schemas.study.data import Columns, Data, role_of
from rtbmi.schemas.study.deliverables import Output, Refresh, ReportSettings
from rtbmi.schemas.study.method import Version, with_file_version
from rtbmi.schemas.study.testing import Testing


def _date_as_text(value: object) -> object:
    """TOML reads 2026-03-01 without quotes as a date."""
    return value.isoformat() if isinstance(value, date) else value


class Heading(Section):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    data_cut: Annotated[Label, BeforeValidator(_date_as_text)] = ""


class Study(Section):
    version: Version
    study: Heading
    data: Data = Data()
    columns: Columns = Columns()
    report: ReportSettings = ReportSettings()
    output: Output = Output()
    refresh: Refresh = Refresh()
    analysis: Annotated[
        tuple[Analysis, ...], Field(min_length=1, max_length=limits.ANALYSES), AfterValidator(with_file_version)
    ]
    testing: Testing | None = None

    @model_validator(mode="after")
    def _distinct_ids(self) -> Self:
        distinct(tuple(analysis.id for analysis in self.analysis))
        return self

    @property
    def primary(self) -> Analysis:
        """The analysis that the report leads with: the one whose id is "primary", or else the first."""
        named = (analysis for analysis in self.analysis if analysis.id.strip().casefold() == "primary")
        return next(named, self.analysis[0])

    @property
    def analyses_by_role(self) -> dict[str, list[Analysis]]:
        """The analyses of each dataset that has any, by its role and in order of first use."""
        by_role: dict[str, list[Analysis]] = {}
        for analysis in self.analysis:
            by_role.setdefault(role_of(analysis.dataset), []).append(analysis)
        return by_role
