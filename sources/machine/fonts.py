"""The fonts that are installed on this machine."""

import os
import subprocess
from pathlib import Path

from rtbmi.sources.machine import system
from rtbmi.sources.machine.libraries import pango_folder

# Where Windows keeps everyone's fonts and the user's own, each below the folder that a variable names.
WINDOWS_FOLDERS = {"WINDIR": "Fonts", "LOCALAPPDATA": "Microsoft/Windows/Fonts"}


def list_fonts(form: str) -> list[str] | None:
    """A line for each font, in fc-list's `form`. None if fc-list, which comes with Pango's Fontconfig, is absent."""
    folder = pango_folder()
    program = folder / "fc-list.exe" if folder else "fc-list"
    try:
        listing = subprocess.run([program, "--format", f"{form}\n"], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    return sorted(listing.decode(errors="replace").splitlines())


def describe_fonts() -> list[str] | None:
    """Lines that change when a font comes, goes or changes. None if there is no telling."""
    listed = list_fonts("%{file} %{fontversion} %{family}")
    if listed is not None or not system.WINDOWS:
        return listed
    folders = [Path(os.environ[name], below) for name, below in WINDOWS_FOLDERS.items() if name in os.environ]
    try:
        files = {path: path.stat() for folder in folders for path in folder.rglob("*")}
    except OSError:
        return None
    return sorted(f"{path} {facts.st_size} {facts.st_mtime_ns}" for path, facts in files.items()) if folders else None
