"""`show_missing` and `show_results` print the terminal's tables of what the data lack and what a run found."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.audit.manifest import read_manifest
from rtbmi.flows.run_log import stored_cautions
from rtbmi.methods.contract import all_measures, is_on_log_scale
from rtbmi.methods.descriptive import measured_at_endpoint, missing_by_visit
from rtbmi.methods.estimators.mean_words import MEANS
from rtbmi.methods.multiplicity.hypotheses import NOT_COMPUTED
from rtbmi.methods.multiplicity.words import ALL_PARTS, source_notes, within_level
from rtbmi.methods.trial import SubjectEvents, Trial
from rtbmi.methods.wording import fixed
from rtbmi.schemas.findings import Finding, headlines, quoted
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.schemas.study import Analysis, Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.terminal import say, show_table
from rtbmi.tlf.datasets.csv_files import read_results, unguarded
from rtbmi.tlf.results import variable_name
from rtbmi.tlf.text.terms import count, interval, is_statistic, p_value


def show_missing(prepared: Mapping[str, Prepared]) -> None:
    sharing: dict[int, list[str]] = {}
    for name, data in prepared.items():
        sharing.setdefault(id(data.trial), []).append(name)
    for names in sharing.values():
        data = prepared[names[0]]
        trial = data.trial
        arms = [missing_by_visit(trial, arm) for arm in trial.arm_order]
        rows = [["Subjects", *(str(arm.subjects) for arm in arms)]]
        rows += [
            [f"Missing at {visit}, n (%)", *(count(arm.subjects - arm.observed[k], arm.subjects) for arm in arms)]
            for k, visit in enumerate(trial.visits)
        ]
        show_table(f"{', '.join(names)}: {data.parameter}", ["", *(trial.arms[a] for a in trial.arm_order)], rows, 1)
        if trial.events:
            _show_events(trial, trial.events)
        for item in data.set_aside:
            say(f"{item.unit.capitalize()} set aside from {item.file}: {item.count}. {item.reason}.")


def _show_events(trial: Trial, events: SubjectEvents) -> None:
    measured = measured_at_endpoint(trial, events)
    subjects_by_row = []
    for kind in events.kinds:
        of_kind = f"{kind.name}: " if events.several else ""
        for cause in sorted(set(kind.cause.tolist()) - {""}):
            subjects_by_row.append((kind.name if cause == kind.name else of_kind + cause, kind.cause == cause))
    rows = []
    for label, subjects in [*subjects_by_row, ("(No event)", ~events.occurred)]:
        in_arms = [subjects & (trial.arm == arm) for arm in trial.arm_order]
        rows.append([label, *(f"{chosen.sum()} ({(chosen & measured).sum()})" for chosen in in_arms)])
    title = "Subjects with an event (and those of them with an endpoint)"
    if events.several:
        title += ", counted under each kind that they had"
    show_table(title, ["Reason", *(trial.arms[arm] for arm in trial.arm_order)], rows, 1)


def show_results(folder: Path) -> None:
    manifest = read_manifest(folder)
    study = Study.model_validate(manifest["settings"])
    if study.study.blind:
        _show_follow_up(folder)
    else:
        _show_analyses(folder, study)
    if "locks" in manifest:
        deviations = len(pd.read_csv(folder / "deviations.csv"))
        say(f"Deviations from the locked plan: {f'{deviations}, listed in deviations.csv' if deviations else 'none'}.")
    if "only" in manifest:
        say(f"This run is partial: it has only {quoted(manifest['only'])}.")


def _show_analyses(folder: Path, study: Study) -> None:
    cautions = stored_cautions(folder) if (folder / "findings.csv").exists() else {}
    _show_estimates(read_results(folder / "results.csv"), study.analysis, cautions)

    row: Any
    if (folder / "subgroups.csv").exists():
        subgroups, lines = read_results(folder / "subgroups.csv"), []
        for row in subgroups[subgroups["quantity"].str.endswith("interaction") & subgroups["primary"]].itertuples():
            estimator, _, _ = row.quantity.rpartition("-")  # it is empty for the one that gives the means
            estimator += f' "{variable_name(row)}"' if variable_name(row) else ""
            subgroup = f"{row.subgroup} ({estimator})" if estimator else row.subgroup
            lines.append([row.analysis, subgroup, row.inference, p_value(row.p_value)])
        show_table("Interactions of arm and subgroup", ["Analysis", "Subgroup", "Inference", "P-value"], lines, 3)

    if study.testing:
        lines = []
        for row in read_results(folder / "testing.csv").itertuples():
            numbers = [p_value(row.p_value), p_value(row.adjusted_p)]
            caution = headlines(cautions.get(row.analysis, ())) if row.analysis else ""
            origin = row.analysis or (NOT_COMPUTED if row.source else ALL_PARTS.lower())
            arms = _arms(row) + within_level(row) if row.analysis else ""
            lines.append([row.name, origin, arms, row.decision, *numbers, caution])
        heads = ["Hypothesis", "Analysis", "Arms", "Decision", "P-value", "Adjusted"]
        _show_with_cautions(f"Testing: {study.testing.procedure}, α = {study.testing.alpha:g}", heads, lines)
        for note in source_notes(study.testing.tests):
            say(note)

    # Each caution is printed in full under the results, since the log that first showed it may have scrolled away.
    users: dict[tuple[str, str, str], list[str]] = {}
    for name, findings in cautions.items():
        for finding in findings:
            users.setdefault((finding.caution, finding.problem, finding.remedy), []).append(name or "testing")
    for (headline, problem, remedy), names in users.items():
        say(f"Caution on {', '.join(names)}: {headline}. {problem} {remedy}".strip())


def _show_follow_up(folder: Path) -> None:
    """Print a blinded run's follow-up in place of its results, which are those of dummy arms."""
    figures = pd.read_csv(folder / "monitoring.csv", dtype=str, keep_default_na=False)
    columns = ["visit", "enrolled", "due", "seen", "overdue", "missed", "lost"]
    rows = [list(map(unguarded, row)) for row in figures[figures["table"] == "visits"][columns].to_numpy()]
    show_table("Follow-up, in all arms together", [column.capitalize() for column in columns], rows, 1)
    say(DUMMY_ARMS)


