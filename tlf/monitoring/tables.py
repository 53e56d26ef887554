"""These tables show a blinded trial's follow-up, its discontinuations, its feasibility and their trend."""

from collections.abc import Iterator
from math import floor, isnan, log10
from typing import Any

from rtbmi.methods.monitoring import feasibility
from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.wording import NOT_ESTIMABLE, counted, fixed, join_with_and, upper_first, visit_name
from rtbmi.schemas.study import Study
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import StudyResults
from rtbmi.tlf.text.terms import count

Row = Any  # of one of the monitoring's tables, with its columns as attributes

STATES = ("seen", "overdue", "missed", "lost")
MOST_REFRESHES = 12  # The table of the trend shows only the latest so many.
MOST_GROUPS = 12  # Of more strata or subgroups than this, those that have enough subjects are only counted.
MOST_SITES_BY_VISIT = 100  # With more rows than this, a site is shown only at the visits where it lacks a value.


def response_named(study: Study, monitoring: Monitoring) -> str:
    """Return what the pooled SD is of, such as "change from baseline in HbA1c"."""
    analysis, parameter = study.primary, monitoring.follow_up.parameter
    if analysis.response == "value":
        return f"{'log ' * analysis.on_logs}value of {parameter}"
    return f"{analysis.response.replace('-', ' ')} from baseline in {'log ' * analysis.on_logs}{parameter}"


def sd_text(sd: float) -> str:
    """Return an SD to three digits."""
    return fixed(sd, max(0, 2 - floor(log10(sd))) if sd > 0 else 1)


def percent_text(share: float) -> str:
    return NOT_ESTIMABLE if isnan(share) else f"{fixed(100 * share, 1)}%"


def states_notes(study: Study, monitoring: Monitoring) -> list[str]:
    """Return the footnotes that say when a visit is due, and define what can become of it."""
    follow_up, grace = monitoring.follow_up, study.monitoring.grace_days
    if not follow_up.is_under_way:
        due = "No subject is ongoing, so every visit is due."
    elif follow_up.cut:
        due = (
            f"A visit is due once it is attended, or {grace} days after its usual day, counted from the subject's "
            f"start to the cut of {follow_up.cut}."
        )
    else:
        due = "The data have no dates, so a visit is due once the subject has attended it, passed it, or left."
    told_by = f" Statuses are from {join_with_and(follow_up.status_columns)}." * bool(follow_up.status_columns)
    return [
        f"{due} Seen = has a value of {follow_up.parameter}, on or off treatment. Overdue = still in the study, and "
        "not seen since; overdue.csv lists these subjects. Missed = seen later, or completed the study. Lost = left "
        f"the study.{told_by}"
    ]


def _state_cells(row: Row) -> list[str]:
    return [str(row.enrolled), str(row.due), *(count(getattr(row, state), row.due) for state in STATES)]


STATE_COLUMNS = [Column("Enrolled"), Column("Due"), *(Column(f"{state.capitalize()},\nn (%)") for state in STATES)]
OF_DUE = "Percentages are of those who are due."


