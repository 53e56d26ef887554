"""Whether the user has a Prefect server of their own."""

import os
import sys
from pathlib import Path

from rtbmi.flows.server.settings import FILES, NO_TELEMETRY, read_awkward_files

# Of the variables, those that cannot lead to a server. The command line sets the last itself.
HARMLESS = {*NO_TELEMETRY, "PREFECT_HOME", "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"}


def configured_url() -> str | None:
    """Prefect takes a second to import, so it is asked unless it has no settings anywhere."""
    if "prefect" not in sys.modules and not _has_settings():
        return None
    read_awkward_files()
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


def _has_settings() -> bool:
    if any(name.upper().startswith("PREFECT_") for name in os.environ.keys() - HARMLESS):
        return True
    home = Path(os.environ.get("PREFECT_HOME") or "~/.prefect")
    has_profiles = any(os.path.lexists(folder / "profiles.toml") for folder in (home, home.expanduser()))
    return has_profiles or any(_may_be_prefects(Path(name)) for name in FILES)


def _may_be_prefects(path: Path) -> bool:
    try:
        if not path.is_file():
            return path.exists()  # a pipe is for Prefect to read
        return b"prefect" in (path.name.encode() + path.read_bytes()).replace(b"\0", b"").lower()
    except OSError:
        return True
