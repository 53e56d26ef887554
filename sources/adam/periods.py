"""These functions find the period of the trial that an analysis is of, and check that its columns belong to it.

`read_periods` gives each listed visit its period. `arm_of_period` and `warn_of_events_of_another_period` then look at
the columns of the arm and of the events. The rules are set out in docs/inputs.md, "Periods".
"""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from rtbmi.schemas.adam_names import EVERY_PERIOD, PERIOD_NUMBERS, for_period, general_name, period_in_name
from rtbmi.schemas.breaches import place
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.candidates import Candidates
from rtbmi.sources.adam.records.visit_values import rows_that_differ
from rtbmi.sources.adam.records.where import where_line
from rtbmi.sources.adam.subjects.subject_level import (
    NOT_COMBINED,
    Subjects,
    first_of_each,
    not_empty,
    rows_of,
    sole_values,
    subject_records,
)
from rtbmi.sources.adam.validation import Periods, Validation
from rtbmi.sources.cells.text import each_distinct, names
from rtbmi.sources.table import Table


def _period_column(validation: Validation) -> str:
    """Return the column in which the BDS records each row's period, or "" if there is none."""
    visit = validation.columns.visit.upper()  # which may be PERIOD, in data that are not ADaM
    return next((column for column in PERIOD_NUMBERS if validation.bds.has(column) and column != visit), "")


def check_periods_are_not_combined(validation: Validation, observed: pd.DataFrame) -> None:
    """Stop if a subject has the same visit in two periods, since every later finding would follow from that."""
    bds, column = validation.bds, _period_column(validation)
    rows = rows_that_differ(bds, observed["slot"], column)
    if rows.empty:
        return
    first = observed.loc[rows]
    visit, period = validation.selection.visits[first["k"].iloc[0]], names(bds.cells(column, observed.index))
    problem = f'Visit "{visit}" is in several periods: {column} is {quoted(period.loc[first.index])}. {NOT_COMBINED}'
    lines = [where_line(validation.selection.where, {column: [each]}) for each in period[period != ""].unique()[:4]]
    validation.error(bds, place(first), problem, f"Choose the one that the plan names: {' or '.join(lines)}.")
    raise InputError(validation.findings)


def read_periods(validation: Validation, candidates: Candidates) -> tuple[Periods, pd.Index]:
    """Return the listed visits' periods, and the rows that the data record as being of other periods.

    A visit's period is that of most of its rows, since a few subjects may move on to the next period early.
    """
    records, column = candidates.records, _period_column(validation)
    has_later_columns = any(period_in_name(name) > 1 for table in validation.tables for name in table.frame.columns)
    if not (column or has_later_columns):
        return Periods(), records.index[:0]

    on_each_row, told_by = pd.Series(0, records.index), column  # 0 is for a period that is not known
    if column:
        on_each_row = each_distinct(names(validation.bds.cells(column, records.index)), _number, int)
    is_recorded = bool(on_each_row.loc[candidates.observed.index].any())
    if not is_recorded:
        on_each_row, told_by = _by_dates(validation, records)
    observed = records.assign(period=on_each_row).loc[candidates.observed.index]
    observed = observed[observed["period"] > 0]
    commonest = observed.groupby("k")["period"].agg(lambda periods: periods.mode().iloc[0])
    of_visits = tuple(int(commonest.get(k, 0)) for k in range(len(validation.selection.visits)))
    periods = Periods(of_visits, told_by, is_recorded, has_later_columns or bool((on_each_row > 1).any()))

    if len(astray := observed[~observed["period"].isin(periods.analysed)]):
        problem = (
            f"By {told_by} this value is of period {astray['period'].iloc[0]}, unlike most at its visit. "
            f"It is analysed with them. Such values: {len(astray)}."
        )
        validation.note(validation.bds, place(astray[:1]), problem)
    is_of_another = ~on_each_row.isin([0, *periods.analysed]) & ~records.index.isin(observed.index)
    return periods, records.index[is_of_another] if is_recorded else records.index[:0]


