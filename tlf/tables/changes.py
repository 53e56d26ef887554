"""What changed since the previous run, for the first page of a refreshed report."""

from rtbmi.schemas.outputs import Changes
from rtbmi.tlf.model import Group, Output, Table, stub

MOST_OF_A_KIND = 12


def changes_table(changes: Changes, endpoints: set[str]) -> Output:
    """`endpoints` says how the comparisons at an endpoint begin; they go before other estimates."""
    kinds: dict[str, list[list[str]]] = {}
    for change in changes.items:
        kinds.setdefault(change.kind, []).append([change.what, change.before, change.after])
    groups = [] if "Conclusions flipped" in kinds else [Group("No conclusion flipped", [])]
    for kind, rows in kinds.items():
        rows.sort(key=lambda row: not row[0].startswith(tuple(endpoints)))
        most = len(rows) if kind == "Conclusions flipped" else MOST_OF_A_KIND
        more = [[f"and {len(rows) - most} more", "", ""]] * (len(rows) > most)
        groups.append(Group(f"{kind} ({len(rows)})", rows[:most] + more))
    notes = [f"The previous run is {changes.since}. The command rtbmi diff lists every change."]
    table = Table([stub(), stub("Before"), stub("Now")], groups)
    # Number 0, so that the other tables keep their numbers from one run to the next.
    return Output("changes", "What Changed Since the Previous Run", table, notes, number="0")
