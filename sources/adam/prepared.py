"""These records hold the validated data of one analysis. Start at `Prepared`, which holds all the others."""

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray

from rtbmi.methods.trial import Flags, Floats, Texts, Trial
from rtbmi.schemas.findings import Finding

MISSING = ""


@dataclass(frozen=True)
class Condition:
    """This says that a column has one of some values, or with `negated` that it has none of them."""

    column: str  # in upper case
    values: tuple[str, ...]  # as the data spell them, with any padding. MISSING is every way of writing no value
    in_adsl: bool = False  # and otherwise in the BDS
    negated: bool = False


@dataclass(frozen=True)
class Criteria:
    """By these conditions another program can select the same subjects and rows. Only `where` may name a subject."""

    subjects: tuple[Condition, ...]  # a subject meets those on the BDS if one of its rows meets them all
    rows: tuple[Condition, ...]  # of those subjects: the rows that hold the outcome's observed values
    arms: dict[str, Condition]
    levels: dict[str, dict[str, Condition]]  # by subgroup, and then by level
    visits: dict[str, Condition]  # as the study file spells them. Wide data have none
    value_columns: dict[str, str]  # by visit. They differ only in wide data
    # These count those that meet the conditions and are still not analysed, for a reason that no condition can give.
    subjects_unused: int
    values_unused: int


@dataclass(frozen=True)
class SetAside:
    """This counts rows or subjects that an analysis does not use. Each is counted under one reason only."""

    file: str
    unit: Literal["rows", "subjects"]
    reason: str
    count: int


@dataclass(frozen=True)
class Filled:
    """This says which subjects were given the mean, or the commonest level, for want of a value of their own."""

    column: str
    key: Literal["missing_baseline", "missing_covariates"]  # that asks for it
    value: float | str  # on the scale of the data
    subjects: Flags  # (n,)


@dataclass(frozen=True)
class SubjectVariable:
    """This holds a subject-level column, as the imputed ADaM dataset carries it."""

    name: str
    label: str
    values: NDArray[Any]  # (n,) text or numbers
    source: str  # its file and column
    role: str  # what the analysis does with it, as a sentence


@dataclass(frozen=True)
class Visits:
    """This names and numbers the baseline, and then the trial's K visits."""

    names: tuple[str, ...]  # as the data spell them
    numbers: tuple[float, ...]  # one to one with the names
    source: str  # the file and column that number the K visits; empty if none does


@dataclass(frozen=True)
class Carried:
    """This holds what the imputed data carry over from their source. No result depends on it."""

    study_ids: Texts  # (n,) empty where the data do not tell
    variables: tuple[SubjectVariable, ...]  # the arm, the population flag, the terms and the subgroups
    visits: Visits
    dtypes: dict[str, Flags]  # the observed values that have each DTYPE, such as AVERAGE: (n, 1 + K)
    sources: dict[str, str]  # the file and column of STUDYID, USUBJID, AVAL and the like, where there is one
    findings: tuple[Finding, ...]  # they are shown only if the imputed data are asked for


@dataclass(frozen=True)
class Discontinuation:
    """This says who left treatment or the study, and when. `start`, `end` and `status` name the source's columns."""

    is_of_study: bool
    discontinued: Flags  # (n,)
    day: Floats  # (n,) from 1; of censoring, for the others; NaN where it cannot be told
    start: str
    end: str
    status: str  # the same as `end`, if only those who discontinued have that date
    censored_values: tuple[str, ...]  # those of `status` that are no discontinuation
    at_last_visit: int  # subjects who have no `end`, and are censored there instead
    deaths: int  # among the discontinuations, as far as `status` tells


@dataclass(frozen=True)
class Interim:
    """This holds what shows that the data are a cut of a trial that is under way."""

    column: str  # the status that says so
    cut: str  # the date
    cut_is_stated: bool  # by the study file; if not, it is the latest date in the data
    days_to_endpoint: float  # the median, from the start
    not_due: tuple[str, ...]  # the subjects who started too late for their endpoint to be due
    waiting: int  # those of them who are ongoing, and have no endpoint
    on_treatment: tuple[str, ...]  # the subjects who are ongoing, and have not stopped


@dataclass(frozen=True)
class Prepared:
    trial: Trial
    parameter: str  # PARAM if the data have it, else the parameter code, else the value column's name
    parameter_code: str
    labels: dict[str, str]  # of the terms, the subgroups and the population's columns, by name in upper case
    criteria: Criteria
    rows_read: int  # BDS rows: those used plus those set aside
    rows_used: int
    set_aside: tuple[SetAside, ...]
    findings: tuple[Finding, ...]  # warnings and notes
    died: Flags | None  # (n,); None if the data cannot tell
    carried: Carried
    discontinuation: Discontinuation | None  # None if the data cannot tell
    on_missing_endpoints: tuple[Finding, ...] = ()  # those of `findings` that `as_analysed` rewords
    under_locf: tuple[Finding, ...] = ()  # `as_analysed` adds these to `findings`, if the method has that strategy
    interim: Interim | None = None  # None unless the data look interim
    filled: tuple[Filled, ...] = ()  # the baseline comes first
