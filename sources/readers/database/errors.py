"""`translated_errors` tells a database's errors without showing a password, and says which are worth a retry.

Only the errors that are listed here may be gone in a moment. An error's class does not tell: to most drivers a wrong
password is as "operational" as a lost connection, and trying it again can lock the account.
"""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, quote_plus

import sqlalchemy as sa

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.sources.raw_table import ReadRequest

NETWORK = re.compile(
    "connection refused|connection reset|broken pipe|timed out|timeout expired|no route to host|is unreachable"
    "|name resolution|name or service not known|nodename nor servname|getaddrinfo failed"
    "|actively refused|forcibly closed|did not properly respond|unreachable (network|host)|no such host"  # on Windows
)

POSTGRESQL_STATES = {
    *("08000", "08001", "08003", "08006", "25P03", "57P01", "57P02", "57P03", "57P05"),  # no connection, or restarting
    *("40001", "40P01", "55P03", "57014"),  # a conflict, a deadlock, a lock or a time limit
    *("53000", "53200", "53300", "58030"),  # short of memory or connections, or a disk's fault
}
# libpq gives no code for a failure to connect, nor pg8000 for one of the network.
POSTGRESQL_WORDS = re.compile(
    "is the server running|server closed the connection|ssl syscall error|closed unexpectedly|could not translate host"
    "|the database system is|in hot standby mode|too many clients|too many connections|remaining connection slots"
    "|can't create a connection|network error|communication error"
)
MYSQL_CODES = {
    *(1047, 1053, 1158, 1159, 1160, 1161, 1927, 2002, 2003, 2005, 2006, 2013, 2055, 4031),  # no connection
    *(1020, 1205, 1213, 1317, 1412, 1969, 3024),  # a conflict, a lock, a rebuilt table or a time limit
    *(1040, 1203, 1226),  # short of connections
}
SQL_SERVER_STATES = {"08001", "08S01", "40001", "HYT00", "HYT01"}  # ODBC's, for no connection, deadlock and time limit
SQL_SERVER_CODES = {
    *(922, 6005, 20002, 20003, 20004, 20006, 20009, 20017, 20047),  # restarting, or no connection
    *(1205, 1222, 3961),  # a deadlock, a lock or a rebuilt table
    *(10928, 10929, 40197, 40501, 40613, 49918, 49919, 49920),  # Azure is busy, or is moving the database
}
ORACLE_CODES = {
    *("ORA-00028", "ORA-01033", "ORA-01034", "ORA-01089", "ORA-12514", "ORA-12528"),  # restarting
    *("ORA-03113", "ORA-03114", "ORA-03135", "ORA-12170", "ORA-12537", "ORA-12541", "ORA-12543"),  # no connection
    *("DPI-1080", "DPY-4011", "DPY-6005"),  # the same, in the driver's terms
    *("ORA-00060", "ORA-01466", "ORA-01555", "ORA-08176"),  # a deadlock, a rebuilt table or too old a snapshot
    *("ORA-00018", "ORA-00020", "ORA-12516", "ORA-12519", "ORA-12520"),  # short of connections
}
SQLITE_CODES = {sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_PROTOCOL}
DUCKDB_WORDS = re.compile(
    "io error.*(could not set lock|input/output error"
    "|used by another process|sharing violation|file is already open in)",  # on Windows
    re.DOTALL,
)


def drivers_error(error: BaseException) -> BaseException:
    """Return the driver's own error, without SQLAlchemy's wrapping, which quotes the statement."""
    return getattr(error, "orig", None) or error


