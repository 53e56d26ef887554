"""A `Validation` holds what one analysis reads, and gathers what its steps find and set aside."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
import pandera.pandas as pa

from rtbmi.methods.trial import Flags
from rtbmi.schemas.adam_names import RANDOMISATION_DATE, for_period, period_in_name
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import Wording, as_findings, breaches_across_columns, breaches_of_column
from rtbmi.schemas.findings import Finding, nearest, quoted
from rtbmi.schemas.spelling import match_key, resembles
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.prepared import Filled, SetAside
from rtbmi.sources.table import Table, on_rows, rows_marked

Convert = Callable[[pd.Series], pd.Series]  # a column's cells to their values


@dataclass(frozen=True)
class Periods:
    """This says which of a trial's periods an analysis is of."""

    of_visits: tuple[int, ...] = ()  # for each listed visit, or 0 where nothing tells
    told_by: str = ""  # the columns that tell
    is_recorded: bool = False  # the rows say so themselves, as in APERIOD; if not, their dates suggest it
    trial_has_several: bool = False

    @property
    def analysed(self) -> list[int]:
        return sorted(set(self.of_visits) - {0})

    @property
    def only(self) -> int:
        """Return the period of all the visits. It is the first if nothing tells, and 0 if the visits span several."""
        return 0 if len(self.analysed) > 1 else max(self.analysed, default=1)


@dataclass
class Validation:
    bds: Table
    adsl: Table | None
    columns: Columns
    selection: Selection
    wide_columns: tuple[str, ...] = ()  # the file's own, if the BDS was made from data with a column for each visit
    awaits_visits: bool = False  # A listed visit may have no row yet, as nobody has reached it.
    # These hold the subject's identifier on each row, once `read_population` has read them.
    bds_ids: pd.Series = field(default_factory=pd.Series)
    adsl_ids: pd.Series = field(default_factory=pd.Series)
    # These are known once the outcome's rows have been chosen. `subject_records` says what the last two are for.
    periods: Periods = field(default_factory=Periods)
    kept_rows: list[pd.Index] = field(default_factory=list)
    kept_rows_for_arm: list[pd.Index] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    set_aside: list[SetAside] = field(default_factory=list)
    filled: list[Filled] = field(default_factory=list)

    @property
    def tables(self) -> list[Table]:
        return [self.bds, self.adsl] if self.adsl else [self.bds]

    @property
    def wide(self) -> bool:
        return bool(self.wide_columns)

    @cached_property
    def visit_positions(self) -> dict[str, int]:
        """Return each listed visit's position, by its match key."""
        return {match_key(visit): k for k, visit in enumerate(self.selection.visits)}

    def home_of(self, column: str) -> Table | None:
        """Return the table that a subject-level column is read from: ADSL if it has the column, or else the BDS."""
        if self.adsl and self.adsl.has(column):
            return self.adsl
        return self.bds if self.bds.has(column) else None

    def home_or_bds(self, column: str) -> Table:
        """Return the table that a finding about a subject-level column names, even if the column is absent."""
        return self.home_of(column) or self.bds

    def of_period(self, columns: Sequence[str]) -> list[str]:
        """Return the counterparts, for the period analysed, of columns that tell one thing, such as the last dose."""
        period = self.periods.only
        if not (period and self.periods.trial_has_several):
            return list(columns)
        counterparts = dict.fromkeys(for_period(column, period) for column in columns)
        own = [name for name in counterparts if name and self.home_of(name)]
        if not own:
            return [column for column in columns if period_in_name(column) in (0, period)]
        return [*own, RANDOMISATION_DATE] if period == 1 and RANDOMISATION_DATE in columns else own

    def records(self, table: Table, rows: pd.Index, column: str, convert: Convert) -> pd.DataFrame:
        """Return some cells of a column as records, each with its `subject`, its `text` and its `value`."""
        cells = table.cells(column, rows)
        ids = self.bds_ids if table is self.bds else self.adsl_ids
        return pd.DataFrame({"subject": on_rows(ids, rows), "text": cells, "value": convert(cells)}, copy=False)

    def with_empty_log(self) -> Self:
        """Return a copy for a step whose findings and counts are not to be reported as they are."""
        return replace(self, findings=[], set_aside=[], filled=[])

    def check(self, table: Table, column: str, records: pd.DataFrame, declared: pa.Column, *wordings: Wording) -> None:
        """Add an error for each way in which the values of these records break the `declared` column."""
        breaches = breaches_of_column(declared, records["value"])
        self.findings += as_findings(table.name, column, records, breaches, wordings)

    def check_across(
        self, table: Table, column: str, records: pd.DataFrame, by_role: Mapping[str, object], wording: Wording
    ) -> bool:
        """Check the BDS's rule on several columns that `wording` is for, and tell whether the records keep it."""
        breaches = breaches_across_columns(BDS, wording.rule, by_role)
        self.findings += as_findings(table.name, column, records, breaches, [wording])
        return not breaches

    def error(self, table: Table, place: str, problem: str, remedy: str) -> None:
        self.findings.append(Finding(table.name, place, problem, remedy))

    def warn(self, table: Table, place: str, problem: str, remedy: str, caution: str = "") -> None:
        self.findings.append(Finding(table.name, place, problem, remedy, "warning", caution))

    def note(self, table: Table, place: str, problem: str) -> None:
        self.findings.append(Finding(table.name, place, problem, "", "note"))

    def not_found(self, table: Table, column: str, kind: str, name: str, there: Iterable[str], key: str) -> None:
        """Add an error, since the study file's `key` asks for `name` and the data have only those in `there`."""
        there = [value for value in there if value]
        hint = ""
        for other in nearest(name, there, 10):  # Week 2 is no slip for Week 24, nor is HEIGHT for WEIGHT
            same_numbers = re.findall(r"\d+", name) == re.findall(r"\d+", other)
            is_close = same_numbers and SequenceMatcher(None, name.casefold(), other.casefold()).ratio() >= 0.85
            if is_close or (kind == "visit" and resembles(name, other)):
                hint = f'Did you mean "{other}"? '
                break
        remedy = f"{hint}Set {key} from those that are there: {quoted(there, 60) or 'none'}."
        place = f"column {column}" if column else ""
        self.error(table, place, f'There is no {kind} "{name}".', remedy)

    def count(self, table: Table, unit: Literal["rows", "subjects"], reason: str, count: int) -> None:
        """Record that so many rows or subjects are set aside for this reason."""
        if count:
            self.set_aside.append(SetAside(table.name, unit, reason, int(count)))

    def keep(self, rows: pd.DataFrame, kept: pd.Series | Flags, reason: str) -> pd.DataFrame:
        """Return the BDS rows that are marked in `kept`, and count the others as set aside for this `reason`."""
        left = rows_marked(rows, np.asarray(kept))
        self.count(self.bds, "rows", reason, len(rows) - len(left))
        return left
