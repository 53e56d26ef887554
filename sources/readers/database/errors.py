"""A database's errors as messages, none of which holds a password."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, quote_plus

import sqlalchemy as sa

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.read_request import ReadRequest
from rtbmi.sources.readers.database.retry import drivers_error, is_transient

SECRET_OPTION = re.compile("pass|pwd|secret|token|key|odbc|credential", re.IGNORECASE)
INNER_PASSWORD = re.compile(r"(?:password|pwd)\s*=\s*(?:\{(.*?)\}|'(.*?)'|([^;\s]+))", re.IGNORECASE)

# What to install for each kind of database, and how its URL then begins.
DRIVERS = {
    "postgresql": ("'rtbmi[postgres]'", "postgresql"),
    "mariadb": ("'rtbmi[mariadb]'", "mariadb+pymysql"),
    "mysql": ("'rtbmi[mariadb]'", "mysql+pymysql"),
    "duckdb": ("'rtbmi[duckdb]'", "duckdb"),
    "mssql": ("pymssql", "mssql+pymssql"),
    "oracle": ("oracledb", "oracle+oracledb"),
}

# For refusals whose own words do not say what to do.
REMEDIES = {
    "different configuration": "Close this program's own connection to the DuckDB file first.",
    "snapshot isolation is not allowed": "Have ALLOW_SNAPSHOT_ISOLATION set ON in each database that the query reads.",
    "(date|timestamp) too (large|small)": "Give a query that leaves out that column, or has NULL for such dates.",
    "not a (valid duckdb )?database|image is malformed|corrupt|could not read (enough|all) bytes": (
        "Check that the URL names the right file, or restore the file."
    ),
}


@contextmanager
def translated_errors(url: sa.URL, name: str, connecting: bool = False) -> Iterator[None]:
    """Turn a driver's error into a ConnectionError, which is retried, or an InputError, which is not."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # drivers raise TypeError, AttributeError and more, besides their own kinds
        message = _without_secrets(_words(error), url)
        if is_transient(error, url.get_backend_name()):
            raise ConnectionError(f"{name}: the database is not available: {message}") from None
        problem, remedy = _why_no_connection(error, message, url) if connecting else _refusal(message)
        raise ReadRequest(name).refuse(problem, remedy) from None


def _words(error: Exception) -> str:
    cause = drivers_error(error)
    if isinstance(cause, UnicodeError):  # its message quotes the character, which may be the password's
        return "the driver cannot convert a character of the URL or the data"
    if cause.args and isinstance(cause.args[0], dict):  # pg8000 passes on the server's fields
        return str(cause.args[0].get("M"))
    return str(cause) or type(cause).__name__


def _without_secrets(message: str, url: sa.URL) -> str:
    secrets = [url.password or ""]
    for option, values in url.normalized_query.items():
        for value in values:
            secrets += ["".join(groups) for groups in INNER_PASSWORD.findall(value)]  # as in a whole ODBC string
            if SECRET_OPTION.search(option):
                secrets.append(value)
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        for spelling in (secret, repr(secret)[1:-1], quote(secret, safe=""), quote_plus(secret)):
            message = message.replace(spelling, "***")
    return " ".join(message.split()).rstrip(".")


def _refusal(
    message: str, usual_remedy: str = "Check the table or query, and the right to read it."
) -> tuple[str, str]:
    remedies = (remedy for words, remedy in REMEDIES.items() if re.search(words, message, re.IGNORECASE))
    return f"The database refused: {message}.", next(remedies, usual_remedy)


def _why_no_connection(error: Exception, message: str, url: sa.URL) -> tuple[str, str]:
    """The problem and its remedy."""
    if isinstance(error, ImportError | sa.exc.NoSuchModuleError):
        return f"The driver for {url.drivername}:// is not installed: {message}.", _how_to_install(url)
    unknown = [option for option in url.query if re.search(f"""['"]{re.escape(option)}['"]""", message)]
    if unknown:
        problem = f"The driver {url.get_driver_name()} does not accept the URL's option {quoted(unknown)}: {message}."
        return problem, "Write it as that driver's manual does, or remove it."
    remedy = "Check the URL's user, password and database"
    remedy += f", and its options {quoted(url.query)}." if url.query else "."
    if not isinstance(error, sa.exc.DBAPIError):
        return f"The driver cannot use the URL: {message}.", remedy
    return _refusal(message, remedy)


def _how_to_install(url: sa.URL) -> str:
    if url.get_backend_name() not in DRIVERS:
        return "Correct the start of the URL, or install that database's package for SQLAlchemy."
    package, start = DRIVERS[url.get_backend_name()]
    return f"Run pip install {package}, and begin the URL with {start}://."
