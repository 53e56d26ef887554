"""A study is validated whole: each analysis's settings, data and models, with all findings reported together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from rtbmi.methods.contract import all_estimators, estimators_of
from rtbmi.methods.feasibility.data import check_plan, notes_about_speed
from rtbmi.methods.feasibility.settings import check_method
from rtbmi.methods.monitoring.figures import Monitoring, monitor
from rtbmi.methods.monitoring.follow_up import FollowUp
from rtbmi.methods.multiplicity.findings import check_testing, warnings_about_testing
from rtbmi.methods.multiplicity.hypotheses import analysis_of, place_of
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.numerics.progress import working
from rtbmi.methods.plan import Plan, make_plan, notes_about_nesting
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import Finding, InputError, in_analysis, quoted, raise_errors, refusal, warning
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Study
from rtbmi.sources.adam.events.disposition import as_analysed
from rtbmi.sources.adam.events.interim import refuse_interim
from rtbmi.sources.adam.follow_up import read_follow_up
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.adam.subjects.dummy_arms import TooEarly
from rtbmi.sources.output_checks import check_outputs
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.table import StudyTables


@dataclass(frozen=True)
class Validated:
    """This holds a study that is known to be sound. The mappings are by analysis id, in the file's order.

    Analyses that select the same data have the same entry in `selected`, so it may be cached once for them all. An
    entry in `prepared` adds the findings about that analysis's own method, and must not be shared.
    """

    selected: dict[str, Prepared]
    prepared: dict[str, Prepared]
    plans: dict[str, Plan]  # with the fits that the checks made, from which the analyses go on
    findings: list[Finding]  # warnings and notes about the study as a whole
    # A blinded study has these two. An analysis that is not run has no plan, and may have no data either.
    follow_ups: dict[str, FollowUp] = field(default_factory=dict)
    not_run: dict[str, tuple[Finding, ...]] = field(default_factory=dict)  # with the refusals, as warnings

    @property
    def trials(self) -> dict[str, Trial]:
        return {name: data.trial for name, data in self.selected.items()}


def validate_study(file: StudyFile, tables: StudyTables) -> Validated:
    """Validate a study against its tables. Analyses that select the same data share one pass through them."""
    by_selection: dict[str, Prepared] = {}

    def prepared_for(analysis: Analysis) -> Prepared:
        key = repr(analysis.selection)
        if key not in by_selection:
            by_selection[key] = prepare(tables.of(analysis.dataset), file.study.columns, analysis.selection)
        return by_selection[key]

    return check_analyses(file, prepared_for, tables.findings, _read_follow_ups(file, tables))


def _read_follow_ups(file: StudyFile, tables: StudyTables) -> dict[str, FollowUp]:
    """Return by id the follow-up of each analysis of a blinded study, or raise the errors of them all."""
    study, follow_ups, findings = file.study, {}, list[Finding]()
    by_selection: dict[str, FollowUp] = {}
    for analysis in study.analysis if study.study.blind else ():
        key, own = repr(analysis.selection), tables.of(analysis.dataset)
        try:
            with located(file, analysis.id):
                if key not in by_selection:
                    by_selection[key] = read_follow_up(own, study.columns, analysis.selection, study.monitoring.site)
            follow_ups[analysis.id] = by_selection[key]
        except InputError as error:
            findings += error.findings
    raise_errors(findings)
    return follow_ups


def check_analyses(
    file: StudyFile,
    prepared_for: Callable[[Analysis], Prepared],
    about_sources: Sequence[Finding],
    follow_ups: Mapping[str, FollowUp] | None = None,
) -> Validated:
    """Validate a study, or raise all its errors. `prepared_for` gives an analysis's data, directly or from a task."""
    findings: list[Finding] = []
    follow_ups, not_run = dict(follow_ups or {}), dict[str, tuple[Finding, ...]]()
    selected, plans = {}, {}
    with working("Checking the data", len(file.study.analysis)) as work:
        for analysis in file.study.analysis:
            try:
                with passing_over(file, analysis.id, not_run, TooEarly):
                    follow_up = follow_ups.get(analysis.id)
                    selected[analysis.id] = _data_of(analysis, prepared_for, follow_up)
                    plans[analysis.id] = _plan_of(analysis, selected[analysis.id], follow_up)
            except InputError as error:
                findings += error.findings
            work.advance(1)
    raise_errors(findings)

    _pass_over_empty_levels(file, plans, not_run)
    study = file.study.with_only(plans)
    prepared = {analysis.id: as_analysed(selected[analysis.id], analysis) for analysis in study.analysis}
    about_keys = [
        *(check_testing(study.testing, plans) or warnings_about_testing(study)),
        *_about_arms(study, prepared),
    ]
    for analysis in () if study.lacks_primary else study.analysis:
        # An id does not make an analysis the primary one, though its author may think so.
        if match_key(analysis.id) == "primary" and study.primary is not analysis and not study.study.primary:
            problem = f'The report leads with the first analysis, "{study.primary.id}", and not with "{analysis.id}".'
            about_keys.append(warning("key study.primary", problem, "Set it to the id of the primary analysis."))
    about_keys = [replace(finding, file=file.name) for finding in about_keys]
    about_study = [*_about_the_run(file, follow_ups, not_run), *about_sources, *about_keys]
    about_study += check_outputs(replace(file, study=study), prepared) if prepared else ()
    for name, plan in plans.items():
        notes = [*notes_about_nesting(prepared[name].trial, plan.method), *notes_about_speed(plan)]
        about_study += [in_analysis(note, file.name, name) for note in notes]
    raise_errors(about_study)
    return Validated(selected, prepared, plans, about_study, follow_ups, not_run)


