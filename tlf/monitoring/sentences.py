"""These sentences sum up a blinded trial's monitoring, for the report's first page and for the terminal."""

from collections.abc import Iterator
from math import isnan

from rtbmi.methods.monitoring import feasibility
from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.wording import counted, fixed, join_with_and, lower_first, visit_name
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.schemas.study import Study
from rtbmi.tlf.monitoring.tables import (
    group_named,
    in_doubt,
    percent_text,
    refusal_reasons,
    response_named,
    rows_of,
    sd_text,
)


def monitoring_summary(study: Study, monitoring: Monitoring, most: int = 3) -> list[str]:
    """Return a short paragraph on each topic, after one that says that the arms are dummies."""
    topics = [
        follow_up_sentences(monitoring),
        discontinuation_sentences(monitoring),
        feasibility_sentences(monitoring, most),
        trend_sentences(study, monitoring),
        dry_run_sentences(study, monitoring, most),
    ]
    return [DUMMY_ARMS, *map(" ".join, topics)]


def follow_up_sentences(monitoring: Monitoring) -> Iterator[str]:
    last = rows_of(monitoring.visits)[-1]
    endpoint = visit_name(last.visit)
    yield f"{counted(last.enrolled, 'subject is', 'subjects are')} enrolled."
    if last.due:
        missed = f", {last.missed} missed" if last.missed else ""
        states = f"{last.seen} seen, {last.overdue} overdue{missed} and {last.lost} lost"
        yield f"{endpoint} is due for {last.due} of them: {states}."
    else:
        yield f"Nobody is yet due at {endpoint}."
    if len(monitoring.overdue):
        to_call = counted(len(monitoring.overdue), "subject is", "subjects are")
        yield f"{to_call} overdue for some visit, and listed in overdue.csv to be called."
    else:
        yield "Nobody is overdue for any visit."


def discontinuation_sentences(monitoring: Monitoring) -> Iterator[str]:
    table, endpoint = monitoring.discontinuations, visit_name(monitoring.follow_up.visits[-1])
    if table.empty:
        yield "Nobody has discontinued." if monitoring.follow_up.status_columns else "The data do not record them."
        return
    commonest = rows_of(table)[0]
    subjects = counted(int(table["discontinued"].sum()), "subject has", "subjects have")
    yield f'{subjects} discontinued. The commonest reason is "{commonest.reason}" ({commonest.discontinued}).'
    if due := table["due"].sum():
        yield f"Of the {due} among them who are due at {endpoint}, {table['seen'].sum()} had it measured."


def trend_sentences(study: Study, monitoring: Monitoring) -> Iterator[str]:
    *earlier, now = rows_of(monitoring.trend)
    endpoint = visit_name(monitoring.follow_up.visits[-1])
    if isnan(now.sd):
        yield f"Too few subjects have a value at {endpoint} for an SD."
    else:
        yield f"The pooled SD of the {response_named(study, monitoring)} at {endpoint} is {sd_text(now.sd)}."
    if not isnan(now.dropout_rate):
        yield f"The dropout rate there is {percent_text(now.dropout_rate)}."
    if earlier and not isnan(earlier[-1].sd + earlier[-1].dropout_rate):
        before = earlier[-1]
        cut = f", of {before.data_cut}," if before.data_cut else ""
        yield f"At the cut before{cut} they were {sd_text(before.sd)} and {percent_text(before.dropout_rate)}."


def feasibility_sentences(monitoring: Monitoring, most: int) -> Iterator[str]:
    """Yield what is in doubt, of which at most `most` are named, or else that nothing is."""
    doubts, table = in_doubt(monitoring), monitoring.feasibility
    for row in doubts[:most]:
        projected = f"{fixed(row.projected, 0)} projected from those enrolled"
        numbers = f"{row.seen} so far, {projected}, and {fixed(row.needed, 0)} needed"
        yield f'{group_named(row)} (analysis "{row.analysis}"): {row.verdict}, with {numbers}.'
    if doubts[most:]:
        yield f"{counted(len(doubts) - most, 'more group falls', 'more groups fall')} short."
    plurals = {
        feasibility.RETRIEVED: feasibility.RETRIEVED,
        feasibility.STRATUM: "strata",
        feasibility.SUBGROUP: "subgroups",
    }
    verdicts = {plurals[str(kind)]: set(rows["verdict"]) for kind, rows in table.groupby("requirement", sort=False)}
    enough = [kind for kind, found in verdicts.items() if found == {feasibility.ENOUGH}]
    on_course = [kind for kind, found in verdicts.items() if found - {feasibility.ENOUGH} == {feasibility.ON_COURSE}]
    too_early = [kind for kind, found in verdicts.items() if feasibility.TOO_EARLY in found]
    for kinds, verdict in (
        (enough, "There are enough subjects for"),
        (on_course, "The trial is on course for"),
        (too_early, "It is too early to tell for"),
    ):
        if kinds:
            yield f"{verdict} the {join_with_and(kinds)}."
    if table.empty:
        yield "No analysis needs retrieved dropouts, strata or subgroups."


def dry_run_sentences(study: Study, monitoring: Monitoring, most: int) -> Iterator[str]:
    total, not_run = len(study.analysis), list(monitoring.not_run)
    if not not_run:
        yield "Every analysis ran on the dummy arms."
        return
    yield f"{total - len(not_run)} of {counted(total, 'analysis', 'analyses')} ran on the dummy arms."
    by_reason: dict[str, list[str]] = {}
    for name in not_run:
        by_reason.setdefault(refusal_reasons(monitoring, name)[0], []).append(name)
    for reason, names in list(by_reason.items())[:most]:
        yield f"Not run, {quoted(names, 6)}: {lower_first(reason)}"
    if study.with_only({each.id for each in study.analysis} - set(not_run)).lacks_testing:
        yield "So the testing procedure was not run either."
