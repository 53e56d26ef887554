"""Which system this is, and what it takes for granted."""

import io
import os
import sys
from pathlib import Path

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
