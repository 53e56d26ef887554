"""The build backend: setuptools, with an editable install that editors and type checkers can follow.

setuptools maps the top-level folders to packages of rtbmi with an import hook. Python runs that hook, but pyright,
jedi and mypy only look at folders. So an editable install also lays the package out with links, which git ignores:

    .editable/rtbmi -> app        with .editable on sys.path
    app/methods     -> methods    and so on for each top-level folder

Only folders are linked, so a new file needs no reinstall, and Windows can use junctions, which need no special right.
(setuptools' strict mode links each file, so it misses new ones.) The hook stays, and runs the code if the links are
absent. Wheels and sdists are setuptools' own.
"""

import base64
import hashlib
import locale
import os
import sys
import tomllib
import zipfile
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403 (every hook but build_editable is used as it is)

CHECKOUT = Path(__file__).resolve().parent
IMPORT_ROOT = CHECKOUT / ".editable"


def build_editable(
    wheel_directory: str,
    config_settings: dict[str, str | list[str] | None] | None = None,
    metadata_directory: str | None = None,
) -> str:
    """Builds setuptools' editable wheel, makes the links, and returns the wheel's file name."""
    name = build_meta.build_editable(wheel_directory, config_settings, metadata_directory)
    try:
        link_packages()
        line = f"{IMPORT_ROOT}\n".encode(locale.getencoding())  # in which Python 3.11 reads a .pth file
    except (OSError, UnicodeEncodeError) as error:
        print(f"warning: rtbmi will run, but editors will not find its packages: {error}", file=sys.stderr)
    else:
        add_to_wheel(Path(wheel_directory, name), "rtbmi-links.pth", line)
    return name


def link_packages() -> None:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = project["tool"]["setuptools"]["package-dir"]
    IMPORT_ROOT.mkdir(exist_ok=True)
    for package, folder in folders.items():
        parent, _, name = package.rpartition(".")
        link_folder((CHECKOUT / folders[parent] if parent else IMPORT_ROOT) / name, CHECKOUT / folder)


def link_folder(link: Path, folder: Path) -> None:
    if link.resolve() == folder.resolve():
        return
    if link.is_dir() and link.resolve() == link:  # some ways of copying a checkout turn links into folders
        sys.exit(f"{link} should be a link, but is a folder, and would be imported in place of {folder}. Remove it.")
    link.unlink(missing_ok=True)
    if sys.platform == "win32":
        import _winapi

        _winapi.CreateJunction(str(folder), str(link))
    else:
        link.symlink_to(os.path.relpath(folder, link.parent))


def add_to_wheel(wheel: Path, name: str, content: bytes) -> None:
    """Adds a file to the wheel, and to its RECORD, by which an installer checks the file and later removes it."""
    with zipfile.ZipFile(wheel) as archive:
        files = {each: archive.read(each) for each in archive.namelist()}
    record = next(each for each in files if each.endswith(".dist-info/RECORD"))
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
    files[record] += f"{name},sha256={digest},{len(content)}\n".encode()
    with zipfile.ZipFile(wheel, "w") as archive:
        for each, data in {name: content, **files}.items():
            archive.writestr(each, data)
