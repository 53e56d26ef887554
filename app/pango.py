"""WeasyPrint needs one library that pip cannot install: Pango.

`python -m rtbmi.pango` installs it if that needs no password, and otherwise prints the command.
"""

import subprocess
import sys

from rtbmi.sources.machine.fonts import how_to_install_pango, install_command, pango_is_in_sight, point_to_pango


def has_pango() -> bool:
    point_to_pango()
    # The search is quick but misses some places that WeasyPrint knows, so WeasyPrint has the last word.
    if pango_is_in_sight():
        return True
    return subprocess.run([sys.executable, "-c", "import weasyprint"], capture_output=True).returncode == 0


def require_pango() -> None:
    if not has_pango():
        how = how_to_install_pango()
        raise RuntimeError(f"The PDF needs the Pango library, which is absent. Install it with: {how}")


if __name__ == "__main__":
    if not has_pango() and install_command():
        subprocess.run(install_command().replace("sudo ", "sudo -n ", 1), shell=True, check=False)
    try:
        require_pango()
    except RuntimeError as error:
        sys.exit(str(error))
