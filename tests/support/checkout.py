"""The checkout's folders, laid out as an installed package."""

import shutil
import tomllib

from shared import CHECKOUT

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"]  # by package, with rtbmi itself first


def copy_as_installed(target):
    """Returns the folder of the package `rtbmi`, within `target`."""
    for package, folder in FOLDERS.items():
        shutil.copytree(CHECKOUT / folder, target.joinpath(*package.split(".")), ignore=lambda *_: ["__pycache__"])
    return target / "rtbmi"
