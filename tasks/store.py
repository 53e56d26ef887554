"""Tasks keep their results in this store. Prefect gets only a handle, so no subject's data can reach its server."""

import hashlib
import os
import pickle
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Generic, TypeVar

from filelock import Timeout

from rtbmi.audit.interrupts import uninterrupted
from rtbmi.audit.locks import locked
from rtbmi.sources.machine.access import make_folder
from rtbmi.sources.machine.faults import may_be_in_use, patiently, remove_file
from rtbmi.sources.machine.system import folder_for_caches

T = TypeVar("T", covariant=True)

DIGEST = 32  # bytes of SHA-256 at the start of each entry
CLOCKS_DIFFER = 60  # seconds by which the time that a network drive gives a file may be behind ours


def home() -> Path:
    """Return the folder of the cache and of the embedded server. It is private, as the cache holds subjects' data."""
    return Path(os.environ.get("RTBMI_HOME") or folder_for_caches() / "rtbmi").expanduser().absolute()


def private_folder(name: str) -> Path:
    folder = home() / name
    make_folder(folder)
    folder.mkdir(exist_ok=True)  # raises if a file has its name
    return folder


@contextmanager
def using_the_cache() -> Iterator[None]:
    """Keep what is used or stored from now on from being pruned, until the work ends or its process is killed."""
    marker = private_folder("running") / f"{int(time.time())}-{secrets.token_hex(4)}.lock"
    try:
        with locked(marker):
            yield
    finally:
        remove_file(marker)


def in_use_since() -> float:
    """Return the time since which running commands have been using the cache, or infinity if none is running."""
    since = inf
    for marker in (home() / "running").glob("[0-9]*-*.lock"):
        started = int(marker.name.partition("-")[0]) - CLOCKS_DIFFER
        try:
            with locked(marker, patience=0):
                is_left_behind = started < time.time() - 2 * CLOCKS_DIFFER  # a new one may be about to be locked
        except Timeout:
            since = min(since, started)
        else:
            if is_left_behind:
                remove_file(marker)
    return since


@dataclass(frozen=True)
class Stored(Generic[T]):
    """This is a handle to a value in the cache, whose key hashes its content or all that it is computed from."""

    folder: str
    key: str

    @property
    def path(self) -> Path:
        return Path(self.folder, f"{self.key}.value")

    @property
    def record(self) -> Path:
        """Return the path of Prefect's own note that the task has run."""
        return Path(self.folder, self.key)

    def use(self) -> bool:
        """Return whether the value is there and whole, and mark it as used, which keeps it from being pruned."""
        try:
            os.utime(self.path)
            with patiently(lambda: self.path.open("rb")) as file:
                return file.read(DIGEST) == hashlib.file_digest(file, "sha256").digest()
        except OSError:
            return False

    def load(self) -> T:
        try:
            content = memoryview(patiently(self.path.read_bytes))
        except FileNotFoundError:
            raise OSError(f"The cache entry {self.path} was removed. Run again, and it will be recomputed.") from None
        if content[:DIGEST] != hashlib.sha256(content[DIGEST:]).digest():
            raise OSError(f"The cache entry {self.path} is damaged. Run again, and it will be recomputed.")
        value: T = pickle.loads(content[DIGEST:])
        return value

    def save(self, value: object) -> None:
        content = pickle.dumps(value, protocol=5)
        digest = hashlib.sha256(content).digest()
        with uninterrupted():
            descriptor, partial = tempfile.mkstemp(dir=self.folder, suffix=".partial")
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(digest)
                    file.write(content)
                patiently(lambda: self._take(Path(partial)))
            finally:
                remove_file(Path(partial))

    def _take(self, partial: Path) -> None:
        try:
            partial.replace(self.path)
        except OSError as error:
            if not (may_be_in_use(error) and self.use()):  # another run has stored the same, and is reading it
                raise
