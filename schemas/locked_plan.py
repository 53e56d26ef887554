"""These records say how a run stands to the plan that was locked in its ledger. See docs/lock.md."""

from dataclasses import dataclass

WHOLE_ANALYSIS = "analysis"  # This stands in place of a key, where an analysis was added or removed.


@dataclass(frozen=True)
class Deviation:
    """This is a row of deviations.csv. A key that is not set has an empty value."""

    analysis: str  # empty for a key of the study as a whole
    key: str
    locked: str
    now: str


@dataclass(frozen=True)
class Lock:
    time: str
    plan_sha256: str
    unblinded_run: str  # the study's first run with real arms, if that came before this lock
    changes: tuple[Deviation, ...] = ()  # from the lock before it


@dataclass(frozen=True)
class LockedPlan:
    locks: tuple[Lock, ...]  # the oldest first
    deviations: tuple[Deviation, ...]  # from the last of them
    # These are from the last lock that no unblinded run came before, and are None if there is no such lock.
    since_blind_lock: tuple[Deviation, ...] | None