def _pass_over_empty_levels(file: StudyFile, plans: dict[str, Plan], not_run: dict[str, tuple[Finding, ...]]) -> None:
    """Take out the plan of each blinded analysis that has no subject yet in a level that a hypothesis is about."""
    testing = file.study.with_only(plans).testing
    if not (testing and file.study.study.blind):
        return
    by_place = {finding.place: finding for finding in check_testing(testing, plans)}
    lacking = [test for test in testing.own_tests if test.level and place_of(test, "level") in by_place]
    for name, test in {analysis_of(test, plans): test for test in lacking}.items():
        not_run[name] = (_as_not_run(replace(by_place[place_of(test, "level")], file=file.name)),)
        del plans[name]


def _about_the_run(
    file: StudyFile, follow_ups: Mapping[str, FollowUp], not_run: Mapping[str, Sequence[Finding]]
) -> Iterator[Finding]:
    """Yield the findings that say that a run is partial or blinded, and what it could not do for that."""
    if file.study.is_partial:
        problem = f"This run is partial. It leaves out {quoted(file.study.left_out) or 'no analysis'}."
        yield Finding(file.name, "--only", problem, "", "note")
    if file.study.study.blind:
        yield Finding(file.name, "key study.blind", DUMMY_ARMS, "", "note")
        yield from follow_ups[file.study.primary.id].findings
    for refusals in not_run.values():
        yield from refusals


def _about_arms(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Finding]:
    """Yield a warning if the data have an arm that `study.arms` does not, as may show only at unblinding."""
    planned = set(map(match_key, study.study.arms))
    arms = dict.fromkeys(arm for data in prepared.values() for arm in data.trial.arms)
    if planned and (others := [arm for arm in arms if match_key(arm) not in planned]):
        problem = f"The data have the arms {quoted(others)}, which this key does not."
        yield warning("key study.arms", problem, "Check that they are the planned ones, and spell them alike.")


def check_settings(analysis: Analysis) -> list[Finding]:
    """Return the errors in an analysis's keys that show without any data."""
    about_settings = check_method(analysis)
    if analysis.lead not in [estimator.name for estimator in estimators_of(analysis)]:
        lead = next(estimator for estimator in all_estimators() if estimator.name == analysis.lead)
        problem = f"The analysis has no {lead.asked_for_by or f'key {lead.key}'}."
        about_settings.append(refusal("key lead", problem, "Add one, or remove the key."))
    if not analysis.has_baseline and analysis.missing_baseline != "error":
        problem = "With has_baseline = false no baseline is used, so none can be missing."
        about_settings.append(refusal("key missing_baseline", problem, "Remove the key."))
    return about_settings


