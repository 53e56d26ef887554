"""A reader's contents to a table. What all formats have in common is dealt with here, once."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd

from rtbmi.schemas import limits
from rtbmi.schemas.spelling import cell_text, match_key
from rtbmi.sources.cells import is_missing
from rtbmi.sources.contents import Contents, Request, filled
from rtbmi.sources.numerals import decimal_marks
from rtbmi.sources.table import Table

CHUNK_CELLS = 1_000_000
ALL_COLUMNS_UP_TO = 3_000_000  # cells; in a larger table only the study's own columns and the likely keys are kept
LIKELY_KEYS = ("ADT", "ANL", "ATPT", "BASETYPE")  # which tell apart two rows for one visit

Keep = Callable[[object, int], bool]  # is told a parameter and its number of rows, and says whether to keep them


def _chooser(request: Request, counts: Counter[str]) -> Keep:
    wanted = {match_key(parameter) for parameter in request.parameters if parameter}
    first = list[str]()

    @cache
    def judge(cell: object) -> tuple[str, bool]:
        code = "" if cell is None or is_missing(cell_text(cell)) else cell_text(cell)
        if code and None in request.parameters and not first:
            first.append(match_key(code))
        # Rows with no parameter are kept, so that validation can point at them.
        return code, not code or match_key(code) in wanted or match_key(code) in first

    def keep(cell: object, rows: int) -> bool:
        code, kept = judge(str(cell) if isinstance(cell, list | dict) else cell)
        counts[code] += rows
        return kept

    return keep


def _from_rows(contents: Contents, at: int | None, keep: Keep) -> Iterator[pd.DataFrame]:
    """Rows are chosen before they become a frame, which is where the time would go."""
    rows, numbers = [], []
    for number, row in enumerate(contents.rows, contents.first_row):
        if (
            row
            and ((at is not None and row[at] and row[at] != " ") or filled(row))
            and keep(None if at is None else row[at], 1)
        ):
            rows.append(row)
            numbers.append(number)
        if len(rows) * len(contents.columns) >= CHUNK_CELLS:
            yield pd.DataFrame(rows, numbers, dtype=object)
            rows, numbers = [], []
    if rows:
        yield pd.DataFrame(rows, numbers, dtype=object)


def _from_chunks(contents: Contents, at: int | None, keep: Keep) -> Iterator[pd.DataFrame]:
    first = contents.first_row
    for chunk in contents.chunks:
        rows = chunk.set_axis(range(chunk.shape[1]), axis=1).set_axis(pd.RangeIndex(first, first + len(chunk)))
        first += len(rows)
        rows = _without_empty_rows(rows)
        codes, values = pd.factorize(pd.Series("", rows.index) if at is None else rows[at], use_na_sentinel=False)
        cells = (None if pd.isna(value) else value for value in values.tolist())
        kept = np.array([keep(cell, int(count)) for cell, count in zip(cells, np.bincount(codes), strict=True)], bool)
        yield rows if kept.all() else rows[kept[codes]]


def _without_empty_rows(rows: pd.DataFrame) -> pd.DataFrame:
    empty = rows.index
    for column in rows.columns:
        cells = rows[column] if len(empty) == len(rows) else rows.loc[empty, column]
        blank = cells.isna() if cells.dtype.kind in "fiubM" else cells.isna() | cells.isin(["", " "])
        empty = empty[blank.to_numpy()]
        if empty.empty:
            return rows
    return rows.drop(empty)


def _compact(column: pd.Series) -> pd.Series:
    """Python objects to arrays where they are all of a kind. Whole numbers stay exact, since they may be names."""
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "floating":
        return column.astype(float)
    if kind == "string":
        try:
            return column.astype("str")
        except UnicodeError:  # half of a character, which JSON can spell
            return column.map(lambda text: text.encode(errors="replace").decode(), na_action="ignore").astype("str")
    if kind in ("mixed", "mixed-integer", "unknown-array"):
        cells = [str(cell) if isinstance(cell, list | dict | np.ndarray) else cell for cell in column]
        return pd.Series(cells, column.index, object)
    return column


def gather(request: Request, contents: Contents) -> Table:
    header = ["" if column is None else cell_text(column).upper() for column in contents.columns]
    if len(header) > limits.COLUMNS:
        raise request.refuse(f"It has {len(header):,} columns; the limit is {limits.COLUMNS:,}.", "Export fewer.")
    named = {position: column for position, column in enumerate(header) if column and header.index(column) == position}
    at = next((position for position, column in named.items() if column == request.parameter_column.upper()), None)
    counts, kept, size = Counter[str](), list[pd.DataFrame](), 0
    keep = _chooser(request, counts)
    for source in (_from_rows, _from_chunks):
        for rows in source(contents, at, keep):
            size += len(rows)
            if size > limits.ROWS_KEPT:
                problem = f"More than {limits.ROWS_KEPT:,} of its rows would be analysed, which is the limit."
                raise request.refuse(problem, "Export only the parameter and visits that you need.")
            if request.columns is not None and size * len(named) > ALL_COLUMNS_UP_TO:
                named = {p: c for p, c in named.items() if match_key(c) in request.columns or c.startswith(LIKELY_KEYS)}
            kept.append(
                pd.DataFrame({column: _compact(rows[position]) for position, column in named.items()}, copy=False)
            )
    if not counts.total() or not named:
        raise request.refuse("There are no rows of data.", "Check that the export finished.")
    parts = [rows[list(named.values())] for rows in kept if len(rows)]
    frame = pd.concat(parts) if parts else pd.DataFrame(columns=list(named.values()))
    return Table(
        request.name,
        frame,
        counts.total(),
        dict(sorted(counts.items())) if at is not None else {},
        {cell_text(key).upper(): cell_text(label) for key, label in contents.labels.items() if label},
        tuple(sorted(column for column, count in Counter(header).items() if column and count > 1)),
        dict(decimal_marks(frame, request.form.decimal, contents.usual_decimal)),
        request.form.date_order,
        tuple(dict.fromkeys(contents.notes)),
    )


def frame_table(request: Request, frame: pd.DataFrame) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise request.refuse(f"A {type(frame).__name__} was given.", "Pass a pandas DataFrame.")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return gather(request, Contents(list(frame.columns), chunks=[frame]))
