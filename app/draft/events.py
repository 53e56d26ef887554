"""What a draft's `events` would say, if the data have a last-dose date and a reason."""

from collections.abc import Sequence
from dataclasses import dataclass

from rtbmi.draft.column_facts import columns_named, home_of, name_rank, sorted_levels
from rtbmi.draft.columns import guess_date
from rtbmi.draft.layout import DataLayout
from rtbmi.schemas.adam_names import LAST_DOSE_PATTERNS, REASON_PATTERNS, for_period, period_in_name
from rtbmi.sources.adam.events.intercurrent import says_completed
from rtbmi.sources.cells.text import names
from rtbmi.sources.table import Tables

RESCUE_DATE = (r"(FIRST)?RESC(UE)?(S|ST|START)?(DT|DATE)",)
DEATH_DATE = (r"DTHDT|DEATH(DT|DATE)|DATEOFDEATH",)


@dataclass(frozen=True)
class ProposedEvents:
    date: str  # the column of the last dose
    visit_date: str  # that of each value's date; empty if there is none
    reason: str  # the column
    no_event: list[str]  # its values that say completed
    reasons: list[str]  # its other values
    rescue_date: str  # these two are columns too, and empty if there is none
    death_date: str

    @property
    def visits_are_dated(self) -> bool:
        return bool(self.visit_date)


def propose_events(tables: Tables, layout: DataLayout) -> ProposedEvents | None:
    subject = layout.columns["subject"]
    date = _of_period(tables, _likeliest_column(tables, LAST_DOSE_PATTERNS), "TRTEDT", layout.period)
    reason = _of_period(tables, _likeliest_column(tables, REASON_PATTERNS), "DCTREAS", layout.period)
    if not (date and reason and subject):
        return None
    visit_date = "" if layout.wide else guess_date(tables.bds, subject)
    values = sorted_levels(tables, reason)
    completed = [value for value in values if says_completed(value)]
    others = [value for value in values if value not in completed]
    rescue, death = (_likeliest_column(tables, patterns) for patterns in (RESCUE_DATE, DEATH_DATE))
    return ProposedEvents(date, visit_date, reason, completed, others[:20], rescue_date=rescue, death_date=death)


def _of_period(tables: Tables, likeliest: str, general: str, period: int) -> str:
    """Returns the period's own column, such as TR01EDT, unless it says the same as the likeliest one."""
    for own in (for_period(general, period), for_period(likeliest, period)):
        if own and (table := home_of(tables, own)):
            is_same = table.has(likeliest) and names(table.cells(own)).equals(names(table.cells(likeliest)))
            return likeliest if is_same else own
    return likeliest if period_in_name(likeliest) in (0, period) else ""


def _likeliest_column(tables: Tables, patterns: Sequence[str]) -> str:
    """Of those that are not empty. Between equals, ADSL's."""
    fitting = []
    for table in filter(None, (tables.adsl, tables.bds)):
        fitting += [column for column in columns_named(table, patterns) if sorted_levels(tables, column)]
    return min(fitting, key=lambda column: name_rank(column, patterns), default="")