def _show_with_cautions(title: str, heads: list[str], lines: Sequence[list[str]]) -> None:
    """Print a table whose lines each end with the headlines of their cautions. That column goes if it is empty."""
    if any(line[-1] for line in lines):
        show_table(title, [*heads, "Caution"], lines, 4)
    else:
        show_table(title, heads, [line[:-1] for line in lines], 4)


def _show_estimates(table: pd.DataFrame, analyses: Sequence[Analysis], cautions: Mapping[str, list[Finding]]) -> None:
    """Print the comparisons at each endpoint and over each average, or the means if no analysis has two arms."""
    shown: list[tuple[Analysis, Any]] = []
    for analysis in analyses:
        rows = table[table["analysis"] == analysis.id]
        rows = rows[rows["visit"].isin([analysis.visits[-1], *analysis.average])]
        of_logs = {all_measures()[name].same_test_as for name in rows["quantity"]}
        rows = rows[~rows["quantity"].isin(of_logs)]  # their ratios stand for them
        shown += [(analysis, row) for row in rows.itertuples()]
    compared = [(analysis, row) for analysis, row in shown if all_measures()[row.quantity].compares_arms]
    lines = []
    for analysis, row in compared or shown:
        further_places = all_measures()[row.quantity].further_places
        places = 3 + (further_places(analysis) if further_places else 0)
        se = fixed(row.se, places) + " (log)" * is_on_log_scale(row.quantity)
        numbers = [fixed(row.estimate, places), se, interval(row.lower, row.upper, places), p_value(row.p_value)]
        if is_statistic(row.quantity):  # which has no limits
            numbers[2] = ""
        inference = row.inference + " (primary)" * row.primary
        quantity = row.quantity
        if analysis.response == "percent-change" and quantity in MEANS:
            quantity += " (% change)"
        of_what = row.visit if row.visit in analysis.average else variable_name(row)
        if of_what:
            quantity += f": {of_what}"
        caution = headlines(cautions.get(row.analysis, ())) if row.primary else ""
        lines.append([row.analysis, _arms(row), quantity, inference, *numbers, caution])
    heads = ["Analysis", "Arms", "Quantity", "Inference", "Estimate", "SE", "Interval", "P-value"]
    averaged = ", and averaged over visits" if any(analysis.average for analysis in analyses) else ""
    _show_with_cautions(f"At the endpoint{averaged}", heads, lines)
    if any(is_on_log_scale(row.quantity) for _, row in compared or shown):
        say("The SE of a ratio or an odds ratio is that of its log.")


def _arms(row: Any) -> str:
    return f"{row.arm} vs {row.reference}" if row.reference else str(row.arm or "All arms")