def _data_of(analysis: Analysis, prepared_for: Callable[[Analysis], Prepared], follow_up: FollowUp | None) -> Prepared:
    """Return the data that an analysis selects, or raise the errors in its settings and its data."""
    about_settings = check_settings(analysis)
    try:
        if follow_up and follow_up.is_under_way and (awaited := follow_up.visits_with_no_value):
            raise TooEarly([refusal("key visits", f"No subject has a value at {quoted(awaited)} yet.", "")])
        data = prepared_for(analysis)
    except TooEarly:
        raise_errors(about_settings)
        raise
    except InputError as error:
        raise_errors([*about_settings, *error.findings])
        raise
    if data.interim and "not_yet_due" in analysis.must_state:
        about_settings.append(refuse_interim(data.interim))
    raise_errors(about_settings)
    return data


def _plan_of(analysis: Analysis, data: Prepared, follow_up: FollowUp | None) -> Plan:
    """Return the analysis's plan, or raise whatever keeps its models from these data.

    A blinded study passes over a refusal that further data, or another split into arms, might mend. A lack of retrieved
    dropouts counts as one, since its monitoring is there to show that.
    """
    with one_blas_thread():  # results rest on the fits that are made here
        plan = make_plan(data.trial, analysis.method)
        errors = [finding for finding in check_plan(plan) if finding.severity == "error"]
        if errors and follow_up:
            is_settled = not (follow_up.is_under_way or plan.lacks_retrieved_dropouts)
            raise_errors(_under_any_split(errors, data.trial, analysis) if is_settled else ())
            raise TooEarly(errors)
    raise_errors(errors)
    return plan


OTHER_SPLITS = 3


def _under_any_split(errors: Sequence[Finding], trial: Trial, analysis: Analysis) -> list[Finding]:
    """Return the errors that are about no arm, and that stay word for word when the dummy arms are shuffled."""
    lasting = [error for error in errors if not any(f'"{arm}"' in str(error) for arm in trial.arms)]
    for seed in range(OTHER_SPLITS if lasting else 0):
        shuffled = replace(trial, arm=np.random.default_rng(seed).permutation(trial.arm))
        again = check_plan(make_plan(shuffled, analysis.method))
        lasting = [error for error in lasting if error in again]
    return lasting


def _as_not_run(finding: Finding) -> Finding:
    return replace(finding, severity="warning", caution="analysis not run")


@contextmanager
def passing_over(
    file: StudyFile, analysis: str, not_run: dict[str, tuple[Finding, ...]], kind: type[InputError] = InputError
) -> Iterator[None]:
    """Do as `located` does. In a blinded study, a refusal of this `kind` only joins `not_run`, as warnings."""
    try:
        with located(file, analysis):
            yield
    except kind as error:
        if not file.study.study.blind:
            raise
        not_run[analysis] = tuple(map(_as_not_run, error.findings))


@contextmanager
def located(file: StudyFile, analysis: str) -> Iterator[None]:
    """Name the file and the analysis in any finding that is raised within, and names no file of its own."""
    try:
        yield
    except InputError as error:
        findings = []
        for finding in error.findings:
            key, remedy = finding.place.removeprefix("key "), finding.remedy
            if key in file.inherited.get(analysis, ()) and "remove the key" in remedy.lower():
                remedy += f" It comes from based_on, so {key} = [] removes it."
            findings.append(in_analysis(replace(finding, remedy=remedy), file.name, analysis))
        raise type(error)(findings) from None


def monitoring_of(file: StudyFile, validated: Validated) -> Monitoring | None:
    """Return a blinded study's monitoring, with no earlier refresh to show a trend by, or None for any other study."""
    if not file.study.study.blind:
        return None
    return monitor(file.study, validated.follow_ups, validated.trials, validated.not_run)


def findings_of(file: StudyFile, validated: Validated, results: Mapping[str, Result]) -> list[Finding]:
    """Return the warnings and notes about the study, and then those about each analysis's data and results."""
    findings = list(validated.findings)
    findings += [finding for refusals in validated.not_run.values() for finding in refusals]
    for name, result in results.items():
        findings += findings_of_analysis(file.name, name, validated.prepared[name], result)
    return list(dict.fromkeys([*findings, *about_decisions(file, results)]))


def findings_of_analysis(file: str, name: str, data: Prepared, result: Result) -> list[Finding]:
    return [*data.findings, *(in_analysis(finding, file, name) for finding in result.findings)]


def about_decisions(file: StudyFile, results: Mapping[str, Result]) -> list[Finding]:
    """Return the warnings about the testing procedure, now that the results are known."""
    return [
        replace(finding, file=file.name) for finding in warnings_about_testing(file.study.with_only(results), results)
    ]
