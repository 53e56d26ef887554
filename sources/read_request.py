"""What a reader is asked for: the columns and parameters that the study reads, and how its data are written."""

import re
from dataclasses import dataclass, field

from rtbmi.methods.numerics.progress import Work
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Form

# The columns that a study will surely read, for when there is no study file yet.
_ESSENTIAL = re.compile("subj|patient|^trt|^arm|treat|therapy|group|visit|^aval$|^base$|^paramcd$")

EXPORT_LESS = "Export only the parameters that the study analyses, with all their rows."


@dataclass(frozen=True)
class ReadRequest:
    name: str  # for messages
    form: Form = field(default_factory=Form)
    sheet: str | None = None  # of a workbook, or an object in an R file
    subject: str = "USUBJID"  # the column by which a header row is known
    columns: frozenset[str] | None = None  # the `match_key` of each that the study reads; None if that is not known
    parameter_column: str = ""
    parameters: frozenset[str | None] = frozenset()  # whose rows to keep; None is for the first one met
    value: str = "AVAL"
    baseline: str = "BASE"
    covariates: frozenset[str] = frozenset()  # by `match_key`
    visits: frozenset[str] = frozenset()  # likewise; in wide data, they are the columns of values
    qualifier: str = ""  # follows the name of its file or table, if another of the study's sources has that name too
    work: Work = field(default_factory=lambda: Work("", None), compare=False)  # the reader says how far it has got

    def reads(self, column: object) -> bool:
        """Whether the study may read the column."""
        return self.columns is None or match_key(column) in self.columns

    def needs(self, column: object) -> bool:
        """Whether the study is sure to read the column, so that a flaw in it is a reason to refuse."""
        key = match_key(column)
        if self.columns is None:
            return bool(_ESSENTIAL.search(key))
        return key in self.columns

    def measures(self, column: object) -> bool:
        """Whether the study reads the column as numbers, and not as names or dates."""
        outcomes = map(match_key, (self.value, self.baseline, "CHG"))
        return match_key(column) in {*outcomes, *self.covariates, *self.visits}

    def refuse(self, problem: str, remedy: str = "Export it again.", place: str = "") -> InputError:
        return InputError([Finding(self.name, place, problem, remedy)])