def _number(label: str) -> int:
    """Return 2 for "2" or "Period 02", and 0 for a label with no single number."""
    numbers = re.findall(r"[0-9]+", label)
    return int(numbers[0]) if len(numbers) == 1 and len(numbers[0]) < 4 else 0


def _by_dates(validation: Validation, records: pd.DataFrame) -> tuple[pd.Series, str]:
    """Return each row's period, which is the last whose first dose was before it, and the columns that tell this.

    The period is 0 where nothing tells. A flaw in a date stops nothing here.
    """
    bds, date = validation.bds, validation.columns.date
    starts = {period: for_period("TRTSDT", period) for period in EVERY_PERIOD[1:]}
    starts = {period: column for period, column in starts.items() if validation.home_of(column)}
    if not (starts and bds.has(date)) or validation.wide:
        return pd.Series(0, records.index), ""

    day, ids = bds.days(bds.cells(date, records.index)), pd.Index(records["subject"].unique(), dtype=object)
    on_each_row = np.isfinite(day).astype(int)
    for period, column in starts.items():
        table = validation.home_or_bds(column)
        dated = validation.records(table, rows_of(validation, table, records.index, ids), column, table.days)
        start = records["subject"].map(first_of_each(dated[np.isfinite(dated["value"])], ids)).astype(float)
        on_each_row = on_each_row.mask(np.isfinite(day) & (day > start), period)
    return on_each_row, f"{date} and {', '.join(starts.values())}"


# --- Checking the columns of the arm and of the events.

MISDOSED = 0.1  # the share of subjects whose actual treatment may differ from the planned one by mistake
MANY = 1 / 3  # of the subjects; more than lowered doses would move to another arm


@dataclass(frozen=True)
class _Treatments:
    column: str
    by_subject: pd.Series  # as match keys, and empty where it does not say

    def changes_to(self, other: "_Treatments") -> pd.DataFrame:
        """Return `before` and `after` for each subject to whom the other column gives another treatment."""
        both = pd.DataFrame({"before": self.by_subject, "after": other.by_subject})
        changed = both[(both != "").all(axis=1) & (both["before"] != both["after"])]
        is_by_mistake = general_name(other.column) == "TRTA" and len(changed) <= MISDOSED * len(both)
        return changed[:0] if is_by_mistake else changed


def arm_of_period(validation: Validation, subjects: Subjects, records: pd.DataFrame, column: str) -> str:
    """Return the column from which to read the arm, and report any doubt that it is the analysed period's.

    `column` is the one that the study file names, or else the default. `records` are those of the observed values.
    """
    table, periods, is_stated = validation.home_of(column), validation.periods, bool(validation.columns.arm)
    if not table:
        return column
    remedy = "Set columns.arm to the column of the period that is analysed."
    if not periods.trial_has_several:
        if validation.bds.has("TRTA") and not is_stated:  # it may be the only sign that the rows are of a later period
            arm = _treatments(validation, subjects, column)
            moved = arm.changes_to(_treatments(validation, subjects, "TRTA"))["after"].isin(arm.by_subject).sum()
            if moved > MANY * len(subjects.ids):
                problem = (
                    f"TRTA gives {moved} subjects the treatment of another arm than {column}, as in a later period."
                )
                validation.warn(validation.bds, "column TRTA", problem, remedy, "period not known")
        return column

    arm = _treatments(validation, subjects, column)
    if not periods.analysed:
        periods = _periods_by_treatment(validation, subjects, records, column)
    if not periods.analysed:
        others = _column_by_period(validation, column).values()
        differing = [name for name in others if len(arm.changes_to(_treatments(validation, subjects, name)))]
        if differing and not is_stated:
            problem = (
                f"The arm is read from {column}, but some subjects have another treatment in {', '.join(differing)}, "
                "and nothing tells which period the rows are of."
            )
            validation.warn(table, f"column {column}", problem, remedy, "period not known")
        return column

    given = {period: _given_in(validation, subjects, records, column, periods, period) for period in periods.analysed}
    if not periods.only:
        _report_several_periods(validation, arm, [each for each in given.values() if each], periods)
        return column
    return _arm_of_one_period(validation, arm, given[periods.only], periods)


