"""What changed since the previous run, for the first table of a refreshed report."""

from collections.abc import Iterator

from rtbmi.schemas.outputs import Change
from rtbmi.tlf.model import Group, Output, TextTable, text_column
from rtbmi.tlf.results import StudyResults

MOST_OF_A_KIND = 12
FLIPPED = "flipped"  # ends the kinds of change that are never cut short


def changes_table(study: StudyResults) -> Iterator[Output]:
    if not study.changes:
        return
    by_kind: dict[str, list[Change]] = {}
    for change in study.changes.items:
        by_kind.setdefault(change.kind, []).append(change)
    # How the changes to comparisons at an endpoint begin. They go before other estimates.
    at_endpoint = tuple(
        f"{section.analysis.id}, visit {section.trial.visits[-1]}, {quantity}, "
        for section in study.sections
        for quantity in section.headline.comparisons
    )
    groups = [] if any(kind.endswith(FLIPPED) for kind in by_kind) else [Group("No conclusion flipped", [])]
    for kind, changes in by_kind.items():
        changes.sort(key=lambda change: not change.what.startswith(at_endpoint))
        most = len(changes) if kind.endswith(FLIPPED) else MOST_OF_A_KIND
        rows = [[change.what, change.before, change.after] for change in changes[:most]]
        if len(changes) > most:
            rows.append([f"and {len(changes) - most} more", "", ""])
        groups.append(Group(f"{kind} ({len(changes)})", rows))
    notes = [f"The previous run is {study.changes.since}. The command rtbmi diff lists every change."]
    table = TextTable([text_column(), text_column("Before"), text_column("Now")], groups)
    # Number 0, so that the other tables keep their numbers from one run to the next.
    yield Output("What Changed Since the Previous Run", table, notes, number="0")
