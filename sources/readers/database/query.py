"""The one statement that reads a source."""

import re

import sqlalchemy as sa

from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Database
from rtbmi.sources.read_request import ReadRequest

# Quotations and comments, in which a semicolon does not end a statement.
_POSTGRESQL = r"""\b[eE]'(?:[^'\\]|\\.|'')*' | '[^']*' | "[^"]*" | \$(\w*)\$.*?\$\1\$ | --[^\n]* | /\*.*?\*/"""
_MYSQL = r"""'(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*" | `[^`]*` | (?:--(?=\s)|\#)[^\n]* | /\*.*?\*/"""
NOT_CODE = {"postgresql": _POSTGRESQL, "duckdb": _POSTGRESQL, "mysql": _MYSQL, "mariadb": _MYSQL}

# SQLAlchemy's own lists mix up DuckDB's schemas and databases, and lack a PostgreSQL table that was just replaced.
TABLES = {
    "duckdb": """
        SELECT table_name FROM information_schema.tables
        WHERE table_catalog = current_database() AND table_schema = coalesce(:schema, current_schema())
    """,
    "postgresql": """
        SELECT DISTINCT relname FROM pg_catalog.pg_class JOIN pg_catalog.pg_namespace AS s ON s.oid = relnamespace
        WHERE relkind IN ('r', 'p', 'f', 'v', 'm')  -- plain, partitioned, foreign, view, materialised view
        AND coalesce(nspname = :schema, nspname = ANY (current_schemas(false)))
    """,
}


def statement_for(connection: sa.Connection, source: Database, request: ReadRequest) -> str:
    if source.table:
        parts = _find_table(connection, source.table, request)
        return "SELECT * FROM " + ".".join(identifier(connection, part) for part in parts)
    query = source.query or ""
    if connection.engine.name not in NOT_CODE:
        return query
    not_code = re.compile(NOT_CODE[connection.engine.name], re.DOTALL | re.VERBOSE)
    code = not_code.sub(lambda found: " " * len(found.group()), query)  # blanked out, so that positions hold
    first, _, rest = code.partition(";")
    # Some drivers would run every statement, and a COMMIT among them would end the read-only snapshot.
    if rest.replace(";", "").strip():
        raise request.refuse("The query holds more than one statement.", "Give a single SELECT.")
    return query[: len(first)]


def identifier(connection: sa.Connection, name: str) -> str:
    """Quoted. SQLAlchemy's own quoting doubles a "%", which suits only a statement with parameters."""
    marks = connection.dialect.identifier_preparer
    return marks.initial_quote + name.replace(marks.final_quote, marks.final_quote * 2) + marks.final_quote


def _find_table(connection: sa.Connection, name: str, request: ReadRequest) -> list[str]:
    """The parts of its full name, from among the tables and views that exist, so that `name` is never read as SQL."""
    prefix, _, rest = name.partition(".")
    schemas = _matches(prefix, _schemas(connection)) if rest else []
    schema, wanted = (schemas[0], rest) if len(schemas) == 1 else (None, name)
    there = _tables(connection, schema)
    found = _matches(wanted, there)
    if len(found) != 1:
        remedy = f"It has {quoted(sorted(there)) or 'none'}. Name one in another schema as schema.table."
        raise request.refuse("The database has no such table or view that this account can see.", remedy)
    parts = [schema, found[0]] if schema else [found[0]]
    if connection.engine.name == "duckdb" and schema:  # or schema adam is ambiguous in the file adam.duckdb
        return [connection.exec_driver_sql("SELECT current_database()").scalar_one(), *parts]
    if connection.dialect.requires_name_normalize:  # SQLAlchemy lists Oracle's ADSL as adsl
        return [connection.dialect.denormalize_name(part) for part in parts]
    return parts


def _matches(wanted: str, names: list[str]) -> list[str]:
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if name.casefold() == wanted.casefold()]


def _schemas(connection: sa.Connection) -> list[str]:
    if connection.engine.name == "duckdb":
        question = "SELECT schema_name FROM information_schema.schemata WHERE catalog_name = current_database()"
        return list(connection.exec_driver_sql(question).scalars())
    return sa.inspect(connection).get_schema_names()


def _tables(connection: sa.Connection, schema: str | None) -> list[str]:
    """Of every kind that can be read. With no schema, those that need none to be named."""
    kind = connection.engine.name
    if kind in TABLES:
        return list(connection.scalars(sa.text(TABLES[kind]), {"schema": schema}))
    if kind in ("mysql", "mariadb") and not (schema or connection.dialect.default_schema_name):
        return []  # the URL names no database
    inspector = sa.inspect(connection)
    names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
    if kind == "oracle":
        names += inspector.get_materialized_view_names(schema)
    return names
