"""These flows find operating characteristics by simulation."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from math import ceil
from pathlib import Path

from prefect import flow

from rtbmi.audit.manifest import new_manifest
from rtbmi.audit.run_folder import RunAttempt, recording_failure, seal
from rtbmi.flows.report import render_report
from rtbmi.flows.task_graph import TaskGraph
from rtbmi.methods.numerics.batches import one_blas_thread, pieces
from rtbmi.methods.simulation.nulls import global_nulls, under_the_null
from rtbmi.methods.simulation.outcomes import Outcomes
from rtbmi.methods.simulation.scenario import Scenario, scenario_of
from rtbmi.sources.settings.design_file import REPLICATES, design_warnings, load_design, paper_scenario, published
from rtbmi.tasks.processes import worker_processes
from rtbmi.tasks.simulation import RENDER_DESIGN, RENDER_PAPER, TRIALS, TRUTH, counting_trials
from rtbmi.tasks.store import Stored, using_the_cache
from rtbmi.tasks.threads import THREADS

CHUNK = 250  # trials in one task. Chunks start at multiples of it, so asking for more trials reuses them.
LOG_LINES = 10  # the most lines that the log gets about the trials done

Chunk = Stored[list[Outcomes]]


@flow(name="rtbmi simulate paper", task_runner=THREADS, persist_result=False)
def simulate_paper(replicates: int = REPLICATES, out: str | Path = "reports") -> Path:
    """Run the twelve scenarios of Qu and Dai into a new folder under `out`, and return that folder."""
    attempt, tasks = RunAttempt(Path(out), "simulate", "", "paper"), TaskGraph()
    with recording_failure(attempt), one_blas_thread(), worker_processes(), using_the_cache():
        scenarios = [paper_scenario(position, printed) for position, printed in enumerate(published())]
        named = {f"scenario {number}": scenario for number, scenario in enumerate(scenarios, 1)}
        truths = [tasks.submit(TRUTH, name, scenario) for name, scenario in named.items()]
        trials = list(_simulate(tasks, named, replicates).values())
        files, pdf = render_report(tasks, RENDER_PAPER, truths, trials, replicates)
        return _seal(attempt, tasks, files, pdf, {"paper": True, "replicates": replicates, "seed": scenarios[0].seed})


@flow(name="rtbmi simulate", task_runner=THREADS, persist_result=False)
def simulate_design(design: str | Path, replicates: int | None = None, out: str | Path = "reports") -> Path:
    """Simulate a design file's trial, as it is and under the null hypothesis."""
    attempt, tasks = RunAttempt(Path(out), "simulate", Path(design).name), TaskGraph()
    with recording_failure(attempt), one_blas_thread(), worker_processes(), using_the_cache():
        settings, content = load_design(Path(design), replicates)
        attempt.study = settings.simulation.id
        tasks.log.note(design_warnings(settings, Path(design).name))
        scenario, count = scenario_of(settings), settings.simulation.replicates
        of_analyses = {f"{each.id} under the null": under_the_null(scenario, each) for each in settings.analysis}
        of_testing = global_nulls(scenario, settings.testing) if settings.testing else {}
        truths = tasks.submit(TRUTH, "design", scenario)
        chunks = _simulate(tasks, {"design": scenario, **of_analyses, **of_testing}, count)
        as_designed, nulls = chunks["design"], [chunks[name] for name in of_analyses]
        family_nulls = {name: chunks[name] for name in of_testing}
        tasks.finish(truths.key)
        tasks.log.say("Found the true values")
        files, pdf = render_report(tasks, RENDER_DESIGN, settings, truths, as_designed, nulls, family_nulls)
        return _seal(attempt, tasks, {**files, "design.toml": content}, pdf, settings.model_dump(mode="json"))


def _simulate(tasks: TaskGraph, scenarios: Mapping[str, Scenario], replicates: int) -> dict[str, list[Chunk]]:
    """Run each scenario's trials as tasks, and return the handles of its chunks.

    The scenarios take turns, since some are far slower. The pace so far then tells the time remaining.
    """
    turns = [range(start, min(start + CHUNK, replicates)) for start in range(0, replicates, CHUNK)]
    chunks: dict[str, list[Chunk]] = {name: [] for name in scenarios}
    with counting_trials(len(scenarios) * replicates) as count:
        for trials, (name, scenario) in product(turns, scenarios.items()):
            chunk = tasks.submit(TRIALS, f"{name}, {trials.start + 1}-{trials.stop}", scenario, trials)
            chunks[name].append(chunk)
            count_whole = partial(count, scenario, trials, len(trials))
            if chunk.use():  # it is cached
                count_whole()
            else:
                tasks.when_done(chunk, count_whole)  # trials on a cluster are counted only when their chunk ends

        for part in pieces(len(turns), ceil(len(turns) / LOG_LINES)):
            for turn, name in product(part, scenarios):
                tasks.finish(chunks[name][turn].key)
            tasks.log.say(f"Simulated {turns[part[-1]].stop:,} of {replicates:,} trials in each scenario")
    return chunks


def _seal(attempt: RunAttempt, tasks: TaskGraph, files: dict[str, bytes], pdf: object, settings: object) -> Path:
    tasks.log.say(f"Rendered the report. {tasks.tally()}")
    return seal(attempt, files | tasks.log.files(), new_manifest(settings=settings, pdf=pdf, tasks=tasks.record()))
