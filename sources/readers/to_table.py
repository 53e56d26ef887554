"""A reader's contents to a table. What all formats have in common is dealt with here, once."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas.adam_keys import LIKELY_KEYS
from rtbmi.schemas.disposition import DEATH_COLUMNS, LAST_DOSE_COLUMNS
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells.column_types import plain_column, readable
from rtbmi.sources.cells.decimal_marks import settle_marks
from rtbmi.sources.cells.repairs import repair
from rtbmi.sources.cells.text import is_missing
from rtbmi.sources.raw_table import Contents, Flaw, Request
from rtbmi.sources.readers.header import filled
from rtbmi.sources.table import Table

CHUNK_CELLS = 1_000_000
ALL_COLUMNS_UP_TO = 3_000_000  # cells; in a larger table only the study's own columns and ALSO_KEPT are kept
ALSO_KEPT = (*LIKELY_KEYS, *DEATH_COLUMNS, *LAST_DOSE_COLUMNS)

Keep = Callable[[object, int], bool]  # is told a parameter and its number of rows, and says whether to keep them


def _chooser(request: Request, counts: Counter[str]) -> Keep:
    wanted = {match_key(parameter) for parameter in request.parameters if parameter}
    first = list[str]()

    @cache
    def judge(cell: object) -> tuple[str, bool]:
        code = "" if cell is None or isinstance(cell, Flaw) else readable(cell)
        code = "" if is_missing(code) else code
        if code and None in request.parameters and not first:
            first.append(match_key(code))
        # Rows with no parameter are kept, so that validation can point at them.
        return code, not code or match_key(code) in wanted or match_key(code) in first

    def keep(cell: object, rows: int) -> bool:
        code, kept = judge(str(cell) if isinstance(cell, list | dict) else cell)
        counts[code] += rows
        return kept

    return keep


def _from_rows(contents: Contents, at: int | None, used: list[int], keep: Keep) -> Iterator[pd.DataFrame]:
    """Rows are chosen before they become a frame, which is where the time would go."""
    rows, numbers, telling = [], [], used[0] if at is None else at
    for number, row in enumerate(contents.rows, contents.first_row):
        if (
            row
            and ((row[telling] and row[telling] != " ") or filled([row[position] for position in used]))
            and keep(None if at is None else row[at], 1)
        ):
            rows.append(row)
            numbers.append(number)
        if len(rows) * len(contents.columns) >= CHUNK_CELLS:
            yield pd.DataFrame(rows, numbers, dtype=object)
            rows, numbers = [], []
    if rows:
        yield pd.DataFrame(rows, numbers, dtype=object)


def _from_chunks(contents: Contents, at: int | None, used: list[int], keep: Keep) -> Iterator[pd.DataFrame]:
    first = contents.first_row
    for chunk in contents.chunks:
        rows = chunk.set_axis(range(chunk.shape[1]), axis=1).set_axis(pd.RangeIndex(first, first + len(chunk)))
        first += len(rows)
        rows = _without_empty_rows(rows, used)
        parameter = pd.Series("", rows.index) if at is None else rows[at]
        try:
            codes, values = pd.factorize(parameter, use_na_sentinel=False)
        except TypeError:  # lists, which cannot be compared
            codes, values = pd.factorize(parameter.map(str))
        cells = (None if pd.isna(value) else value for value in values.tolist())
        kept = np.array([keep(cell, int(count)) for cell, count in zip(cells, np.bincount(codes), strict=True)], bool)
        yield rows if kept.all() else rows[kept[codes]]


def _without_empty_rows(rows: pd.DataFrame, used: list[int]) -> pd.DataFrame:
    empty = rows.index
    for column in used:
        cells = rows[column] if len(empty) == len(rows) else rows.loc[empty, column]
        blank = cells.isna() if cells.dtype.kind in "fiubM" else cells.isna() | cells.isin(["", " "])
        empty = empty[blank.to_numpy()]
        if empty.empty:
            return rows
    return rows.drop(empty)


def _kept_rows(request: Request, contents: Contents, header: list[str], counts: Counter[str]) -> pd.DataFrame:
    """The rows of the chosen parameters. Every row that is not empty is added to `counts`."""
    named = {position: column for position, column in enumerate(header) if column and header.index(column) == position}
    at = next((position for position, column in named.items() if column == request.parameter_column.upper()), None)
    # A row is empty if it has nothing in the columns that are read, whatever it has in the others.
    used = [position for position, column in named.items() if request.reads(column)] or list(named)
    keep, kept, size = _chooser(request, counts), list[pd.DataFrame](), 0
    for source in (_from_rows, _from_chunks) if named else ():
        for rows in source(contents, at, used, keep):
            size += len(rows)
            if size > limits.ROWS_KEPT:
                problem = f"More than {limits.ROWS_KEPT:,} of its rows would be analysed, which is the limit."
                remedy = "Export only the parameters and visits that you need, with their baseline rows."
                raise request.refuse(problem, remedy)
            if size * len(named) > ALL_COLUMNS_UP_TO:
                named = {p: c for p, c in named.items() if p in used or c.startswith(ALSO_KEPT)}
            columns = {name: plain_column(request, contents, name, rows[position]) for position, name in named.items()}
            kept.append(pd.DataFrame(columns, copy=False))
    parts = [rows[list(named.values())] for rows in kept if len(rows)]
    return pd.concat(parts) if parts else pd.DataFrame(columns=list(named.values()))


def gather(request: Request, contents: Contents) -> Table:
    header = ["" if column is None else readable(column).upper() for column in contents.columns]
    if len(header) > limits.COLUMNS:
        problem = f"It has {len(header):,} columns; the limit is {limits.COLUMNS:,}."
        raise request.refuse(problem, "Export only the columns that the study reads, and DTYPE if it has one.")
    counts = Counter[str]()
    frame = _kept_rows(request, contents, header, counts)
    if not counts.total():
        raise request.refuse("There are no rows of data.", "Check that the export finished.")
    repair(request, contents, frame)
    marks = settle_marks(request, contents, frame)
    if hidden := sorted(row for row in contents.hidden_rows if row in frame.index):
        problem = f"It is hidden, but is read like any other row. Hidden rows: {len(hidden)}."
        remedy = "Delete those that are not to be analysed, and unhide the others."
        contents.warnings.append((f"row {hidden[0]}", problem, remedy))
    has_parameters = bool(request.parameter_column) and request.parameter_column.upper() in header
    return Table(
        request.name,
        frame,
        counts.total(),
        dict(sorted(counts.items())) if has_parameters else {},
        {readable(key).upper(): readable(label) for key, label in contents.labels.items() if label},
        tuple(sorted(column for column, count in Counter(header).items() if column and count > 1)),
        marks,
        request.form.date_order,
        tuple(dict.fromkeys(contents.notes)),
        tuple(dict.fromkeys(contents.warnings)),
        tuple(filter(request.reads, contents.declared.sas_days)),
    )


def frame_table(request: Request, frame: pd.DataFrame) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise request.refuse(f"A {type(frame).__name__} was given.", "Pass a pandas DataFrame.")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return gather(request, Contents(list(frame.columns), chunks=[frame]))
