"""These functions say which operating system this is, and how it treats file names, pipes and stray files.

Every command imports this as it starts, so it must import nothing that is slow.
"""

import io
import os
import re
import sys
from fnmatch import fnmatchcase
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING

# The class of a pipe's end is needed only in annotations, and importing multiprocessing would slow every command.
if not TYPE_CHECKING:
    PipeEnd = object
elif sys.platform == "win32":
    from multiprocessing.connection import PipeConnection as PipeEnd
else:
    from multiprocessing.connection import Connection as PipeEnd

__all__ = ["PipeEnd"]  # so that mypy lets other modules import it

# This is for branches that any system can run, and so can test. A call that one system lacks goes under
# `sys.platform`, which mypy understands.
WINDOWS = sys.platform == "win32"


def is_root() -> bool:
    return sys.platform != "win32" and os.geteuid() == 0


def folder_for_caches() -> Path:
    """Return the user's folder for caches. On Windows it is one that is not copied to the company's server."""
    local = os.environ.get("LOCALAPPDATA") if WINDOWS else None
    return Path(os.environ.get("XDG_CACHE_HOME") or local or Path.home() / ".cache")


def write_utf_8() -> None:
    """Make Windows write output in UTF-8. To a file or a pipe it would use a code page that lacks Greek letters."""
    if WINDOWS and not os.environ.get("PYTHONIOENCODING"):
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


LONGEST = 259  # characters in a path on Windows, unless long paths are switched on
LONGEST_FOLDER = LONGEST - 12  # it keeps room for a short file name

_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def name_key(name: str) -> str:
    """Return a key that is equal for two spellings of one file's name. On Windows, Study.toml opens study.toml."""
    return name.lower() if WINDOWS else name


def unreserved(name: str) -> str:
    """Return the name, with "_" before it if Windows would take it for a device's, as it would CON.1."""
    return f"_{name}" if WINDOWS and _DEVICE.match(name) else name


def last_part(path: str) -> str:
    """Return the file's name from a path that any system may have written."""
    return PureWindowsPath(path).name  # which takes either kind of slash


def names_a_foreign_drive(path: Path) -> bool:
    return not WINDOWS and bool(re.search(r"(^|/)[A-Za-z]:/", path.as_posix()))


def absolute_path_in_a_url() -> str:
    """Return the end of a sentence that says how to write an absolute path in the URL of a database file."""
    return "so does an absolute one, as in ///C:/trials/trial.db" if WINDOWS else "an absolute one four"


def take_standard_input() -> int:
    """Return the standard input as a descriptor for a thread to wait on, and give the process an empty one.

    On Windows a compiled library looks at the standard input as it loads, and would queue behind that thread for ever.
    """
    taken = os.dup(0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return taken


# Litter is what a file manager, an office program or a network drive leaves in any folder that someone opens.
_LITTER = (  # in lower case
    *(".ds_store", "._*", "icon\r"),  # macOS
    *("thumbs.db", "thumbs.db:encryptable", "ehthumbs.db", "desktop.ini", "*:zone.identifier"),  # Windows
    *("~$*", ".~lock.*#"),  # while Office or LibreOffice has a file open
    *(".directory", "*@synoeastream", "*@synoresource"),  # KDE, and Synology's drives
)
_LITTER_FOLDERS = (".appledouble", "__macosx", "@eadir")  # in which some of those programs keep such files


def is_litter(name: str) -> bool:
    """Return whether a file of this name is litter. A folder's name says nothing of the files in it."""
    return any(fnmatchcase(name.lower(), pattern) for pattern in _LITTER)


def is_for_litter(folder_name: str) -> bool:
    return folder_name.lower() in _LITTER_FOLDERS
