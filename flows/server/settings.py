"""These functions find the user's own Prefect server, and keep other programs' files from breaking Prefect."""

import os
import sys
import tempfile
import tomllib
from collections.abc import Callable
from contextlib import chdir
from functools import cache, partial
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

from rtbmi.flows.findings import show_findings
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.cells.encoding import detect_encoding

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",  # the client's usage events
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",  # a server's heartbeat, and its UI's events
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",  # traces of runs
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",  # a run's use of processor and memory
}
# These variables cannot lead to a server. The command line sets the last itself.
HARMLESS = {*NO_TELEMETRY, "PREFECT_HOME", "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"}

# Prefect reads these in the working folder whenever it makes its settings. They often belong to other programs.
FILES = (".env", "prefect.toml", "pyproject.toml")


def has_awkward_files() -> bool:
    return any(_is_awkward(Path(name)) for name in FILES)


def _is_awkward(path: Path) -> bool:
    """Return whether Prefect would fail on the file or keep warning of a line in it. It takes only plain UTF-8."""
    if path.name == ".env" and not path.is_file():  # it may be a virtual environment, or a pipe
        return False
    try:
        text = path.read_text(encoding="utf-8")
        if path.name == ".env":
            from dotenv.parser import parse_stream

            return "\0" in text or any(line.error for line in parse_stream(StringIO(text)))
        tomllib.loads(text)
    except (OSError, ValueError) as error:
        return not isinstance(error, FileNotFoundError)
    return False


def read_awkward_files() -> None:
    """Give Prefect what can be read of any file that it would fail on. None of its settings turns the files off."""
    if has_awkward_files():
        _replace_prefects_readers()


@cache
def _replace_prefects_readers() -> None:
    with tempfile.TemporaryDirectory() as empty, chdir(empty):  # importing it reads them
        from prefect import context
        from prefect.settings import sources

    def read(prefects_reader: Callable[..., Any], path: Path, *options: object) -> Any:
        if path.name in FILES and _is_awkward(path):
            return _salvage(path.absolute(), path.lstat().st_mtime)
        return prefects_reader(path, *options)

    for reader in ("_read_dotenv_file", "_read_toml_file"):
        setattr(sources, reader, partial(read, getattr(sources, reader)))
    context.refresh_global_settings_context()


@cache  # Prefect asks about a hundred times; `modified` makes a changed file count as new
def _salvage(path: Path, modified: float) -> dict[str, Any]:
    """Return the file's settings, in whatever encoding. If that fails, warn unless it is plainly not Prefect's."""
    from dotenv import dotenv_values

    content = b""
    try:
        content = path.read_bytes()
        text = content.decode(detect_encoding(path.name, BytesIO(content), None))
        return dict(dotenv_values(stream=StringIO(text))) if path.name == ".env" else tomllib.loads(text)
    except OSError as error:
        cause, remedy = f"It cannot be read ({error.strerror})", "make it readable"
    except (InputError, UnicodeError):
        cause, remedy = "Its encoding is not known", "save it as UTF-8"
    except tomllib.TOMLDecodeError as error:
        cause, remedy = f"It is not valid TOML: {error}", "correct it"
    if not content or _mentions_prefect(path, content):
        problem = f"{cause}, so Prefect runs without any settings in it."
        show_findings([Finding(str(path), "", problem, f"If you need them, {remedy}.", "warning")])
    return {}


def _mentions_prefect(path: Path, content: bytes) -> bool:
    return b"prefect" in (path.name.encode() + content).replace(b"\0", b"").lower()  # UTF-16 has the zero bytes


def configured_url() -> str | None:
    """Return the URL of the user's own server, if any. Prefect is slow to import, so it is asked only if need be."""
    if "prefect" not in sys.modules:
        has_variables = any(name.upper().startswith("PREFECT_") for name in os.environ.keys() - HARMLESS)
        home = Path(os.environ.get("PREFECT_HOME") or "~/.prefect")
        has_profiles = any(os.path.lexists(folder / "profiles.toml") for folder in (home, home.expanduser()))
        if not (has_variables or has_profiles or any(_may_be_prefects(Path(name)) for name in FILES)):
            return None
    read_awkward_files()
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


def _may_be_prefects(path: Path) -> bool:
    try:
        if not path.is_file():
            return path.exists()  # a pipe is for Prefect to read
        return _mentions_prefect(path, path.read_bytes())
    except OSError:
        return True
