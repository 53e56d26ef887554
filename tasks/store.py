"""Where tasks keep their results. Prefect gets only a handle, so no subject's data can reach its server."""

import hashlib
import os
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from rtbmi.audit.interrupts import uninterrupted

T = TypeVar("T", covariant=True)

DIGEST = 32  # bytes of SHA-256 at the start of each entry


def home() -> Path:
    """The cache and the embedded server's state. Private to the user, since the cache holds subjects' data."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rtbmi")
    return Path(os.environ.get("RTBMI_HOME") or default).expanduser().absolute()


def private_folder(name: str) -> Path:
    folder = home() / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Stored(Generic[T]):
    """A value in the cache, under a hash of its content or of all that it is computed from."""

    folder: str
    key: str

    @property
    def path(self) -> Path:
        return Path(self.folder, f"{self.key}.value")

    @property
    def record(self) -> Path:
        """Prefect's own note that the task has run."""
        return Path(self.folder, self.key)

    def use(self) -> bool:
        """Whether the value is there and whole. Marks it as used, which keeps it from being pruned."""
        try:
            os.utime(self.path)
            with self.path.open("rb") as file:
                return file.read(DIGEST) == hashlib.file_digest(file, "sha256").digest()
        except OSError:
            return False

    def load(self) -> T:
        content = memoryview(self.path.read_bytes())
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
                Path(partial).replace(self.path)
            finally:
                Path(partial).unlink(missing_ok=True)
