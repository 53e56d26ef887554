"""`build_table` turns a reader's `RawTable` into a `Table`, and does once what all formats have in common."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas import limits
from rtbmi.schemas.adam_names import DEATH_COLUMNS, DISCONTINUATION_COLUMNS, LIKELY_KEYS
from rtbmi.schemas.imputed_data import IDENTIFYING_COLUMNS
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells.column_types import plain_column, readable_text
from rtbmi.sources.cells.numbers import settle_decimal_marks
from rtbmi.sources.cells.repairs import repair_values
from rtbmi.sources.cells.text import is_missing
from rtbmi.sources.raw_table import FlawedCell, RawTable, ReadRequest, Row, RowBlock, numbered
from rtbmi.sources.readers.header import column_names, filled_width, parameter_position
from rtbmi.sources.table import Table

CHUNK_CELLS = 1_000_000
ALL_COLUMNS_UP_TO = 3_000_000  # cells; in a larger table only the study's own columns and ALSO_KEPT are kept
ALSO_KEPT = (*LIKELY_KEYS, *DEATH_COLUMNS, *DISCONTINUATION_COLUMNS, *IDENTIFYING_COLUMNS)

# Such a function is told a parameter and its number of rows, and returns whether to keep them.
Keep = Callable[[object, int], bool]


def _parameter_filter(request: ReadRequest, counts: Counter[str]) -> Keep:
    """Return the function that chooses rows. It adds every row that it is told of to `counts`, kept or not."""
    wanted = {match_key(parameter) for parameter in request.parameters if parameter}
    awaits_first = None in request.parameters  # an analysis that names no parameter takes the first one met

    @cache
    def code_and_verdict(cell: object) -> tuple[str, bool]:
        nonlocal awaits_first
        code = "" if cell is None or isinstance(cell, FlawedCell) else readable_text(cell)
        if is_missing(code):
            return "", True  # rows with no parameter are kept, so that validation can point at them
        if awaits_first:
            wanted.add(match_key(code))
            awaits_first = False
        return code, match_key(code) in wanted

    def keep(cell: object, rows: int) -> bool:
        hashable = str(cell) if isinstance(cell, list | dict) else cell
        code, is_kept = code_and_verdict(hashable)
        if rows:
            counts[code] += rows
        return is_kept

    return keep


def _wanted_rows(block: RowBlock, keep: Keep) -> NDArray[np.intp]:
    """Return the positions of a block's rows that are to be kept, and count the others.

    Those that are kept are counted once they are read, since one may prove to be empty.
    """
    counted = zip(block.parameters, np.bincount(block.codes).tolist(), strict=True)
    verdicts = [keep(parameter, 0) or keep(parameter, count) for parameter, count in counted]
    return np.flatnonzero(np.array(verdicts)[block.codes])


def _numbered_rows(raw: RawTable, keep: Keep) -> Iterator[tuple[int, Row]]:
    for number, row in numbered(raw.rows, raw.first_row):
        if isinstance(row, RowBlock):
            wanted = _wanted_rows(row, keep)
            yield from zip((number + wanted).tolist(), row.read(wanted), strict=True)
        else:
            yield number, row


def _from_rows(raw: RawTable, parameter_at: int | None, used: list[int], keep: Keep) -> Iterator[pd.DataFrame]:
    """Yield the rows that are kept, in frames. They are chosen first, since building a frame is what takes time."""
    rows, numbers = [], []
    width = len(raw.columns)
    telling_at = used[0] if parameter_at is None else parameter_at
    for number, row in _numbered_rows(raw, keep):
        if not row:
            continue
        # One cell shows of nearly every row that it is not empty, which saves looking at the others.
        telling = row[telling_at]
        may_be_empty = not telling or telling == " "
        if may_be_empty and not filled_width([row[position] for position in used]):
            continue
        if keep(None if parameter_at is None else telling, 1):
            rows.append(row)
            numbers.append(number)
        if len(rows) * width >= CHUNK_CELLS:
            yield pd.DataFrame(rows, numbers, dtype=object)
            rows, numbers = [], []
    if rows:
        yield pd.DataFrame(rows, numbers, dtype=object)


def _from_chunks(raw: RawTable, parameter_at: int | None, used: list[int], keep: Keep) -> Iterator[pd.DataFrame]:
    """Yield the rows of each chunk that are kept, with the columns named by position."""
    first = raw.first_row
    for chunk in raw.chunks:
        numbers: pd.Index = pd.RangeIndex(first, first + len(chunk))
        first += len(chunk)
        if isinstance(chunk, RowBlock):
            wanted = _wanted_rows(chunk, keep)
            if not len(wanted):
                continue
            chunk, numbers = chunk.read(wanted), pd.Index(numbers[0] + wanted)
        rows = chunk.set_axis(numbers).set_axis(range(len(chunk.columns)), axis=1)

        empty = rows.index  # the rows that are blank in every column so far
        for column in used:
            cells = rows[column] if len(empty) == len(rows) else rows.loc[empty, column]
            may_hold_text = cells.dtype.kind not in "fiubM"
            blank = cells.isna().to_numpy()
            empty = empty[blank | cells.isin(["", " "]).to_numpy() if may_hold_text else blank]
            if empty.empty:
                break
        rows = rows.drop(empty) if len(empty) else rows

        if parameter_at is None:
            keep(None, len(rows))  # which counts them
            yield rows
            continue
        parameters = rows[parameter_at]
        try:
            codes, distinct = pd.factorize(parameters, use_na_sentinel=False)
        except TypeError:  # lists, which cannot be compared
            codes, distinct = pd.factorize(parameters.map(str))
        counted = zip(distinct.tolist(), np.bincount(codes).tolist(), strict=True)
        verdicts = [keep(None if pd.isna(parameter) else parameter, count) for parameter, count in counted]
        yield rows if all(verdicts) else rows[np.array(verdicts)[codes]]


def _kept_rows(request: ReadRequest, raw: RawTable, header: list[str], counts: Counter[str]) -> pd.DataFrame:
    """Return the rows of the chosen parameters, and add every row that is not empty to `counts`."""
    # Of two columns with one name, the first is taken.
    positions = {name: header.index(name) for name in header if name and request.keeps(name)}
    if not positions:
        return pd.DataFrame()
    parameter_at = parameter_position(request, raw.columns)
    # A row is empty if it has nothing in the columns that are read, whatever it has in the others.
    used = [position for name, position in positions.items() if request.reads(name)]
    used = used or list(positions.values())

    keep = _parameter_filter(request, counts)
    # A reader gives either rows or chunks.
    batches = chain(_from_rows(raw, parameter_at, used, keep), _from_chunks(raw, parameter_at, used, keep))
    frames = []
    row_count = 0
    for rows in batches:
        stop_if_asked()
        row_count += len(rows)
        if row_count > limits.ROWS_KEPT:
            problem = f"More than {limits.ROWS_KEPT:,} of its rows would be analysed, which is the limit."
            remedy = "Export only the parameters and visits that you need, with their baseline rows."
            raise request.refuse(problem, remedy)
        if row_count * len(positions) > ALL_COLUMNS_UP_TO:
            positions = {name: at for name, at in positions.items() if at in used or name.startswith(ALSO_KEPT)}
        columns = {name: plain_column(request, raw, name, rows[at]) for name, at in positions.items()}
        frames.append(pd.DataFrame(columns, copy=False))

    names = list(positions)  # earlier frames may have more
    parts = [frame[names] if len(frame.columns) > len(names) else frame for frame in frames if len(frame)]
    return pd.concat(parts) if parts else pd.DataFrame(columns=names)


def build_table(request: ReadRequest, raw: RawTable) -> Table:
    """Return the table of the rows that the study reads, with their values repaired and decimal marks settled."""
    header = column_names(raw.columns)
    if len(header) > limits.COLUMNS:
        problem = f"It has {len(header):,} columns; the limit is {limits.COLUMNS:,}."
        raise request.refuse(problem, "Export only the columns that the study reads, and DTYPE if it has one.")
    counts = Counter[str]()
    frame = _kept_rows(request, raw, header, counts)
    if header and not any(map(request.keeps, header)):
        raise request.refuse("It has none of the columns that the study reads.", "Check the file, and [columns].")
    if not counts.total():
        raise request.refuse("There are no rows of data.", "Check that the export finished.")
    repair_values(request, raw, frame)
    marks = settle_decimal_marks(request, raw, frame)
    hidden = sorted(row for row in raw.hidden_rows if row in frame.index)
    if hidden:
        problem = f"It is hidden, but is read like any other row. Hidden rows: {len(hidden)}."
        remedy = "Delete those that are not to be analysed, and unhide the others."
        raw.warnings.append((f"row {hidden[0]}", problem, remedy))

    has_parameters = parameter_position(request, raw.columns) is not None
    labels = {readable_text(name).upper(): readable_text(label) for name, label in raw.labels.items() if label}
    labels = {name: label for name, label in labels.items() if request.keeps(name)}
    repeated = [name for name, count in Counter(header).items() if name and count > 1 and request.keeps(name)]
    return Table(
        name=request.name,
        frame=frame,
        rows_read=counts.total(),
        parameters=dict(sorted(counts.items())) if has_parameters else {},
        labels=labels,
        repeated=tuple(sorted(repeated)),
        decimal_marks=marks,
        date_order=request.form.date_order,
        notes=tuple(dict.fromkeys(raw.notes)),  # each once
        warnings=tuple(dict.fromkeys(raw.warnings)),
        sas_days=tuple(filter(request.reads, raw.sas_days)),
        unread=tuple(name for name in header if name and not request.keeps(name)),
    )


def frame_table(request: ReadRequest, frame: pd.DataFrame) -> Table:
    """Return the table of a data frame that was passed from Python. Named levels of its index count as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise request.refuse(f"A {type(frame).__name__} was given.", "Pass a pandas DataFrame.")
    has_column_in_index = any(level is not None and level not in frame.columns for level in frame.index.names)
    if has_column_in_index:
        frame = frame.reset_index(allow_duplicates=True)
    return build_table(request, RawTable(list(frame.columns), chunks=[frame]))
