"""`propose_where` finds a `where` that leaves one row for each subject and visit, for a remedy or a draft.

Each condition rests on evidence that can be stated. Where there is none the choice is left to a person, because the
wrong rows, such as an untreated eye's, give a result that looks right.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rtbmi.schemas.adam_names import ANALYSIS_FLAG, PERIOD_NUMBERS, SERIES, SIDES, TIMEPOINTS
from rtbmi.schemas.bds import SUMMARY_DTYPES
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.sources.adam.columns import bare_name
from rtbmi.sources.adam.records.already_imputed import check_not_imputed
from rtbmi.sources.adam.records.visit_values import differing_columns, without_summarised
from rtbmi.sources.adam.records.where import Where, where_line
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Table

# To choose by these would choose subjects, or choose by the outcome.
_NOT_A_KEY = re.compile(r"SITE|CENT(ER|RE)|STUDY_?ID|SUBJ|CHG|CHANGE|^AVAL|^BASE$|^CRIT|NRIND")
# The values of such a column come one after another in time, so that the data have an order of their own.
_IN_TIME_ORDER = re.compile(r".*(TPT|TIMEPOINT|TIME|POSTURE).*|REP(EAT|LICATE)?(NO|NUM)?|READING|MEASUREMENT(NO|NUM)?")
_TREATED = re.compile(r"(study|treated|target|index|affected|operated|injected)( [a-z]+)?", re.IGNORECASE)
_SAYS_TREATED = re.compile(r"(STUDY|TREATED|TARGET|INDEX|AFFECTED)(EYE|SIDE|KNEE|JOINT|LESION|LIMB)(FL|FLAG)?")
_SLOTS_SEARCHED = 20  # for the columns in which their rows differ
_MOST_ALTERNATIVES = 6


@dataclass
class Proposal:
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    evidence: dict[str, str] = field(default_factory=dict)  # a sentence for each condition, by its column
    # If those conditions are not enough, a person must choose among these values of this column.
    open_column: str = ""
    alternatives: tuple[str, ...] = ()

    def lines(self, present: Where) -> list[str]:
        """Return the line for a study file that has the `present` conditions, or one line for each alternative."""
        if not self.open_column:
            return [where_line(present, self.where)]
        return [where_line(present, self.choosing(value)) for value in self.alternatives]

    def choosing(self, value: str) -> Where:
        return {**self.where, self.open_column: _asking_for(self.open_column, value)}


def propose_where(validation: Validation, records: pd.DataFrame, may_lose_visits: bool = False) -> Proposal | None:
    """Return conditions that leave one row for each subject and visit of `records`, or None if none would.

    With `may_lose_visits`, a period or a series may be chosen though it is missing where another has a value. If the
    conditions would pick one imputation, this raises InputError.
    """
    bds, proposal, left = validation.bds, Proposal(), records
    not_keys = (validation.columns.value.upper(), validation.columns.baseline.upper())
    keys = [key for key in possible_keys(validation, records) if key not in not_keys and not _NOT_A_KEY.search(key)]

    undecided = []
    for column in keys:
        if _surplus(bds, left) == 0:
            break
        cells = names(bds.cells(column, left.index))
        wanted, evidence = _evident_choice(bds, column, cells, left["slot"])
        after = left[cells.isin(wanted)]
        loses_visits = after["slot"].nunique() < left["slot"].nunique()
        may_lose = may_lose_visits and column in (*PERIOD_NUMBERS, *SERIES)
        if not wanted:
            undecided.append(column)
        elif _surplus(bds, after) < _surplus(bds, left) and (may_lose or not loses_visits):
            proposal.where[column], proposal.evidence[column], left = wanted, evidence, after

    if _surplus(bds, left):
        proposal.open_column, proposal.alternatives = _open_choice(bds, undecided, left)
        if not proposal.open_column:
            return None
    trial_where = proposal.choosing(proposal.alternatives[0]) if proposal.open_column else proposal.where
    meets = {column: names(bds.cells(column, records.index)).isin(wanted) for column, wanted in trial_where.items()}
    meets_where = pd.DataFrame(meets, records.index)
    check_not_imputed(validation.with_empty_log(), meets_where, meets_where.all(axis=1).to_numpy(), records)
    return proposal


def _surplus(bds: Table, records: pd.DataFrame) -> int:
    """Count the rows beyond one for each subject's visit, when each summary row has replaced its measurements."""
    return len(without_summarised(bds, records)) - records["slot"].nunique()


