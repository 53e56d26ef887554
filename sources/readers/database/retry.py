"""Which of a database's errors may be gone in a moment.

Only those listed here are. An error's class does not tell: to most drivers a wrong password is as "operational"
as a lost connection, and trying it again can lock the account.
"""

import re
import sqlite3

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
    """Without SQLAlchemy's wrapping, which quotes the statement."""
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
            return disconnected or _no_postgresql_server_answers(words)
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
    """The SQLSTATE, from where pg8000, psycopg or psycopg2 keeps it."""
    if cause.args and isinstance(cause.args[0], dict):
        return cause.args[0].get("C")
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)


def _no_postgresql_server_answers(words: str) -> bool:
    """A name such as localhost has two addresses: one may be silent while the other refuses the password."""
    attempts = re.split("connection to server (?:at|on) ", words)[1:] or [words]
    return all(NETWORK.search(attempt) or POSTGRESQL_WORDS.search(attempt) for attempt in attempts)
