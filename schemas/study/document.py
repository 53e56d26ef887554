"""`Study` declares the whole study file, with its sections on the report, other outputs, refreshes and testing."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from rtbmi.schemas import limits
from rtbmi.schemas.fields import (
    Count,
    Label,
    Labels,
    Name,
    Number,
    Settings,
    WithInnerSettings,
    as_tuple,
    distinct,
    distinct_keys,
)
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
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


class MonitoringSettings(Settings):
    site: Name | None = None
    grace_days: Annotated[Count, Field(ge=0, le=36_500)] = 7


Share = Annotated[Number, Field(ge=0, le=1)]
KEYS_OF_A_RESULT = ("analysis", "arm", "visit", "quantity", "responder", "test", "subgroup", "level")
KEYS_OF_ANOTHER_PROGRAM = ("p_value", "assumed_power", "source")
Words = Annotated[Label, Field(pattern=r"\S")]


class SingleTest(Settings):
    """These keys name one row of an analysis's results, or else state a test that another program makes."""

    analysis: Label | None = None
    arm: Label | None = None
    visit: Label | None = None
    quantity: str | None = None
    responder: Label | None = None
    test: Literal["superiority", "non-inferiority"] = "superiority"
    subgroup: Label | None = None
    level: Label | None = None

    p_value: Share | None = None
    assumed_power: Annotated[Number, Field(gt=0, lt=1)] | None = None  # A design file has this in place of a p-value.
    source: Words | None = None

    def given(self, keys: Sequence[str]) -> list[str]:
        """Return those of the keys that differ from their defaults. A manifest writes the defaults out too."""
        return [key for key in keys if getattr(self, key) != type(self).model_fields[key].default]

    @model_validator(mode="before")
    @classmethod
    def _has_no_key_of_the_whole(cls, keys: Any) -> Any:
        if cls is SingleTest and isinstance(keys, Mapping):
            if "all_of" in keys:
                raise ValueError("a part cannot have an all_of of its own, so list all the parts in the outer one")
            if misplaced := [key for key in ("name", "weight", "to") if key in keys]:
                raise ValueError(f"only the whole hypothesis, and not a part of it, can have {quoted(misplaced)}")
        return keys

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        """Refuse a mixture of the forms that a hypothesis can take, or one of them that lacks a key."""
        of_result, of_program = self.given(KEYS_OF_A_RESULT), self.given(KEYS_OF_ANOTHER_PROGRAM)
        if getattr(self, "all_of", None):
            if beside := [*of_result, *of_program]:
                raise ValueError(f"with all_of, each part says what it tests, so move {quoted(beside)} into the parts")
        elif of_result and of_program:
            raise ValueError(
                f"it has {quoted(of_result)}, for a result of rtbmi's, and also {quoted(of_program)}, for a test by "
                "another program, and it can be only one of those"
            )
        elif of_program == ["source"]:
            raise ValueError("source needs the p_value that it is the source of, or in a design file assumed_power")
        elif of_program and not self.source:
            raise ValueError(f"its {of_program[0]} needs a source, which says what program or table it is from")
        elif self.p_value is not None and self.assumed_power is not None:
            raise ValueError("it can have only one of p_value, in a study file, and assumed_power, in a design file")
        elif not of_program and self.analysis is None:
            raise ValueError("it needs an analysis, or else a p_value with its source, or the parts of an all_of")
        elif self.level is not None and self.subgroup is None:
            raise ValueError("level needs a subgroup, which names the column that it is a level of")
        return self


class Hypothesis(SingleTest):
    name: Words
    all_of: Annotated[tuple[SingleTest, ...], Field(min_length=1, max_length=limits.LISTED)] | None = None
    weight: Share | None = None
    to: dict[Label, Share] = {}

    @property
    def tests(self) -> list["Hypothesis"]:
        """Return its parts, each as a hypothesis with the name that outputs give it, or else itself alone."""
        parts = enumerate(self.all_of or (), 1)
        return [Hypothesis(name=f"{self.name} (part {n})", **dict(part)) for n, part in parts] or [self]


