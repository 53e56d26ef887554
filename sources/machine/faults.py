"""These functions tell what an OSError means, and wait for files that are in use.

Windows has error numbers of its own, which Python gives as `winerror` and also turns into a rough `errno`. A file that
is open cannot be renamed, replaced or removed there, and a virus scanner opens every new one for a moment. That comes
as the same PermissionError as a lack of rights, so only waiting tells them apart.
"""

import errno
import os
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from rtbmi.sources.machine import system

if sys.platform == "win32":
    from rtbmi.sources.machine import windows

T = TypeVar("T")

PATIENCE = 1.0  # seconds to wait for a file that is in use

FULL = (errno.ENOSPC, errno.EDQUOT)
FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EFBIG)
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)

# Windows's numbers, each with its name after ERROR_.
WINDOWS_FULL = (39, 112, 1295)  # HANDLE_DISK_FULL, DISK_FULL, DISK_QUOTA_EXCEEDED
WINDOWS_FORBIDDEN = (19, 223)  # WRITE_PROTECT, FILE_TOO_LARGE
WINDOWS_BAD_NAME = (123, 206)  # INVALID_NAME, FILENAME_EXCED_RANGE
WINDOWS_NO_LOCKS = (1, 50)  # INVALID_FUNCTION, NOT_SUPPORTED
WINDOWS_NETWORK = (59, 64, 121)  # UNEXP_NET_ERR, NETNAME_DELETED, SEM_TIMEOUT
WINDOWS_NOT_EMPTY = 145  # DIR_NOT_EMPTY, while the files that were in it are still open


def _winerror(error: OSError) -> int | None:
    return getattr(error, "winerror", None)


def _is_full(error: OSError) -> bool:
    return error.errno in FULL or _winerror(error) in WINDOWS_FULL


def has_no_locks(error: OSError) -> bool:
    return error.errno in NO_LOCKS or _winerror(error) in WINDOWS_NO_LOCKS


def is_bad_name(error: OSError) -> bool:
    return _winerror(error) in WINDOWS_BAD_NAME or _is_too_long(error)


def _is_too_long(error: OSError) -> bool:
    """Return whether a path was too long for Windows, which mostly reports that there is no such file."""
    if not (system.WINDOWS and isinstance(error, FileNotFoundError) and error.filename):
        return False
    longest = system.LONGEST_FOLDER if _winerror(error) == 206 else system.LONGEST
    return len(str(Path(os.fsdecode(error.filename)).absolute())) > longest


def is_of_the_drive(error: OSError) -> bool:
    """Return whether the drive failed, and not a library that a damaged file led to seek before its start, say."""
    return error.errno not in (None, errno.EINVAL) or _winerror(error) in WINDOWS_NETWORK


def may_be_in_use(error: OSError) -> bool:
    if not system.WINDOWS or _winerror(error) in WINDOWS_FORBIDDEN:
        return False
    return isinstance(error, PermissionError) or _winerror(error) == WINDOWS_NOT_EMPTY


def is_held_open(path: Path) -> bool:
    """Return whether a program has the file open and lets no other read it, as SAS does while it writes."""
    return sys.platform == "win32" and windows.is_held_open(path)


def will_last(error: OSError) -> bool:
    """Return whether trying again in a moment would be of no use."""
    if may_be_in_use(error):
        return False
    return error.errno in FORBIDDEN or _winerror(error) in WINDOWS_FORBIDDEN or _is_full(error) or is_bad_name(error)


def remedy_for(error: BaseException) -> str:
    """Return what the user can do about the error, or "" if nothing is known."""
    if not isinstance(error, OSError):
        return ""
    if _is_full(error):
        return "Free some space for the output folder and the cache (`rtbmi cache --prune`), then run again."
    if _is_too_long(error):
        return f"Windows limits a path to {system.LONGEST} characters. Use a shorter one, or switch on long paths."
    if may_be_in_use(error):
        return "Close it in any program that has it open, and check your right to use it."
    return ""


def patiently(act: Callable[[], T], seconds: float | None = None) -> T:
    """Return the result of `act`, trying it again for some seconds while its file may only be in use."""
    deadline = time.monotonic() + (PATIENCE if seconds is None else seconds)
    while True:
        try:
            return act()
        except OSError as error:
            if not may_be_in_use(error) or time.monotonic() >= deadline:
                raise
        time.sleep(0.02)


def remove_file(path: Path) -> bool:
    """Remove the file if it exists. Return False if it stays because it is in use."""
    try:
        patiently(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        if not may_be_in_use(error):
            raise
        return False
    return True


def remove_folder(folder: Path) -> None:
    with suppress(OSError):
        patiently(lambda: shutil.rmtree(folder))
    shutil.rmtree(folder, ignore_errors=True)  # as much of it as can be removed
