"""Which operating system this is, and how it treats file names, pipes and stray files."""

import io
import os
import re
import sys
from fnmatch import fnmatchcase
from pathlib import Path, PureWindowsPath

# --- Which system this is, and what it takes for granted.

# For branches that any system can run, and so can test. A call that one system lacks goes under `sys.platform`,
# which mypy understands.
WINDOWS = sys.platform == "win32"


def is_root() -> bool:
    if sys.platform == "win32":
        return False
    return os.geteuid() == 0


def folder_for_caches() -> Path:
    """On Windows, the part of a profile that is not copied to the company's server when the user signs out."""
    local = os.environ.get("LOCALAPPDATA") if WINDOWS else None
    return Path(os.environ.get("XDG_CACHE_HOME") or local or Path.home() / ".cache")


def write_utf_8() -> None:
    """Windows would write to a file or a pipe in a code page that lacks Greek letters, and most people's names."""
    if WINDOWS and not os.environ.get("PYTHONIOENCODING"):
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


# --- What each system makes of the names of files.

LONGEST = 259  # characters in a path on Windows, unless long paths are switched on
LONGEST_FOLDER = LONGEST - 12  # it keeps room for a short file name

_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def name_key(name: str) -> str:
    """Equal for two spellings of one file's name. On Windows, Study.toml opens study.toml."""
    return name.lower() if WINDOWS else name


def unreserved(name: str) -> str:
    """To Windows, a name such as CON.1 is a device's, whatever follows the dot."""
    return f"_{name}" if WINDOWS and _DEVICE.match(name) else name


def last_part(path: str) -> str:
    """Of a path that any system may have written."""
    return PureWindowsPath(path).name  # which takes either kind of slash


def names_a_foreign_drive(path: Path) -> bool:
    return not WINDOWS and bool(re.search(r"(^|/)[A-Za-z]:/", path.as_posix()))


def absolute_path_in_a_url() -> str:
    """How SQLAlchemy wants one for a database file, in words."""
    return "so does an absolute one, as in ///C:/trials/trial.db" if WINDOWS else "an absolute one four"


# --- Pipes between processes.

if sys.platform == "win32":
    from multiprocessing.connection import PipeConnection as PipeEnd
else:
    from multiprocessing.connection import Connection as PipeEnd

__all__ = ["PipeEnd", "take_standard_input"]


def take_standard_input() -> int:
    """As a descriptor for a thread to wait on. The rest of the process then has an empty one.

    On Windows a compiled library looks at the standard input as it loads, and would queue behind that thread for ever.
    """
    taken = os.dup(0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return taken


# --- The files that a file manager, an office program or a network drive leaves in any folder that someone opens.

PATTERNS = (  # in lower case
    *(".ds_store", "._*", "icon\r"),  # macOS
    *("thumbs.db", "thumbs.db:encryptable", "ehthumbs.db", "desktop.ini", "*:zone.identifier"),  # Windows
    *("~$*", ".~lock.*#"),  # while Office or LibreOffice has a file open
    *(".directory", "*@synoeastream", "*@synoresource"),  # KDE, and Synology's drives
)
FOLDERS = (".appledouble", "__macosx", "@eadir")  # in which some of those programs keep such files


def is_litter(name: str) -> bool:
    """Tells whether a file of this name is litter. A folder's name says nothing of the files in it."""
    return any(fnmatchcase(name.lower(), pattern) for pattern in PATTERNS)


def is_for_litter(folder_name: str) -> bool:
    return folder_name.lower() in FOLDERS
