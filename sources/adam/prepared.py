"""What the data hold for one analysis, once validated."""

from dataclasses import dataclass
from typing import Literal

from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.findings import Finding


@dataclass(frozen=True)
class SetAside:
    """Rows or subjects that an analysis does not use. Each is counted under one reason only."""

    file: str
    unit: Literal["rows", "subjects"]
    reason: str
    count: int


@dataclass(frozen=True)
class Prepared:
    trial: Trial
    parameter: str  # PARAM if the data have it, else the parameter code, else the value column's name
    parameter_code: str
    labels: dict[str, str]  # of the covariates, factors and subgroups, by name in upper case
    population: str  # the flag's label if the file has one, else its name; empty for all subjects
    rows_read: int  # BDS rows: those used plus those set aside
    rows_used: int
    set_aside: tuple[SetAside, ...]
    findings: tuple[Finding, ...]  # warnings and notes
    died: Flags | None  # (n,); None if the data cannot tell
    on_missing_endpoints: tuple[Finding, ...] = ()  # those of `findings` that `as_analysed` rewords
