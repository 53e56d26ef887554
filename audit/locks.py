"""`locked` is a lock between processes, which also holds on a drive that has no file locks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from rtbmi.sources.machine.faults import has_no_locks

LEASE = 30.0  # seconds for which a lease must go unrenewed before its holder counts as dead
QUIET = 2.0  # seconds of waiting that need no explanation

log = logging.getLogger("rtbmi")


@contextmanager
def locked(path: Path, patience: float = inf) -> Iterator[None]:
    """Hold the lock, or raise filelock's Timeout if another process still holds it after `patience` seconds."""
    try:
        # filelock's own fallback takes the lock file itself for a holder's marker, and would wait for ever.
        lock: BaseFileLock = FileLock(path, fallback_to_soft=False)
        _acquire(lock, patience)
    except OSError as error:
        if not has_no_locks(error):
            raise
        # The holder keeps renewing a marker. Only watching it for a whole lease shows that the holder is dead.
        lock = SoftFileLease(f"{path}.lease", lease_duration=LEASE, mode=0o644)
        _acquire(lock, max(patience, 1.2 * LEASE))
    try:
        yield
    finally:
        lock.release()


def _acquire(lock: BaseFileLock, patience: float) -> None:
    try:
        lock.acquire(timeout=min(patience, QUIET))
    except Timeout:
        if patience <= QUIET:
            raise
        log.info("Waiting for another process to release %s", lock.lock_file)
        lock.acquire(timeout=-1 if patience == inf else patience - QUIET)