def _evident_choice(bds: Table, column: str, cells: pd.Series, slot: pd.Series) -> tuple[tuple[str, ...], str]:
    """Return the values to ask for in this column, and why. There are none if nothing in the data speaks for any."""
    values = [str(value) for value in cells.unique()]
    filled, yes = [value for value in values if value], [value for value in values if match_key(value) in ("y", "yes")]
    if column == "DTYPE":
        summaries = [value for value in filled if value.upper() in SUMMARY_DTYPES]
        if len(summaries) != 1:
            return (), ""
        return _asking_for(column, summaries[0]), f'"{summaries[0]}" is the only kind of summary row.'
    if ANALYSIS_FLAG.fullmatch(column) or _SAYS_TREATED.fullmatch(bare_name(column)):
        return tuple(yes[:1]), f"{column} flags the rows to analyse."

    treated = [value for value in filled if _TREATED.fullmatch(value)]
    if len(treated) == 1:
        return (treated[0],), f'By its name, "{treated[0]}" is the one that was treated.'
    if column in SIDES or not filled:
        return (), ""

    visits_with = slot.groupby(cells, sort=False).nunique()  # in the order of the rows
    if column in PERIOD_NUMBERS:
        first = min(filled, key=natural_key) if all(re.search(r"[0-9]", value) for value in filled) else filled[0]
        return (first,), f'"{first}" is the first period.'
    if column in TIMEPOINTS or _IN_TIME_ORDER.fullmatch(bare_name(column)):
        order, by = filled, "the rows"
        for numbered in filter(bds.has, (f"{column}N", f"{column}NUM")):  # such as ATPTN
            number = bds.numbers(bds.cells(numbered, cells.index)).groupby(cells).min()
            if np.isfinite(number[filled]).all():
                order, by = sorted(filled, key=lambda value: number[value]), numbered
                break
        first = max(order, key=lambda value: visits_with[value])
        why = "is the first" if first == order[0] else "has a value at most visits, and is the first such"
        return (first,), f'"{first}" {why} in the order of {by}.'
    commonest, *others = visits_with.sort_values(ascending=False).index
    if others and visits_with[others[0]] < visits_with[commonest] / 2:
        return (commonest,), f'"{commonest}" is at over twice as many visits as any other {column}.'
    return (), ""


def _open_choice(bds: Table, columns: list[str], records: pd.DataFrame) -> tuple[str, tuple[str, ...]]:
    """Return the first column that has a few values, each of which would leave no repeats, and those values."""
    for column in columns:
        cells = names(bds.cells(column, records.index))
        values = [str(value) for value in cells.unique() if value]
        if column == "DTYPE":
            values = [value for value in values if value.upper() in SUMMARY_DTYPES]
        if not 1 < len(values) <= _MOST_ALTERNATIVES:
            continue
        chosen = [records[cells.isin(_asking_for(column, value))] for value in values]
        has_most_visits = max(rows["slot"].nunique() for rows in chosen) > records["slot"].nunique() / 2
        if has_most_visits and not any(_surplus(bds, rows) for rows in chosen):
            return column, tuple(values)
    return "", ()


def _asking_for(column: str, value: str) -> tuple[str, ...]:
    """Return the condition that chooses a value. A summary goes with the measurements, since a lone one has none."""
    return ("", value) if column == "DTYPE" else (value,)


def possible_keys(validation: Validation, records: pd.DataFrame) -> list[str]:
    """Return the columns in which the rows of some subject and visit differ, the likeliest key first."""
    slots = records["slot"][records["slot"].duplicated()].unique()
    if len(slots) == 0:
        return []
    evenly_spaced = np.linspace(0, len(slots) - 1, _SLOTS_SEARCHED).astype(int)
    sample = records[records["slot"].isin(slots[evenly_spaced])]
    within_a_slot: set[str] = set()
    for _, rows in sample.groupby("slot"):
        within_a_slot.update(differing_columns(validation.bds, rows.index[:100]))
    return [column for column in differing_keys_first(validation, sample.index) if column in within_a_slot]


def differing_keys_first(validation: Validation, rows: pd.Index) -> dict[str, list[str]]:
    """Return what `differing_columns` does, with the likeliest to choose rows by first, and the value last."""
    differing = differing_columns(validation.bds, rows)
    value_column = validation.columns.value.upper()
    order = [column for column in (*PERIOD_NUMBERS, *SERIES) if column in differing]
    others = [column for column in differing if column not in order]
    order += sorted(others, key=lambda column: (not column.startswith(("ANL", "DTYPE")), column == value_column))
    return {column: differing[column] for column in order}