def follow_up_table(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    rows = [[visit_name(row.visit), *_state_cells(row), sd_text(row.sd)] for row in rows_of(monitoring.visits)]
    table = TextTable([text_column("Visit"), *STATE_COLUMNS, Column("Pooled SD")], [Group("", rows)])
    about_sd = (
        f"{OF_DUE} The SD is that of the observed {response_named(study.whole, monitoring)}. It is of all arms "
        "together and is not adjusted, so a treatment effect makes it larger than the SD within an arm."
    )
    yield Output("Follow-up by Visit", table, [*states_notes(study.whole, monitoring), about_sd], number="M1")


def rows_of(table: Any) -> list[Row]:
    return list(table.itertuples())


def sites_table(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    sites, column = monitoring.sites, monitoring.follow_up.site_column
    if sites.empty:
        return
    notes = states_notes(study.whole, monitoring)
    if len(sites) <= MOST_SITES_BY_VISIT:
        groups = [
            Group(f"{column} {site}", [[visit_name(row.visit), *_state_cells(row)] for row in rows_of(rows)])
            for site, rows in sites.groupby("site", sort=False)
        ]
        head, notes = "Site and visit", [*notes, OF_DUE]
    else:
        by_visit = sites.groupby("visit", sort=False)
        groups = [
            Group(
                visit_name(str(visit)), [[row.site, *_state_cells(row)] for row in rows_of(rows) if row.due > row.seen]
            )
            for visit, rows in by_visit
        ]
        groups = [group for group in groups if group.rows] or [Group("No site lacks a visit that is due", [])]
        head = f"Visit and {column}"
        notes = [*notes, f"{OF_DUE} A site is shown only where it lacks a visit. monitoring.csv has every site."]
    yield Output("Follow-up by Site", TextTable([text_column(head), *STATE_COLUMNS], groups), notes, number="M2")


def discontinuations_table(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    table, follow_up = monitoring.discontinuations, monitoring.follow_up
    endpoint, enrolled = visit_name(follow_up.visits[-1]), len(follow_up.subjects)

    def cells(discontinued: int, due: int, seen: int) -> list[str]:
        return [count(discontinued, enrolled), str(due), count(seen, due)]

    rows = [[row.reason, *cells(row.discontinued, row.due, row.seen)] for row in rows_of(table)]
    total = ["All reasons", *cells(*(int(table[column].sum()) for column in ("discontinued", "due", "seen")))]
    heads = [
        f"Discontinued,\nn (% of {enrolled})",
        f"Of those,\ndue at {endpoint}",
        f"Of those, measured\nat {endpoint}, n (%)",
    ]
    note = "The data have no column of status or reasons, such as EOTSTT, DCTREAS or EOSSTT, so nothing can be counted."
    groups = [Group("Not recorded", [])]
    if follow_up.status_columns or rows:
        note = (
            "Subjects who stopped treatment or left the study. One who did both has the reason for stopping treatment."
        )
        groups = [Group("", [*rows, total])]
    body = TextTable([text_column("Reason"), *map(Column, heads)], groups)
    yield Output("Discontinuations, and Who Was Still Measured", body, [note], number="M3")


def in_doubt(monitoring: Monitoring) -> list[Row]:
    """Return the rows of feasibility that are neither met nor on course, the worst first, each group once."""
    worst_first = (feasibility.EMPTY, feasibility.TOO_FEW)
    rows = rows_of(monitoring.feasibility.drop_duplicates(["requirement", "group", "verdict"]))
    return [row for verdict in worst_first for row in rows if row.verdict == verdict]


def group_named(row: Row) -> str:
    """Return the name of a row of feasibility, such as "Subgroup SEX = F"."""
    between = ", " if row.requirement == feasibility.RETRIEVED else " "
    return f"{upper_first(row.requirement)}{between}{row.group}".strip(", ")


def feasibility_table(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    sharing: dict[tuple[tuple[str, ...], ...], list[str]] = {}  # Analyses that have the same rows are shown together.
    for analysis in study.whole.analysis:
        own = monitoring.feasibility[monitoring.feasibility["analysis"] == analysis.id]
        rows = [row for _, of_kind in own.groupby("requirement", sort=False) for row in _requirement_rows(of_kind)]
        refusals = [f"Not run: {reason}" for reason in refusal_reasons(monitoring, analysis.id)]
        rows.append(("Dry run on dummy arms", "", "", "", " ".join(refusals) or "Ran"))
        sharing.setdefault(tuple(rows), []).append(analysis.id)
    groups = [Group(f"Analys{'e' if ids[1:] else 'i'}s {', '.join(ids)}", rows) for rows, ids in sharing.items()]
    heads = ("With an\nendpoint", "Projected", "Needed")
    table = TextTable([text_column("Requirement"), *map(Column, heads), text_column("Verdict")], groups)
    notes = [
        "Counts are of all arms together. Projected = once the endpoint is due for everyone enrolled so far, at the "
        f"present rates. Needed = the total that gives every arm enough with a chance of {1 - feasibility.RISK:.0%}, "
        "if the subjects fall in the ratio of study.arms. Dropouts may well be more uneven than that. A dry run can "
        "fail, or pass, by the chance of its dummy split."
    ]
    yield Output("Feasibility of the Planned Analyses", table, notes, number="M4")


def _requirement_rows(of_kind: Any) -> Iterator[tuple[str, ...]]:
    """Yield the rows of one kind of requirement. Of a long list, those that are in order are only counted."""
    in_order = of_kind["verdict"].isin([feasibility.ENOUGH, feasibility.ON_COURSE])
    is_long = len(of_kind) > MOST_GROUPS
    for row in rows_of(of_kind[~in_order] if is_long else of_kind):
        numbers = ("" if isnan(number) else fixed(number, 0) for number in (row.projected, row.needed))
        yield group_named(row), str(row.seen), *numbers, upper_first(row.verdict)
    if is_long and in_order.any():
        kind, noun = upper_first(of_kind["requirement"].iloc[0]), "group" if in_order.all() else "other group"
        yield f"{kind}: {counted(in_order.sum(), noun)}", "", "", "", "Enough, or on course"


def refusal_reasons(monitoring: Monitoring, analysis: str) -> list[str]:
    """Return why an analysis was not run, with each place named as it is within that analysis."""
    reasons = []
    for finding in monitoring.not_run.get(analysis, ()):
        place = finding.place.removeprefix(f'analysis "{analysis}"').removeprefix(", ")
        reasons.append(f"{place}: {finding.problem}" if place and not place.startswith("key ") else finding.problem)
    return reasons


def trend_notes(study: Study, monitoring: Monitoring) -> list[str]:
    endpoint = visit_name(monitoring.follow_up.visits[-1])
    return [
        f"The SD is that of the observed {response_named(study, monitoring)} at {endpoint}, in all arms together. The "
        f"dropout rate is the share with no value at {endpoint}, among those whose window for it has closed. Earlier "
        "cuts are this study's blinded runs in the ledger."
    ]


def trend_table(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    endpoint, trend = visit_name(monitoring.follow_up.visits[-1]), monitoring.trend
    rows = [
        [
            row.data_cut or f"Refresh {row.Index + 1}",
            *(
                str(number)
                for number in (row.enrolled, row.discontinued, row.due - row.early, row.due - row.seen, row.seen)
            ),
            percent_text(row.dropout_rate),
            sd_text(row.sd),
        ]
        for row in rows_of(trend.tail(MOST_REFRESHES))
    ]
    heads = ["Enrolled", "Discontinued", f"{endpoint}:\nwindow closed", f"{endpoint}:\nno value", f"{endpoint}:\nseen"]
    columns = [text_column("Data cut"), *map(Column, [*heads, "Dropout\nrate", "Pooled SD"])]
    notes = trend_notes(study.whole, monitoring)
    if len(trend) > MOST_REFRESHES:
        notes.append(f"These are the last {MOST_REFRESHES} of {len(trend)} cuts. monitoring.csv has them all.")
    if trend[["sd", "dropout_rate"]].isna().any(axis=None):
        notes[0] += f" {NOT_ESTIMABLE} = not estimable."
    yield Output("Pooled SD and Dropout Rate, by Data Cut", TextTable(columns, [Group("", rows)]), notes, number="M5")
