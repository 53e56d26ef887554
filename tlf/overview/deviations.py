"""The first page, and a table, say when the plan was locked and how the run deviates from it."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from rtbmi.methods.wording import counted
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.locked_plan import WHOLE_ANALYSIS, Deviation, Lock, LockedPlan
from rtbmi.tlf.model import Group, Output, TextTable, text_column
from rtbmi.tlf.results import StudyResults

NOT_SET = "not set"
NOT_PROVED = (
    "A lock shows only what this ledger held, by this machine's clock. It does not prove that nobody had seen the real "
    "arms, by other software or in another folder, nor that the ledger was not rewritten."
)


def _when(lock: Lock) -> str:
    return f"{datetime.fromisoformat(lock.time):%Y-%m-%d %H:%M} UTC"


def _order(lock: Lock) -> str:
    if lock.unblinded_run:
        return f"after the unblinded run {lock.unblinded_run}"
    return "before any unblinded run in the ledger"


def lock_sentences(plan: LockedPlan) -> Iterator[str]:
    """Yield when the plan was first locked, and when it was locked again, each with whether the arms were known."""
    first, *again = plan.locks
    yield f"The plan was locked on {_when(first)}, {_order(first)} (hash {first.plan_sha256[:12]})."
    if again:
        last, times = again[-1], "" if len(again) == 1 else f" {len(again)} times, the last"
        yield f"It was locked again{times} on {_when(last)}, {_order(last)} (hash {last.plan_sha256[:12]})."


def deviation_phrases(deviations: Sequence[Deviation]) -> list[str]:
    """Return a phrase for each deviation. One that several analyses share, as by `based_on`, is worded once."""
    users: dict[tuple[str, str, str], list[str]] = {}
    for each in deviations:
        users.setdefault((each.key, each.locked, each.now), []).append(each.analysis)
    phrases = []
    for (key, locked, now), analyses in users.items():
        if key == WHOLE_ANALYSIS:
            phrases.append(f"{'analyses' if analyses[1:] else 'analysis'} {quoted(analyses, len(analyses))} {now}")
        else:
            where = f" in {quoted(analyses, len(analyses))}" if any(analyses) else ""
            phrases.append(f"{key}{where} was {locked or NOT_SET} and is now {now or NOT_SET}")
    return phrases


def plan_paragraphs(plan: LockedPlan, most: int | None = None) -> Iterator[str]:
    """Yield the locks and the deviations. With `most`, those past that many of each list are only counted."""

    def listed(deviations: Sequence[Deviation]) -> str:
        phrases = deviation_phrases(deviations)
        shown = phrases[:most]
        rest = [f"and {len(phrases) - len(shown)} more, which the table has"] if len(shown) < len(phrases) else []
        return "; ".join([*shown, *rest])

    yield " ".join(lock_sentences(plan))
    last_lock = "the last lock" if plan.locks[1:] else "it"
    if plan.deviations:
        yield f"{counted(len(plan.deviations), 'deviation')} from {last_lock}: {listed(plan.deviations)}."
    else:
        yield f"There is no deviation from {last_lock}."
    # To lock again once the results are known must not hide what has changed.
    if plan.locks[-1].unblinded_run and plan.since_blind_lock:
        how_many = counted(len(plan.since_blind_lock), "deviation")
        yield f"{how_many} from the last lock before unblinding: {listed(plan.since_blind_lock)}."


def _cells(deviation: Deviation) -> list[str]:
    if deviation.key == WHOLE_ANALYSIS:
        return [deviation.analysis, "The whole analysis", deviation.locked or "absent", deviation.now]
    return [deviation.analysis, deviation.key, deviation.locked or NOT_SET, deviation.now or NOT_SET]


def deviations_table(study: StudyResults) -> Iterator[Output]:
    plan = study.locked_plan
    if not plan:
        return

    def rows(deviations: Sequence[Deviation], if_none: str) -> list[list[str]]:
        return [_cells(each) for each in deviations] or [[if_none]]

    groups = [Group("This run, against the last lock", rows(plan.deviations, "No deviation"))]
    for number, lock in reversed(list(enumerate(plan.locks, 1))):
        heading = f"Lock {number}: {_when(lock)}, {_order(lock)}"
        changes = rows(lock.changes, "The same plan as the lock before") if number > 1 else []
        groups.append(Group(heading, [*changes, [f"SHA-256 of the plan: {lock.plan_sha256}"]]))
    table = TextTable([*map(text_column, ("Analysis", "Key", "Locked", "Changed to"))], groups)
    notes = ["Comments, order, the blinding, the data cut and the place of the data are no deviation.", NOT_PROVED]
    yield Output("Locks of the Plan, and Deviations from It", table, notes, number="L")
