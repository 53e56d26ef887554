"""These functions set who may use the folders and files that we make, and test whether a drive can lock them.

Linux and macOS have modes. Windows has access lists, which a new file inherits from its folder, and no group that
stands for a team. So there, what is private gets a list of its own, and what is for the group inherits.
"""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from rtbmi.sources.machine import system
from rtbmi.sources.machine.faults import patiently

if sys.platform == "win32":
    import msvcrt

    from rtbmi.sources.machine import windows
else:
    import fcntl


def make_folder(path: Path, access: str = "private", group_writes: bool = False) -> None:
    """Make the folder, unless it exists. `access` is a study's output.access."""
    with suppress(FileExistsError):
        if sys.platform != "win32":
            path.mkdir(0o700, parents=True)
            if access == "group":
                path.chmod(0o2770 if group_writes else 0o2750)
        elif access == "group":
            path.mkdir(parents=True)
        elif not path.is_dir():  # mkdir ignores its mode before Python 3.11.10 and 3.12.4
            path.parent.mkdir(parents=True, exist_ok=True)
            windows.make_private_folder(path)


def make_file(path: Path, access: str = "private") -> None:
    """Make a file that all who have access can write to, unless it exists. Raise if we may not write to it."""
    if sys.platform == "win32" and access != "group":
        with suppress(FileExistsError):
            patiently(lambda: windows.make_private_file(path))
    os.close(patiently(lambda: os.open(path, os.O_CREAT | os.O_APPEND | os.O_WRONLY, 0o600)))
    if access == "group":
        with suppress(PermissionError):  # a colleague's, who has done this already
            path.chmod(0o660)


def let_read(path: Path, access: str) -> None:
    """Let all who have access read a file. On Windows this changes nothing, and the file has its folder's list."""
    path.chmod(0o640 if access == "group" else 0o600)


def note_on_group_access(out: Path) -> str:
    """Return a note on what group access means on Windows, or "" on a system that has groups."""
    if not system.WINDOWS:
        return ""
    return (
        f'On Windows, output.access = "group" gives a run the permissions of {out}, and adds none.'
        " Check who has them under that folder's Properties, Security"
    )


def has_locks(folder: Path) -> bool:
    """Return whether the folder's drive has file locks of the kind that SQLite takes."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            if sys.platform == "win32":
                msvcrt.locking(probe.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
