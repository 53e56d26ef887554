"""rtbmi analyses clinical trials by return-to-baseline multiple imputation. Start with `analyze`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.machine.garbage import collecting_rarely

if TYPE_CHECKING:
    from rtbmi.api import analyze
    from rtbmi.progress import Progress

__all__ = ["Finding", "InputError", "Progress", "Results", "analyze"]


def __getattr__(name: str) -> Any:
    # These are loaded on first use, so that `rtbmi --help` does not wait for pandas.
    if name in ("Progress", "Results", "analyze"):
        with collecting_rarely():
            return getattr(import_module("rtbmi.api"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("rtbmi")
    raise AttributeError(f"module 'rtbmi' has no attribute {name!r}")
