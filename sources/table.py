"""A dataset as it was read: the rows that the study needs, and a count of the others."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.cells import each_distinct, names, stored_alike


@dataclass(frozen=True)
class Contents:
    """What a reader gives: rows in chunks, so that a large file is never in memory whole."""

    columns: list[str]
    chunks: Iterable[pd.DataFrame]  # their columns are taken by position
    labels: Mapping[str, str | None] = field(default_factory=dict)
    first_row: int = 1  # what the user's own tools call the first row of data


@dataclass(frozen=True)
class Wanted:
    """Keep only the rows of these parameters; with None among them, of the first parameter met too."""

    column: str
    parameters: frozenset[str | None]


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame  # indexed by row number; column names are in upper case
    rows_read: int
    parameters: dict[str, int]  # rows of each, kept or not; empty without a parameter column
    labels: dict[str, str]
    repeated: tuple[str, ...] = ()  # names that more than one column has

    def has(self, column: str) -> bool:
        return column.upper() in self.frame.columns


def unreadable(file: str, problem: str, remedy: str = "Export it again.", place: str = "") -> InputError:
    return InputError([Finding(file, place, problem, remedy)])


def gather(name: str, contents: Contents, wanted: Wanted | None = None) -> Table:
    header = [str(column).strip().upper() for column in contents.columns]
    named = [position for position, column in enumerate(header) if column and column not in header[:position]]
    columns = [header[position] for position in named]
    column = wanted.column.upper() if wanted and wanted.column.upper() in columns else None
    keep = {match_key(parameter) for parameter in wanted.parameters if parameter} if wanted else set()
    kept, counts, row, read = [], Counter[str](), contents.first_row, 0
    for chunk in contents.chunks:
        rows = chunk if len(named) == len(header) else chunk.iloc[:, named]
        rows = rows.set_axis(columns, axis=1).set_axis(pd.RangeIndex(row, row + len(rows)))
        row += len(rows)
        rows = _without_empty_rows(rows)
        read += len(rows)
        if wanted and column:
            codes = names(rows[column])
            counts.update(codes.tolist())
            if None in wanted.parameters and counts:
                keep.add(match_key(next(iter(counts))))
            # Rows with no parameter are kept, so that validation can point at them.
            rows = rows[each_distinct(codes, lambda code: not code or match_key(code) in keep, bool)]
        kept.append(rows)
    if not read:
        raise unreadable(name, "There are no rows of data.", "Check that the export finished.")
    frame = pd.concat([rows for rows in kept if len(rows)] or kept[:1])
    labels = {str(key).strip().upper(): str(label).strip() for key, label in contents.labels.items() if label}
    repeated = tuple(sorted(c for c, count in Counter(header).items() if c and count > 1))
    return Table(name, frame, read, dict(sorted(counts.items())), labels, repeated)


def _without_empty_rows(rows: pd.DataFrame) -> pd.DataFrame:
    empty = rows.index
    for column in rows.columns:
        cells = rows[column] if len(empty) == len(rows) else rows.loc[empty, column]
        blank = cells.isna() if cells.dtype.kind in "fiubM" else cells.isna() | cells.isin(["", " "])
        empty = empty[blank.to_numpy()]
        if empty.empty:
            return rows
    return rows.drop(empty)


def frame_table(name: str, frame: pd.DataFrame, wanted: Wanted | None = None) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise unreadable(name, f"A {type(frame).__name__} was given.", "Pass a pandas DataFrame.")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return gather(name, Contents(list(frame.columns), [frame]), wanted)


def content_hash(frame: pd.DataFrame) -> str:
    """The same whatever the order of rows and columns, and whether numbers were stored as numbers or as text."""
    columns = sorted(frame.columns)
    rows = sorted(zip(*(each_distinct(frame[column], stored_alike).tolist() for column in columns), strict=True))
    digest = hashlib.sha256(json.dumps(columns).encode())
    for start in range(0, len(rows), 10_000):
        digest.update(json.dumps(rows[start : start + 10_000]).encode())
    return digest.hexdigest()
