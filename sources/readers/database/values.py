"""A statement's rows, with each value as it is stored, whichever driver brings it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import sqlalchemy as sa

from rtbmi.sources.raw_table import RawTable, Row
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.database.errors import translated_errors
from rtbmi.sources.readers.database.query import identifier
from rtbmi.sources.readers.database.retry import is_transient

CHUNK = 20_000
AS_WRITTEN = {"no_parameters": True}  # a ":" or "%" in the user's query is not a placeholder

# How drivers describe a column of 4-byte floats, and one of instants, whose day depends on a time zone.
MYSQL_SINGLE, DUCKDB_SINGLE = 4, "FLOAT"
INSTANT = {"postgresql": "1184", "duckdb": "TIMESTAMP WITH TIME ZONE"}


@contextmanager
def run_query(connection: sa.Connection, statement: str, request: ReadRequest) -> Iterator[RawTable]:
    url, kind = connection.engine.url, connection.engine.name
    singles, zone = list[int](), None
    with translated_errors(url, request.name):
        if kind in ("mysql", "mariadb"):
            statement, singles = _with_all_digits(connection, statement, request)
        if kind in INSTANT:
            zone = connection.exec_driver_sql("SELECT current_setting('TimeZone')").scalar()
        result = connection.exec_driver_sql(statement, execution_options={**AS_WRITTEN, "stream_results": True})
    if not result.returns_rows:
        raise request.refuse("The query gives no table.", "Give a single SELECT.")
    columns = list(result.keys())
    described = result.cursor.description if result.cursor else ()  # the cursor is gone if there were no rows
    types = {at: str(column[1]) for at, column in enumerate(described) if request.reads(columns[at])}
    if kind in ("mysql", "mariadb") and str(MYSQL_SINGLE) in types.values():
        result.close()
        problem = "The server would round its FLOAT columns to six digits, since it cannot be run as a subquery."
        raise request.refuse(problem, "Give a plain SELECT in which no two columns have the same name.")
    if kind == "duckdb":
        singles = [at for at in types if types[at] == DUCKDB_SINGLE]
    notes = [
        f"Column {columns[at].upper()} holds instants, whose days were taken in the time zone {zone}."
        " For another zone, convert it to a date in a query."
        for at in types
        if types[at] == INSTANT.get(kind)
    ]

    def rows() -> Iterator[Row]:
        with translated_errors(url, request.name):
            for part in result.partitions(CHUNK):
                request.work.advance(len(part))
                if singles:
                    yield from _with_shortest_digits(part, singles)
                else:
                    yield from map(tuple, part)

    try:
        yield RawTable(columns, rows(), notes=notes)
    finally:
        with suppress(Exception):  # on a broken connection, which must not hide what broke it
            result.close()


def _with_all_digits(connection: sa.Connection, statement: str, request: ReadRequest) -> tuple[str, list[int]]:
    """The statement with its FLOAT columns as DOUBLE, and their positions.

    MariaDB and MySQL send only six digits of a FLOAT, so that 1234.567 would arrive as 1234.57.
    """
    inner = f"({statement}\n) AS source"
    try:
        with connection.exec_driver_sql(f"SELECT * FROM {inner} LIMIT 0", execution_options=AS_WRITTEN) as empty:
            columns = [(name, column_type) for name, column_type, *_ in empty.cursor.description]
    except sa.exc.DBAPIError as error:
        if is_transient(error, connection.engine.name):
            raise
        return statement, []  # it cannot be a subquery; if it is wrong, running it will say why
    singles, expressions = [], []
    for at, (name, column_type) in enumerate(columns):
        column = identifier(connection, name)
        if column_type == MYSQL_SINGLE and request.reads(name):
            singles.append(at)
            column = f"{column} + 0e0 AS {column}"
        expressions.append(column)
    if not singles:
        return statement, []
    return f"SELECT {', '.join(expressions)} FROM {inner}", singles


def _with_shortest_digits(rows: Iterable[Row], singles: list[int]) -> Iterator[Row]:
    """A 4-byte 7.1 arrives widened to 7.099999904632568, which is on the other side of a threshold of 7.1."""
    for row in rows:
        cells = list(row)
        for at in singles:
            if cells[at] is not None:
                cells[at] = float(str(np.float32(cells[at])))
        yield cells
