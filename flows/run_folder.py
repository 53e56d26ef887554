"""This chain of tasks, which `run` and `refresh` share, leads from data to a run folder. Start at `_contents`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtbmi.audit.current import describe, earlier_monitoring
from rtbmi.audit.diff import Run, compare, open_run
from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.inputs import analysed_values, input_files
from rtbmi.audit.plan_lock import locked_plan
from rtbmi.audit.run_folder import RunAttempt, seal
from rtbmi.flows.report import render_report
from rtbmi.flows.task_graph import CachedTasks, NotCached, TaskGraph
from rtbmi.methods.arms import Arm
from rtbmi.methods.contract import observed_model, without_unread
from rtbmi.methods.graph import Runner, StepFunction, analysis_graph, complete_block, fit_models
from rtbmi.methods.imputation.em import Sample
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.numerics.progress import working
from rtbmi.methods.plan import Plan
from rtbmi.methods.study_tables import result_tables
from rtbmi.methods.wording import join_with_and
from rtbmi.schemas.findings import in_analysis
from rtbmi.schemas.imputed_data import dataset_name
from rtbmi.schemas.outputs import Changes, file_name
from rtbmi.schemas.study import Study
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.extract import Extract
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.validate import Validated, about_decisions, check_analyses, passing_over, validate_study
from rtbmi.tasks.store import Stored, using_the_cache
from rtbmi.tasks.study import DERIVATIONS, EXPORT, EXPORT_ADAM, MONITOR, RENDER, STEPS, VALIDATE


@dataclass(frozen=True)
class StudyData:
    """A command reads and validates these before it starts a server, and its flow goes on from there."""

    file: StudyFile
    extract: Extract
    validated: Validated | None = None  # a flow that read the data itself has yet to validate them
    current_run: Path | None = None  # for a refresh: the study's, from before the data were read


_handed_over: ContextVar[StudyData | None] = ContextVar("handed_over", default=None)


@contextmanager
def handing_over(data: StudyData | None) -> Iterator[None]:
    """Give the data to the flow within, through `handed_over`. As a parameter, they would go to Prefect's server."""
    token = _handed_over.set(data)
    try:
        yield
    finally:
        _handed_over.reset(token)


def handed_over() -> StudyData | None:
    return _handed_over.get()  # a flow is pickled with the globals that it names, and a ContextVar cannot be


def _as_tasks(tasks: TaskGraph) -> Runner:
    """Return a runner that submits each step and gives a handle to its result. Subjects' data go by handle too."""
    # Hashing is slow, so each object is stored once. It is held here so that no other can take its id.
    stored: dict[tuple[int, tuple[str, ...]], tuple[object, Stored[Any]]] = {}

    def by_handle(argument: object, unread_keys: tuple[str, ...]) -> object:
        if not isinstance(argument, Plan | Sample | Arm):
            return argument
        key = (id(argument), unread_keys)
        if key not in stored:
            value = argument
            if isinstance(argument, Plan):
                value = argument.with_method(without_unread(argument.method, unread_keys))
            stored[key] = (argument, tasks.put(value))
        _, handle = stored[key]
        return handle

    def submit(label: str, function: StepFunction, *arguments: object) -> Stored[Any]:
        (step,) = (step for step in STEPS if step.function is function)
        return tasks.submit(step, label, *(by_handle(argument, step.unread_keys) for argument in arguments))

    return Runner(submit, when_done=tasks.when_done)


@using_the_cache()
def make_run(attempt: RunAttempt, data: StudyData, manifest: dict[str, Any], previous: Path | None = None) -> Path:
    """Make a run within a flow, and return its folder. The report opens with what changed since any `previous` run."""
    tasks = TaskGraph()
    contents = _contents(tasks, attempt.out, data, manifest, previous)
    _mark_of_a_run(tasks, data.file).save(None)
    return seal(attempt, *contents)


@using_the_cache()
def run_from_cache(attempt: RunAttempt, data: StudyData) -> Path | None:
    """Make the same run without Prefect and return its folder, or return None if any task has to be computed."""
    tasks = CachedTasks()
    if not _mark_of_a_run(tasks, data.file).use():
        return None
    tasks.log.say("Every task is in the cache, so no Prefect flow is run")
    try:
        contents = _contents(tasks, attempt.out, data, describe(data.file, data.extract), None)
    except NotCached:
        return None
    tasks.log.release()
    return seal(attempt, *contents)


def _mark_of_a_run(tasks: TaskGraph, file: StudyFile) -> Stored[None]:
    """Return a mark that these settings have run. Without it, new settings might show only at the last task."""
    return Stored(str(tasks.folder), fingerprint(("has run", file.study, file.templates)))


