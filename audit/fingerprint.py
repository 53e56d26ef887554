"""These functions hash values in memory, the product's own code, and the machine's fonts."""

import hashlib
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import BaseModel

from rtbmi.sources.machine.fonts import describe_fonts
from rtbmi.sources.machine.system import is_litter

# These are the top-level folders, as packages of rtbmi. The first is app/, which is rtbmi itself.
PACKAGES = ("", "audit", "flows", "methods", "schemas", "sources", "tasks", "templates", "tlf")
LIBRARIES = (
    *("jinja2", "matplotlib", "numpy", "pandas", "pandera", "prefect", "pyarrow", "pydantic", "pyreadstat"),
    *("rtflite", "scipy", "sqlalchemy", "statsmodels", "weasyprint"),
)


def fingerprint(value: object) -> str:
    """Return a hash that is equal for equal content. A pickle would not do: it records which objects are shared."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(value: object) -> Iterator[bytes]:
    """Yield the bytes that a value's fingerprint is made from, starting with the name of its type."""
    yield type(value).__name__.encode()
    if isinstance(value, bytes):
        yield value
    elif value is None or isinstance(value, str | int | float | range | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield repr(value.tolist()).encode() if value.dtype.kind == "O" else value.tobytes()
    elif isinstance(value, pd.DataFrame):
        yield from _parts([value.index.to_numpy(), *((name, column.to_numpy()) for name, column in value.items())])
    elif isinstance(value, list | tuple):
        yield str(len(value)).encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, Mapping | BaseModel):
        yield from _parts(list(dict(value).items()))
    elif is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in fields(value)])
    else:
        raise TypeError(f"No fingerprint for a {type(value).__name__}")


@cache
def code_version(*packages: str) -> str:
    """Return a hash of the files in these packages, so that an edit counts even if the version number stays."""
    contents = []
    for name in packages:
        folder = Path(str(import_module(f"rtbmi.{name}".rstrip(".")).__file__)).parent
        # Installed from a wheel, rtbmi's own folder holds the other packages. In a checkout it does not.
        for path in _files_of_package(folder, without=() if name else PACKAGES):
            contents.append((path.relative_to(folder).as_posix(), path.read_bytes()))
    return fingerprint(contents)


def _files_of_package(folder: Path, without: Collection[str] = ()) -> Iterator[Path]:
    """Yield the files of a package, and those of its subpackages except the ones named in `without`."""
    for path in sorted(folder.iterdir()):
        if path.is_file() and not is_litter(path.name):
            yield path
        elif (path / "__init__.py").is_file() and path.name not in without:
            yield from _files_of_package(path)


def installed_fonts() -> str:
    """Return a hash of the fonts that a PDF made here can use. If they cannot be listed, it equals no other."""
    fonts = describe_fonts()
    return secrets.token_hex(32) if fonts is None else fingerprint(fonts)


@cache
def versions() -> dict[str, str]:
    found = {}
    for name in ("rtbmi", *LIBRARIES):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
