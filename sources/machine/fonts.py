"""The fonts that are installed on this machine."""

import subprocess


def list_fonts(form: str) -> list[str] | None:
    """A line for each font, in fc-list's `form`. None if fc-list, which comes with Pango's Fontconfig, is absent."""
    try:
        listing = subprocess.run(["fc-list", "--format", f"{form}\n"], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    return sorted(listing.decode(errors="replace").splitlines())
