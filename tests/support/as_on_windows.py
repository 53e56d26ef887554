"""Windows's rules for open files, on Linux. This stands in for the system, and shows nothing about its other ways."""

import errno
import os
from pathlib import Path

import psutil

from rtbmi.sources.machine import system

ACCESS_DENIED, SHARING_VIOLATION = 5, 32


def windows_error(winerror, number, path="a file"):
    """With the errno that Python gives it there."""
    error = OSError(number, os.strerror(number), str(path))
    error.winerror = winerror
    return error


def keep_open_files_in_place(monkeypatch):
    """A file that this process has open cannot be removed, replaced or renamed, and nor can a folder that holds it."""
    if system.WINDOWS:
        return
    monkeypatch.setattr(system, "WINDOWS", True)

    def refusing(real, winerror):
        def call(*paths, dir_fd=None, **options):
            base = Path.cwd() if dir_fd is None else Path(f"/proc/self/fd/{dir_fd}")
            opened = [Path(file.path) for file in psutil.Process().open_files()]
            for path in paths:
                if any(file.is_relative_to((base / path).resolve()) for file in opened):
                    raise windows_error(winerror, errno.EACCES, path)
            return real(*paths, **options) if dir_fd is None else real(*paths, dir_fd=dir_fd)

        return call

    for name, winerror in {"rename": ACCESS_DENIED, "replace": ACCESS_DENIED, "unlink": SHARING_VIOLATION}.items():
        monkeypatch.setattr(os, name, refusing(getattr(os, name), winerror))
