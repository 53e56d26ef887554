"""The period that a draft is of, in a trial that has several."""

from contextlib import suppress
from dataclasses import replace

from rtbmi.draft.layout import DataLayout
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.periods import read_periods
from rtbmi.sources.adam.records.candidates import read_candidates
from rtbmi.sources.adam.subjects.population import read_population
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.table import Tables


def in_first_period(tables: Tables, layout: DataLayout, where: dict[str, tuple[str, ...]]) -> DataLayout:
    """Returns the layout with its period. If its visits span several periods, only the first period's are kept."""
    if (
        layout.wide
        or not layout.visits
        or not all(table.has(layout.columns["subject"]) for table in filter(None, (tables.bds, tables.adsl)))
    ):
        return layout
    columns = Columns(**{role: name for role, name in layout.columns.items() if name})
    selection = Selection.model_construct(visits=tuple(layout.visits), reference="", where=where)
    validation, rows = Validation(tables.bds, tables.adsl, columns, selection), tables.bds.frame.index
    with suppress(InputError):  # the check of the draft will find it again
        periods, _ = read_periods(validation, read_candidates(validation, rows, read_population(validation, rows)))
        first = min(periods.analysed, default=1)
        later = [visit for visit, period in zip(layout.visits, periods.of_visits, strict=False) if period > first]
        visits = [visit for visit in layout.visits if visit not in later]
        return replace(layout, visits=visits, period=first, later_visits=later)
    return layout
