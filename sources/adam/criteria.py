"""The subjects, rows and groups of an analysis, as conditions that another program can apply to the source data."""

from dataclasses import dataclass

MISSING = ""


@dataclass(frozen=True)
class Condition:
    """A column has one of some values, or with `negated` none of them."""

    column: str  # in upper case
    values: tuple[str, ...]  # as the data spell them, with any padding. MISSING is every way of writing no value
    in_adsl: bool = False  # and otherwise in the BDS
    negated: bool = False


@dataclass(frozen=True)
class Criteria:
    """They name no subject, unless `where` does."""

    subjects: tuple[Condition, ...]  # a subject meets those on the BDS if one of its rows meets them all
    rows: tuple[Condition, ...]  # of those subjects: the rows that hold the outcome's observed values
    arms: dict[str, Condition]
    levels: dict[str, dict[str, Condition]]  # by subgroup, and then by level
    visits: dict[str, Condition]  # as the study file spells them. Wide data have none
    value_columns: dict[str, str]  # by visit. They differ only in wide data
    # How many meet the conditions and are still not analysed, for a reason that no such condition can give.
    subjects_unused: int
    values_unused: int