def _treatments(validation: Validation, subjects: Subjects, column: str) -> _Treatments:
    records = subject_records(validation, subjects, validation.home_or_bds(column), column, names)
    return _Treatments(column, _sole_keys(records, subjects))


def _sole_keys(records: pd.DataFrame, subjects: Subjects) -> pd.Series:
    """Return each subject's one value as a match key. It is empty for a subject with none, or with several."""
    return each_distinct(sole_values(not_empty(records), subjects.ids), match_key)


def _treatment_on_rows(validation: Validation) -> str:
    return next(filter(validation.bds.has, ("TRTP", "TRTA")), "")


def _column_by_period(validation: Validation, column: str) -> dict[int, str]:
    """Return the columns such as TRT02P that the data have, or such as TRT02A if `column` is an actual treatment."""
    kind = "TRTA" if general_name(column) in ("TRTA", "ACTARM") else "TRTP"
    named = {period: for_period(kind, period) for period in EVERY_PERIOD}
    return {period: name for period, name in named.items() if validation.home_of(name)}


def _given_in(
    validation: Validation, subjects: Subjects, records: pd.DataFrame, column: str, periods: Periods, period: int
) -> _Treatments | None:
    """Return a period's treatments, from its own column, else its rows, else its actual treatment, else None."""
    if own := _column_by_period(validation, column).get(period):
        return _treatments(validation, subjects, own)
    if on_rows := _treatment_on_rows(validation):
        rows = records.index[np.array(periods.of_visits)[records["k"]] == period]
        return _Treatments(on_rows, _sole_keys(validation.records(validation.bds, rows, on_rows, names), subjects))
    actual = for_period("TRTA", period)
    return _treatments(validation, subjects, actual) if actual and validation.home_of(actual) else None


def _periods_by_treatment(validation: Validation, subjects: Subjects, records: pd.DataFrame, column: str) -> Periods:
    """Return for each visit the period whose treatments agree best with those on its rows, if most of them agree."""
    on_rows, by_period = _treatment_on_rows(validation), _column_by_period(validation, column)
    if not (on_rows and by_period):
        return Periods()
    treatment = each_distinct(names(validation.bds.cells(on_rows, records.index)), match_key)
    agrees = pd.DataFrame(index=records.index)
    for period, name in by_period.items():
        of_period = records["subject"].map(_treatments(validation, subjects, name).by_subject)
        agrees[period] = (treatment != "") & (of_period == treatment)
    share = agrees.groupby(records["k"]).mean()  # (visits, periods)
    best = share.idxmax(axis=1)[share.max(axis=1) > 0.5]
    return Periods(tuple(int(best.get(k, 0)) for k in range(len(validation.selection.visits))), told_by=on_rows)


def _report_several_periods(
    validation: Validation, arm: _Treatments, given: list[_Treatments], periods: Periods
) -> None:
    """Report a change of treatment among the visits. An extension may keep its first arms, but not a crossover."""
    table, at = validation.home_or_bds(arm.column), f"column {arm.column}"
    for later in given:
        changed = arm.changes_to(later)
        if changed.empty:
            continue
        moves = set(zip(changed["before"], changed["after"], strict=True))
        is_crossover = any((after, before) in moves for before, after in moves)
        problem = (
            f"By {periods.told_by}, the visits are of periods {', '.join(map(str, periods.analysed))}. "
            f"{later.column} gives {len(changed)} subjects another treatment than {arm.column}, "
            "which is taken as their arm at every visit."
        )
        remedy = "List the visits of one period."
        if is_crossover:
            problem += f" {NOT_COMBINED}"
        if not validation.columns.arm:
            remedy += f' If the plan compares the arms as first randomised, set columns.arm = "{arm.column}".'

        if is_crossover and not validation.columns.arm:
            validation.error(table, at, problem, remedy)
        elif is_crossover or not validation.columns.arm:
            validation.warn(table, at, problem, remedy, "treatment changes between visits")
        else:
            validation.note(table, at, problem)
        return


