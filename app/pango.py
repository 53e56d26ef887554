"""Pango, the one library that WeasyPrint needs and pip cannot install.

`python -m rtbmi.pango` installs it if that needs no password, and otherwise prints the command.
"""

import ctypes.util
import os
import shutil
import subprocess
import sys

COMMANDS = {
    "apt-get": "apt-get update && apt-get install -y libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0",
    "dnf": "dnf install -y pango",
    "apk": "apk add pango",
    "pacman": "pacman -S --noconfirm pango",
    "brew": "brew install pango",
}


def has_pango() -> bool:
    # The search is quick but misses some places that WeasyPrint knows, so WeasyPrint has the last word.
    if ctypes.util.find_library("pangoft2-1.0"):
        return True
    return subprocess.run([sys.executable, "-c", "import weasyprint"], capture_output=True).returncode == 0


def install_command() -> str:
    manager = next((name for name in COMMANDS if shutil.which(name)), None)
    if manager is None:
        return ""
    return COMMANDS[manager] if manager == "brew" or os.geteuid() == 0 else f"sudo sh -c '{COMMANDS[manager]}'"


def require_pango() -> None:
    if not has_pango():
        how = install_command() or "the steps for your system in WeasyPrint's installation guide"
        raise RuntimeError(f"The PDF needs the Pango library, which is absent. Install it with: {how}")


if __name__ == "__main__":
    if not has_pango() and install_command():
        subprocess.run(install_command().replace("sudo ", "sudo -n ", 1), shell=True, check=False)
    try:
        require_pango()
    except RuntimeError as error:
        sys.exit(str(error))