def is_transient(error: BaseException, backend: str) -> bool:
    cause = drivers_error(error)
    words = str(cause).lower()
    disconnected = isinstance(cause, ConnectionError | TimeoutError) or getattr(error, "connection_invalidated", False)
    if "certificate verify failed" in words:  # which some drivers report as a failure to connect
        return False
    match backend:
        case "postgresql":
            state = postgresql_state(cause)
            if state:
                return state in POSTGRESQL_STATES
            # No address may answer. Of localhost's two, one may be silent while the other refuses a password.
            attempts = re.split("connection to server (?:at|on) ", words)[1:] or [words]
            return disconnected or all(NETWORK.search(each) or POSTGRESQL_WORDS.search(each) for each in attempts)
        case "mysql" | "mariadb":
            code = getattr(cause, "errno", None) or _code(cause)
            return disconnected or code in MYSQL_CODES or "mysql connection not available" in words
        case "mssql":  # not `disconnected`, which SQLAlchemy also says of a missing ODBC driver
            numbers = {int(number) for number in re.findall(r"\((\d+)\)", words)}  # where ODBC puts the server's code
            return _code(cause) in SQL_SERVER_STATES | SQL_SERVER_CODES or bool(numbers & SQL_SERVER_CODES)
        case "oracle":
            return disconnected or str(cause).partition(":")[0] in ORACLE_CODES
        case "sqlite":
            return getattr(cause, "sqlite_errorcode", 0) % 256 in SQLITE_CODES  # the rest of the code is detail
        case "duckdb":
            return bool(DUCKDB_WORDS.match(words))
    return disconnected or bool(NETWORK.search(words))


def _code(cause: BaseException) -> int | str | None:
    first = cause.args[0] if cause.args else None
    code = first[0] if isinstance(first, tuple) and first else first  # pymssql nests it when connecting
    return code if isinstance(code, int | str) else None


def postgresql_state(cause: BaseException) -> str | None:
    """Return the SQLSTATE, from wherever pg8000, psycopg or psycopg2 keeps it."""
    if cause.args and isinstance(cause.args[0], dict):
        return cause.args[0].get("C")
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)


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
        message = _without_secrets(drivers_error(error), url)
        if is_transient(error, url.get_backend_name()):
            raise ConnectionError(f"{name}: the database is not available: {message}") from None
        problem, remedy = _problem_and_remedy(error, message, url, connecting)
        raise ReadRequest(name).refuse(problem, remedy) from None


def _problem_and_remedy(error: Exception, message: str, url: sa.URL, connecting: bool) -> tuple[str, str]:
    remedy = "Check the table or query, and the right to read it."
    if connecting:
        if isinstance(error, ImportError | sa.exc.NoSuchModuleError):
            remedy = "Correct the start of the URL, or install that database's package for SQLAlchemy."
            if url.get_backend_name() in DRIVERS:
                package, start = DRIVERS[url.get_backend_name()]
                remedy = f"Run pip install {package}, and begin the URL with {start}://."
            return f"The driver for {url.drivername}:// is not installed: {message}.", remedy
        unknown = quoted(option for option in url.query if re.search(f"""['"]{re.escape(option)}['"]""", message))
        if unknown:
            problem = f"The driver {url.get_driver_name()} does not accept the URL's option {unknown}: {message}."
            return problem, "Write it as that driver's manual does, or remove it."
        remedy = "Check the URL's user, password and database"
        remedy += f", and its options {quoted(url.query)}." if url.query else "."
        if not isinstance(error, sa.exc.DBAPIError):
            return f"The driver cannot use the URL: {message}.", remedy
    better_remedies = (better for words, better in REMEDIES.items() if re.search(words, message, re.IGNORECASE))
    return f"The database refused: {message}.", next(better_remedies, remedy)


def _without_secrets(cause: BaseException, url: sa.URL) -> str:
    """Return the message of a driver's error, with "***" for each of the URL's secrets."""
    message = str(cause) or type(cause).__name__
    if isinstance(cause, UnicodeError):  # its message quotes the character, which may be the password's
        message = "the driver cannot convert a character of the URL or the data"
    elif cause.args and isinstance(cause.args[0], dict):  # pg8000 passes on the server's fields
        message = str(cause.args[0].get("M"))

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