class Testing(Settings):
    procedure: Literal["sequence", "holm", "hochberg", "graph"]
    alpha: Annotated[Number, Field(ge=1e-12, lt=1)] = 0.05
    hypotheses: Annotated[tuple[Hypothesis, ...], Field(min_length=1, max_length=limits.LISTED)]

    @property
    def tests(self) -> list[Hypothesis]:
        """Return every single test in order, with its parts in the place of each `all_of`."""
        return [test for hypothesis in self.hypotheses for test in hypothesis.tests]

    @property
    def own_tests(self) -> list[Hypothesis]:
        """Return the single tests that are of rtbmi's own results."""
        return [test for test in self.tests if not test.source]


def _with_p_values(testing: Testing) -> Testing:
    for test in testing.tests:
        if test.assumed_power is not None:
            raise ValueError(f'"{test.name}" has assumed_power, which is for a design file, so give its p_value')
    return testing


def _date_as_text(value: object) -> object:
    """Return a date as text, since TOML reads 2026-03-01 without quotes as a date."""
    return value.isoformat() if isinstance(value, date) else value


class Heading(Settings):
    id: Annotated[Label, Field(min_length=1)]
    title: str = ""
    data_cut: Annotated[Label, BeforeValidator(_date_as_text)] = ""
    primary: Label | None = None
    arms: Annotated[dict[Words, Annotated[Number, Field(gt=0)]], AfterValidator(distinct_keys)] = {}
    blind: Annotated[bool, Field(strict=True)] = False


def _with_heading(analyses: tuple[Analysis, ...], file: ValidationInfo) -> tuple[Analysis, ...]:
    """Give each analysis the study's data cut and any dummy arms, since it is run from its own settings alone."""
    heading = file.data.get("study") or Heading(id="At fault")
    of_study = {"data_cut": heading.data_cut, "dummy_arms": heading.arms if heading.blind else {}}
    return tuple(analysis.model_copy(update=of_study) for analysis in analyses)


class Study(WithInnerSettings):
    version: Version
    study: Heading
    data: Data = Data()
    columns: Columns = Columns()
    report: ReportSettings = ReportSettings()
    output: ExportSettings = ExportSettings()
    refresh: Refresh = Refresh()
    monitoring: MonitoringSettings = MonitoringSettings()
    analysis: Annotated[
        tuple[Analysis, ...],
        Field(min_length=1, max_length=limits.ANALYSES),
        AfterValidator(with_version_defaults),
        AfterValidator(_with_heading),
    ]
    testing: Annotated[Testing, AfterValidator(_with_p_values)] | None = None

    # These are not keys. They describe a study of which only some analyses are run.
    is_partial: Annotated[bool, Field(exclude=True)] = False  # `--only` chose them, even if it chose them all.
    left_out: Annotated[tuple[str, ...], Field(exclude=True)] = ()  # the ids of the file's other analyses
    lacks_primary: Annotated[bool, Field(exclude=True)] = False  # The first of those that are left stands in for it.
    lacks_testing: Annotated[bool, Field(exclude=True)] = False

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

    def with_only(self, ids: Collection[str]) -> "Study":
        """Return the study with just these analyses. It keeps its testing procedure if that needs no other."""
        others = [analysis.id for analysis in self.analysis if analysis.id not in ids]
        if not others:
            return self
        tested = {match_key(test.analysis) for test in self.testing.own_tests} if self.testing else set()
        loses_testing, loses_primary = not tested.isdisjoint(map(match_key, others)), self.primary.id in others
        outputs = {key: own for key, own in self.report.outputs.items() if key.rpartition("/")[0] not in others}
        part = {
            "study": self.study.model_copy(update={"primary": None}) if loses_primary else self.study,
            "analysis": tuple(analysis for analysis in self.analysis if analysis.id in ids),
            "testing": None if loses_testing else self.testing,
            "report": self.report.model_copy(update={"outputs": outputs}),
            "left_out": (*self.left_out, *others),
            "lacks_primary": self.lacks_primary or loses_primary,
            "lacks_testing": self.lacks_testing or loses_testing,
        }
        return self.model_copy(update=part)

    @property
    def analyses_by_role(self) -> dict[str, list[Analysis]]:
        """Return the analyses of each dataset that has any, by its role and in order of first use."""
        by_role: dict[str, list[Analysis]] = {}
        for analysis in self.analysis:
            by_role.setdefault(role_of(analysis.dataset), []).append(analysis)
        return by_role
