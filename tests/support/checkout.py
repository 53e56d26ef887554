"""The checkout's source files, and a copy of them that a test may edit."""

import shutil
import tomllib

from shared import CHECKOUT

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"]  # by package, with rtbmi itself first


def source_files():
    """Returns the real path of each file of the product, by the name that it has in a wheel."""
    return {
        f"{package.replace('.', '/')}/{path.relative_to(CHECKOUT / folder).as_posix()}": path.resolve()
        for package, folder in FOLDERS.items()
        for path in (CHECKOUT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }


def copy_file(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def copy_as_installed(target):
    """Returns the folder of the package `rtbmi`, within `target`."""
    for name, path in source_files().items():
        copy_file(path, target / name)
    return target / "rtbmi"