def _arm_of_one_period(validation: Validation, arm: _Treatments, own: _Treatments | None, periods: Periods) -> str:
    """Return the arm's column when all visits are of one period, whose `own` treatments may differ from `arm`."""
    table, at, period = validation.home_or_bds(arm.column), f"column {arm.column}", periods.only
    is_stated = bool(validation.columns.arm)
    rows_are = f"By {periods.told_by}, the rows analysed are of period {period}."
    if period == 1 and period_in_name(arm.column) <= 1:
        return arm.column
    if own is None:
        if period_in_name(arm.column) not in (0, period) and not is_stated:
            problem = f"{rows_are} The data have no treatment for that period, so the arm is read from {arm.column}."
            remedy = f'If it is the same in both periods, set columns.arm = "{arm.column}". If not, add it to the data.'
            validation.warn(table, at, problem, remedy, "arm of another period")
        return arm.column
    changed = arm.changes_to(own)
    if changed.empty:
        return arm.column

    differs = f"{rows_are} In it, {own.column} gives {len(changed)} subjects another treatment than {arm.column}."
    arms = set(own.by_subject) - {""}
    has_the_comparison = len(arms) > 1 and match_key(validation.selection.reference) in arms
    if not has_the_comparison:  # as in an extension in which everyone takes the drug
        problem = f"{differs} They are analysed by {arm.column}."
        if is_stated:
            validation.note(table, at, problem)
        else:
            remedy = f'If the plan compares the arms as first randomised, set columns.arm = "{arm.column}".'
            validation.warn(table, at, problem, remedy, "arm of another period")
    elif is_stated:
        remedy = f'Unless the plan compares the arms of {arm.column}, set columns.arm = "{own.column}".'
        validation.warn(table, at, f"{differs} They are analysed by {arm.column}.", remedy, "arm of another period")
    elif periods.is_recorded and general_name(own.column) == "TRTP":
        problem = f"{rows_are} So the arm is {own.column}, and not {arm.column}."
        validation.note(validation.home_or_bds(own.column), f"column {own.column}", problem)
        return own.column
    else:
        remedy = f'Set columns.arm = "{own.column}", or "{arm.column}" if the plan compares those arms.'
        validation.error(table, at, differs, remedy)
    return arm.column


def warn_of_events_of_another_period(validation: Validation, subjects: Subjects) -> None:
    """Warn of each date or reason of an event that differs from the analysed period's own.

    TRTEDT is the last dose of the whole trial, so it hides who stopped in period 1 and then entered an extension.
    """
    periods = validation.periods

    def by_subject(table: Table, column: str, key: str) -> pd.Series:
        records = subject_records(validation, subjects, table, column, table.days if key == "date" else names)
        return _sole_keys(records, subjects)

    for kind, key in product(validation.selection.event_kinds, ("date", "reason")):
        column = getattr(kind, key)
        own = for_period(column, periods.only) if column else ""
        if not own or own == column.upper():
            continue
        table, own_table = validation.home_of(column), validation.home_of(own)
        if not (table and own_table):
            continue
        differing = subjects.ids[by_subject(table, column, key) != by_subject(own_table, own, key)]
        if len(differing):
            whose = f"period {period_in_name(column)}" if period_in_name(column) else "the whole trial"
            rows_are = f"By {periods.told_by}, the rows analysed are" if periods.analysed else "The rows may be"
            problem = (
                f"{rows_are} of period {periods.only}, but {column} is of {whose}. It differs from {own} for "
                f"{len(differing)} subjects, such as {quoted(differing[:3])}."
            )
            remedy = f'For the events of period {periods.only}, set events.{key} = "{own}".'
            validation.warn(table, f"column {column}", problem, remedy, "events of another period")