def _contents(
    tasks: TaskGraph, out: Path, data: StudyData, manifest: dict[str, Any], previous: Path | None
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Run the tasks, and return the run folder's files and its manifest. `out` has the ledger of earlier runs."""
    file, study, tables = data.file, data.file.study, data.extract.tables
    locked = locked_plan(out, file)
    with one_blas_thread():
        prepared, validated = _validate(tasks, data)

        # Each analysis imputes, applies its strategy, estimates, resamples and pools.
        runner, not_run = _as_tasks(tasks), dict(validated.not_run)
        pooled = {name: analysis_graph(plan, runner, name) for name, plan in validated.plans.items()}
        results = {}
        with working("Analyses", len(pooled)) as work:
            for name, handle in pooled.items():
                with passing_over(file, name, not_run):
                    results[name] = tasks.get(handle)
                    tasks.log.note((in_analysis(finding, file.name, name) for finding in results[name].findings), name)
                    tasks.log.say(f"Analysed {name}")
                tasks.log.note(not_run.get(name, ()))
                work.advance(1)
        tasks.log.note(about_decisions(file, results))
        pooled, prepared = ({name: handles[name] for name in results} for handles in (pooled, prepared))
        exports = _export_imputed(tasks, runner, file.as_written, prepared, validated.plans)

        manifest = {**manifest, "diagnostics": {name: asdict(result.diagnostics) for name, result in results.items()}}
        monitoring = None
        if study.study.blind:
            arguments = (tasks.put(validated.follow_ups), tasks.put(validated.trials), not_run)
            of_this_cut = tasks.get(tasks.submit(MONITOR, "follow-up", study, *arguments))
            monitoring = tasks.put(of_this_cut.after(earlier_monitoring(out, file)))
            manifest["monitoring"] = of_this_cut.snapshot
            listed = {analysis.id: analysis.inference_listed for analysis in study.analysis}  # as in the diagnostics
            manifest["not_run"] = {name: {"inference_listed": listed[name]} for name in not_run}
        if locked:
            manifest["locks"] = [{"time": lock.time, "plan_sha256": lock.plan_sha256} for lock in locked.locks]
            manifest["lock_history"] = asdict(locked)  # A submission is made from the run folder, with no ledger.

        analysed = analysed_values(study, {name: validated.prepared[name] for name in results})
        run = Run(manifest, analysed, result_tables(study, results))
        changes = tasks.put(Changes(previous.name, compare(open_run(previous), run))) if previous else None
        of_the_run = (tables.names, file.templates, changes, monitoring, locked)
        files, pdf = render_report(tasks, RENDER, study, prepared, pooled, *of_the_run)
        files |= {name: tasks.get(export) for name, export in exports.items()}
    tasks.log.say(f"Rendered the report. {tasks.tally()}")

    # The run folder also keeps all that it was made from.
    files |= input_files(study, tables, run.analysed)
    files |= {f"templates/{name}": content for name, content in file.templates.items()}
    files |= {"study.toml": file.content, **tasks.log.files()}
    return files, {**manifest, "pdf": pdf, "tasks": tasks.record()}


def _validate(tasks: TaskGraph, data: StudyData) -> tuple[dict[str, Stored[Prepared]], Validated]:
    """Return a handle to each analysis's data, for later tasks, and the validated study."""
    study, tables = data.file.study, data.extract.tables
    # A blinded study's follow-up decides which of its analyses have data to prepare, so it is validated whole first.
    validated = data.validated or (validate_study(data.file, tables) if study.study.blind else None)
    prepared = {}
    # Each dataset has a handle of its own, so that a change in one leaves the analyses of the others cached.
    handles = {role: tasks.put(tables.of(first.dataset)) for role, (first, *_) in study.analyses_by_role.items()}
    for analysis in study.with_only(validated.plans).analysis if validated else study.analysis:
        known = validated.selected[analysis.id] if validated else None
        arguments = (handles[role_of(analysis.dataset)], study.columns, analysis.selection)
        prepared[analysis.id] = tasks.submit(VALIDATE, analysis.id, *arguments, known=known)

    validated = validated or check_analyses(data.file, lambda each: tasks.get(prepared[each.id]), tables.findings)
    tasks.log.note(validated.findings)
    for name, handle in prepared.items():
        tasks.finish(handle.key)
        tasks.log.note(validated.prepared[name].findings, name)
    tasks.log.say(f"Validated {join_with_and(tables.names)}")
    return prepared, validated


def _export_imputed(
    tasks: TaskGraph, runner: Runner, study: Study, prepared: Mapping[str, Stored[Prepared]], plans: Mapping[str, Plan]
) -> dict[str, Stored[bytes]]:
    """Return a handle to each exported file, by path. The imputations are the analysis's own tasks, and run once."""
    if not study.output.imputed:
        return {}
    exports, described = {}, {}
    for number, analysis in enumerate(study.analysis, 1):
        if analysis.id not in prepared or observed_model(analysis):  # The others keep their numbers.
            continue
        name, plan, dataset = analysis.id, plans[analysis.id], dataset_name(number)
        fits = fit_models(plan, runner)
        completed = [complete_block(plan, fits, block, runner, name) for block in plan.imputation_blocks]
        arguments = (study.study.id, prepared[name], plan.method, completed)
        for form in study.output.imputed:
            if form != "json":  # no program can rely on the older layout in this format
                exports[f"imputed/{number}-{file_name(name)}.{form}"] = tasks.submit(EXPORT, name, *arguments, form)
            exports[f"adam/{dataset.lower()}.{form}"] = tasks.submit(EXPORT_ADAM, name, *arguments, form, dataset)
        described[dataset] = (analysis, prepared[name])
    if described:
        exports["adam/derivations.csv"] = tasks.submit(DERIVATIONS, "imputed data", described)
    return exports
