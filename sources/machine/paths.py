"""What each system makes of the names of files."""

import re
from pathlib import Path, PureWindowsPath

from rtbmi.sources.machine import system

LONGEST = 259  # characters in a path on Windows, unless long paths are switched on
LONGEST_FOLDER = LONGEST - 12  # it keeps room for a short file name

_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def name_key(name: str) -> str:
    """Equal for two spellings of one file's name. On Windows, Study.toml opens study.toml."""
    return name.lower() if system.WINDOWS else name


def unreserved(name: str) -> str:
    """To Windows, a name such as CON.1 is a device's, whatever follows the dot."""
    return f"_{name}" if system.WINDOWS and _DEVICE.match(name) else name


def last_part(path: str) -> str:
    """Of a path that any system may have written."""
    return PureWindowsPath(path).name  # which takes either kind of slash


def names_a_foreign_drive(path: Path) -> bool:
    return not system.WINDOWS and bool(re.search(r"(^|/)[A-Za-z]:/", path.as_posix()))


def absolute_path_in_a_url() -> str:
    """How SQLAlchemy wants one for a database file, in words."""
    return "so does an absolute one, as in ///C:/trials/trial.db" if system.WINDOWS else "an absolute one four"
