"""A study is checked and laid out from its study file alone, for the analysis plan. Start at `check_without_data`."""

from collections.abc import Iterator
from dataclasses import replace

from rtbmi.methods.contract import observed_model
from rtbmi.methods.feasibility.data import check_plan
from rtbmi.methods.feasibility.events import each_exists
from rtbmi.methods.multiplicity.findings import check_testing, warnings_about_testing
from rtbmi.methods.plan import Plan, make_plan
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError, in_analysis, quoted, raise_errors, warning
from rtbmi.schemas.study import Analysis, Database, Events, ExportSettings, File, Study
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.extract import check_datasets_exist
from rtbmi.sources.machine.system import last_part
from rtbmi.sources.output_checks import check_export, check_outputs
from rtbmi.sources.planned_arms import arms_of
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.stand_in import stand_in
from rtbmi.sources.validate import check_settings, located

# A refusal of one of these keys rests on names alone, and so holds for any data. Any other may be the stand-in's fault.
KEYS_OF_NAMES = (
    *("ancillary", "average", "borrow_from", "contrasts", "delta", "doses"),
    *("events.donors", "mmrm", "ranks", "tipping"),
)


def check_without_data(file: StudyFile) -> list[Finding]:
    """Return the warnings about a study's settings, or raise the errors that any data would meet."""
    study = as_unblinded(file.study)
    raise_errors([*_check_settings(file), *_check_datasets(file), *_check_arms(file)])

    prepared = {analysis.id: stand_in(study, analysis, copies=1) for analysis in study.analysis}
    plans = {analysis.id: plan_of(analysis, prepared[analysis.id]) for analysis in study.analysis}
    raise_errors(in_analysis(each, file.name, name) for name, plan in plans.items() for each in _check_names(plan))

    # The size of the imputed data depends on the real subjects, and the plan needs no library for RTF.
    of_report = replace(file, study=study.model_copy(update={"output": ExportSettings()}))
    findings = [*check_outputs(of_report, prepared), *check_testing(study.testing, plans)]
    if study.output.imputed and all(map(observed_model, study.analysis)):
        findings += check_export(file.name, study, prepared)
    raise_errors(finding if finding.file else replace(finding, file=file.name) for finding in findings)

    warnings = [replace(each, file=file.name) for each in (*_about_arms(study), *warnings_about_testing(study))]
    return warnings + [
        in_analysis(each, file.name, analysis.id) for analysis in study.analysis for each in analysis.remarks
    ]


def as_unblinded(study: Study) -> Study:
    """Return the study as it will be at its final analysis, which is what a plan describes."""
    analyses = tuple(analysis.model_copy(update={"dummy_arms": {}}) for analysis in study.analysis)
    return study.model_copy(update={"study": study.study.model_copy(update={"blind": False}), "analysis": analyses})


def plan_of(analysis: Analysis, data: Prepared) -> Plan:
    """Return the plan for a stand-in. It takes no fallback, since only the real data can call for one."""
    events = analysis.events
    if isinstance(events, Events):
        events = events.model_copy(update={"fallback": None})
    elif events:
        events = tuple(kind.model_copy(update={"fallback": None}) for kind in events)
    return make_plan(data.trial, analysis.method.model_copy(update={"events": events}))


def source_names(study: Study) -> list[str]:
    """Return the names that the report will give the datasets, in order of first use and with any ADSL last."""
    sources = {role_of(name): source for name, source in study.data.datasets.items()} | {"bds": study.data.bds}
    used = [sources[role] for role in study.analyses_by_role]
    return [_name_of(source) for source in (*used, *filter(None, [study.data.adsl]))]


def _name_of(source: str | File | Database | None) -> str:
    if isinstance(source, Database):
        return source.table or "[query]"
    return last_part(source.path if isinstance(source, File) else source) if source else "[dataset]"


def _check_settings(file: StudyFile) -> list[Finding]:
    findings: list[Finding] = []
    for analysis in file.study.analysis:
        try:
            with located(file, analysis.id):
                raise_errors(check_settings(analysis))
        except InputError as error:
            findings += error.findings
    return findings


def _check_datasets(file: StudyFile) -> Iterator[Finding]:
    """Yield an error for a dataset that [data] lacks. A file that names no data at all is only not ready to run."""
    data = file.study.data
    names = {role_of(name): name for name in data.datasets}
    yield from check_datasets_exist(file, names, has_bds=bool(data.bds) or not names)


def _check_arms(file: StudyFile) -> Iterator[Finding]:
    study = file.study
    if len(study.study.arms) > limits.ARMS:
        problem = f"There are {len(study.study.arms)} arms; the limit is {limits.ARMS}."
        yield Finding(file.name, "key study.arms", problem, "List only those that are compared.")
    for analysis in study.analysis:
        for finding in each_exists("reference", "arm", [analysis.reference], arms_of(study, analysis)):
            yield in_analysis(_with_source_of_arms(finding), file.name, analysis.id)


def _check_names(plan: Plan) -> Iterator[Finding]:
    # Whether any baseline has to be filled in depends on the data.
    for finding in check_plan(replace(plan, trial=replace(plan.trial, baseline_is_filled=None))):
        if finding.place.startswith(tuple(f"key {key}" for key in KEYS_OF_NAMES)):
            yield _with_source_of_arms(finding)


def _with_source_of_arms(finding: Finding) -> Finding:
    """Return a refusal with a word on where the arms come from, if it is of an arm, as the fault may lie there."""
    is_of_an_arm = "no arm " in finding.problem or "no dose " in finding.problem
    return replace(finding, remedy=finding.remedy + " With no data, the arms are those of study.arms." * is_of_an_arm)


def _about_arms(study: Study) -> Iterator[Finding]:
    if not study.study.arms:
        arms = dict.fromkeys(arm for analysis in study.analysis for arm in arms_of(study, analysis))
        problem = f"It is not set, so the plan has only the arms that other keys imply: {quoted(arms)}."
        yield warning("key study.arms", problem, "List every arm with its share, as in { Placebo = 1, Drug = 2 }.")
