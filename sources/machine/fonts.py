"""These functions find Pango, with which WeasyPrint lays out text, and list the fonts that it can use.

Other systems find libraries by themselves, but Windows must be told the folder.
"""

import ctypes.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

from rtbmi.sources.machine import system

SETTING = "WEASYPRINT_DLL_DIRECTORIES"
USUAL_FOLDERS = (r"C:\msys64\ucrt64\bin", r"C:\msys64\mingw64\bin", r"C:\Program Files\GTK3-Runtime Win64\bin")

COMMANDS = {
    "apt-get": "apt-get update && apt-get install -y libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0",
    "dnf": "dnf install -y pango",
    "apk": "apk add pango",
    "pacman": "pacman -S --noconfirm pango",
    "brew": "brew install pango",
}
ON_WINDOWS = (
    "`conda install -c conda-forge pango` in a conda environment, or else `pacman -S mingw-w64-ucrt-x86_64-pango` in"
    f" MSYS2. If it is installed already, set {SETTING} to the folder of its DLLs"
)


def _pango_folder() -> Path | None:
    """Return Pango's folder on Windows: the one that the user names, else conda's, else one that WeasyPrint knows."""
    if not system.WINDOWS:
        return None
    named = [folder for folder in os.environ.get(SETTING, "").split(";") if folder]
    candidates = map(Path, named or [f"{sys.base_prefix}/Library/bin", *USUAL_FOLDERS])
    return next((folder for folder in candidates if any(folder.glob("*pangoft2-1.0*.dll"))), None)


def point_to_pango() -> None:
    """Tell WeasyPrint where Pango is. Call this before WeasyPrint is imported."""
    if not os.environ.get(SETTING) and (folder := _pango_folder()):
        os.environ[SETTING] = str(folder)


def pango_is_in_sight() -> bool:
    """Look for Pango without loading it. On Windows `find_library` searches PATH, from which Python loads nothing."""
    return bool(_pango_folder() if system.WINDOWS else ctypes.util.find_library("pangoft2-1.0"))


def install_command() -> str:
    """Return the shell command that installs Pango, or "" if there is no package manager that we know."""
    manager = next((name for name in COMMANDS if shutil.which(name)), None)
    if manager is None or system.WINDOWS:
        return ""
    return COMMANDS[manager] if manager == "brew" or system.is_root() else f"sudo sh -c '{COMMANDS[manager]}'"


def how_to_install_pango() -> str:
    if system.WINDOWS:
        return ON_WINDOWS
    return install_command() or "the steps for your system in WeasyPrint's installation guide"


# Where Windows keeps everyone's fonts and the user's own, each below the folder that a variable names.
WINDOWS_FOLDERS = {"WINDIR": "Fonts", "LOCALAPPDATA": "Microsoft/Windows/Fonts"}


def list_fonts(form: str) -> list[str] | None:
    """Return a line for each font in fc-list's `form`, or None if fc-list, which comes with Fontconfig, is absent."""
    folder = _pango_folder()
    program = folder / "fc-list.exe" if folder else "fc-list"
    try:
        listing = subprocess.run([program, "--format", f"{form}\n"], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    return sorted(listing.decode(errors="replace").splitlines())


def describe_fonts() -> list[str] | None:
    """Return lines that change when a font is added, removed or changed, or None if there is no way to tell."""
    listed = list_fonts("%{file} %{fontversion} %{family}")
    if listed is not None or not system.WINDOWS:
        return listed
    folders = [Path(os.environ[name], below) for name, below in WINDOWS_FOLDERS.items() if name in os.environ]
    try:
        files = {path: path.stat() for folder in folders for path in folder.rglob("*")}
    except OSError:
        return None
    return sorted(f"{path} {facts.st_size} {facts.st_mtime_ns}" for path, facts in files.items()) if folders else None
