"""The study file as a whole."""

from datetime import date
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import Label, Section, distinct
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study.analysis import Analysis
from rtbmi.schemas.study.data import Columns, Data, role_of
from rtbmi.schemas.study.deliverables import Output, Refresh, ReportSettings
from rtbmi.schemas.study.testing import Testing
from rtbmi.schemas.study.versions import Version, primary_id, with_version_defaults


def _date_as_text(value: object) -> object:
    """TOML reads 2026-03-01 without quotes as a date."""
    return value.isoformat() if isinstance(value, date) else value


class Heading(Section):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    data_cut: Annotated[Label, BeforeValidator(_date_as_text)] = ""
    primary: Label | None = None


def _with_data_cut(analyses: tuple[Analysis, ...], file: ValidationInfo) -> tuple[Analysis, ...]:
    """Each analysis's data are prepared from its own settings alone, and the cut tells whether they are interim."""
    heading = file.data.get("study") or Heading(id="At fault")
    return tuple(analysis.model_copy(update={"data_cut": heading.data_cut}) for analysis in analyses)


class Study(Section):
    version: Version
    study: Heading
    data: Data = Data()
    columns: Columns = Columns()
    report: ReportSettings = ReportSettings()
    output: Output = Output()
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
        """The analysis that the report leads with."""
        wanted = self.study.primary or primary_id(self.analysis, self.version)
        return next(analysis for analysis in self.analysis if analysis.id == wanted)

    @property
    def analyses_by_role(self) -> dict[str, list[Analysis]]:
        """The analyses of each dataset that has any, by its role and in order of first use."""
        by_role: dict[str, list[Analysis]] = {}
        for analysis in self.analysis:
            by_role.setdefault(role_of(analysis.dataset), []).append(analysis)
        return by_role
