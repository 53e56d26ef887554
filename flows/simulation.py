"""The flows that find operating characteristics by simulation."""

from pathlib import Path

from prefect import flow

from rtbmi.audit.manifest import new_manifest
from rtbmi.audit.run_folder import Attempt, recording_failure, seal
from rtbmi.flows.report import render_report
from rtbmi.flows.task_graph import THREADS, TaskGraph
from rtbmi.methods.numerics.cores import one_blas_thread
from rtbmi.methods.simulation.nulls import global_nulls, under_the_null
from rtbmi.methods.simulation.outcomes import Outcomes
from rtbmi.methods.simulation.scenario import Scenario, scenario_of
from rtbmi.sources.settings.design_file import design_warnings, load_design
from rtbmi.sources.settings.paper_scenarios import REPLICATES, paper_scenario, published
from rtbmi.tasks.processes import worker_processes
from rtbmi.tasks.simulation import RENDER_DESIGN, RENDER_PAPER, TRIALS, TRUTH
from rtbmi.tasks.store import Stored

CHUNK = 250  # trials in one task. Chunks start at multiples of it, so asking for more trials reuses them.


@flow(name="rtbmi simulate paper", task_runner=THREADS, persist_result=False)
def simulate_paper(replicates: int = REPLICATES, out: str | Path = "reports") -> Path:
    """Run the twelve scenarios of Qu and Dai into a new folder under `out`, and return that folder."""
    attempt, tasks = Attempt(Path(out), "simulate", "", "paper"), TaskGraph()
    with recording_failure(attempt), one_blas_thread(), worker_processes():
        scenarios = [paper_scenario(position, printed) for position, printed in enumerate(published())]
        named = {f"scenario {number}": scenario for number, scenario in enumerate(scenarios, 1)}
        truths = [tasks.submit(TRUTH, name, scenario) for name, scenario in named.items()]
        trials = [_submit_trials(tasks, name, scenario, replicates) for name, scenario in named.items()]
        for name, chunks in zip(named, trials, strict=True):
            _wait(tasks, chunks, f"{name} of {len(named)}")
        files, pdf = render_report(tasks, RENDER_PAPER, truths, trials, replicates)
        return _seal(attempt, tasks, files, pdf, {"paper": True, "replicates": replicates, "seed": scenarios[0].seed})


@flow(name="rtbmi simulate", task_runner=THREADS, persist_result=False)
def simulate_design(design: str | Path, replicates: int | None = None, out: str | Path = "reports") -> Path:
    """Simulate a design file's trial, as it is and under the null hypothesis."""
    attempt, tasks = Attempt(Path(out), "simulate", Path(design).name), TaskGraph()
    with recording_failure(attempt), one_blas_thread(), worker_processes():
        settings, content = load_design(Path(design), replicates)
        attempt.study = settings.simulation.id
        tasks.log.note(design_warnings(settings, Path(design).name))
        scenario, count = scenario_of(settings), settings.simulation.replicates
        truths = tasks.submit(TRUTH, "design", scenario)
        as_designed = _submit_trials(tasks, "design", scenario, count)
        nulls = [
            _submit_trials(tasks, f"{analysis.id} under the null", under_the_null(scenario, analysis), count)
            for analysis in settings.analysis
        ]
        of_testing = global_nulls(scenario, settings.testing) if settings.testing else {}
        family_nulls = {name: _submit_trials(tasks, name, null, count) for name, null in of_testing.items()}
        _wait(tasks, as_designed, "the design")
        _wait(tasks, [chunk for chunks in (*nulls, *family_nulls.values()) for chunk in chunks], "the null hypothesis")
        tasks.finish(truths.key)
        tasks.log.say("Found the true values")
        files, pdf = render_report(tasks, RENDER_DESIGN, settings, truths, as_designed, nulls, family_nulls)
        return _seal(attempt, tasks, {**files, "design.toml": content}, pdf, settings.model_dump(mode="json"))


def _submit_trials(tasks: TaskGraph, label: str, scenario: Scenario, replicates: int) -> list[Stored[list[Outcomes]]]:
    chunks = (range(start, min(start + CHUNK, replicates)) for start in range(0, replicates, CHUNK))
    return [tasks.submit(TRIALS, f"{label}, {c.start + 1}-{c.stop}", scenario, c) for c in chunks]


def _wait(tasks: TaskGraph, chunks: list[Stored[list[Outcomes]]], what: str) -> None:
    for chunk in chunks:
        tasks.finish(chunk.key)
    tasks.log.say(f"Simulated {what}")


def _seal(attempt: Attempt, tasks: TaskGraph, files: dict[str, bytes], pdf: object, settings: object) -> Path:
    tasks.log.say(f"Rendered the report. {tasks.tally()}")
    files = {**files, **tasks.log.files()}
    return seal(attempt, files, new_manifest(settings=settings, pdf=pdf, tasks=tasks.record()))
