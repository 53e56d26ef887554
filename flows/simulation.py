"""The flows that find operating characteristics by simulation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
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
from rtbmi.tasks.simulation import RENDER_DESIGN, RENDER_PAPER, TRIALS, TRUTH, TrialCount, counting_trials
from rtbmi.tasks.store import Stored

CHUNK = 250  # trials in one task. Chunks start at multiples of it, so asking for more trials reuses them.

Chunk = Stored[list[Outcomes]]


@flow(name="rtbmi simulate paper", task_runner=THREADS, persist_result=False)
def simulate_paper(replicates: int = REPLICATES, out: str | Path = "reports") -> Path:
    """Run the twelve scenarios of Qu and Dai into a new folder under `out`, and return that folder."""
    attempt, tasks = Attempt(Path(out), "simulate", "", "paper"), TaskGraph()
    with recording_failure(attempt), one_blas_thread(), worker_processes():
        scenarios = [paper_scenario(position, printed) for position, printed in enumerate(published())]
        named = {f"scenario {number}": scenario for number, scenario in enumerate(scenarios, 1)}
        truths = [tasks.submit(TRUTH, name, scenario) for name, scenario in named.items()]
        with counting_trials(len(named) * replicates) as counted:
            simulation = _Simulation(tasks, replicates, counted)
            trials = [simulation.submit(name, scenario) for name, scenario in named.items()]
            for name, chunks in zip(named, trials, strict=True):
                simulation.wait(chunks, f"{name} of {len(named)}")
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
        of_analyses = {f"{each.id} under the null": under_the_null(scenario, each) for each in settings.analysis}
        of_testing = global_nulls(scenario, settings.testing) if settings.testing else {}
        truths = tasks.submit(TRUTH, "design", scenario)
        with counting_trials((1 + len(of_analyses) + len(of_testing)) * count) as counted:
            simulation = _Simulation(tasks, count, counted)
            as_designed = simulation.submit("design", scenario)
            nulls = [simulation.submit(name, null) for name, null in of_analyses.items()]
            family_nulls = {name: simulation.submit(name, null) for name, null in of_testing.items()}
            simulation.wait(as_designed, "the design")
            simulation.wait(chain(*nulls, *family_nulls.values()), "the null hypothesis")
        tasks.finish(truths.key)
        tasks.log.say("Found the true values")
        files, pdf = render_report(tasks, RENDER_DESIGN, settings, truths, as_designed, nulls, family_nulls)
        return _seal(attempt, tasks, {**files, "design.toml": content}, pdf, settings.model_dump(mode="json"))


@dataclass
class _Simulation:
    """Trials in chunks. Those that are cached count at once, and a cluster's when their chunk is done."""

    tasks: TaskGraph
    replicates: int
    count: TrialCount
    count_whole: dict[str, Callable[[], None]] = field(default_factory=dict)  # by a chunk's key

    def submit(self, label: str, scenario: Scenario) -> list[Chunk]:
        chunks = []
        for start in range(0, self.replicates, CHUNK):
            trials = range(start, min(start + CHUNK, self.replicates))
            chunk = self.tasks.submit(TRIALS, f"{label}, {start + 1}-{trials.stop}", scenario, trials)
            self.count_whole[chunk.key] = partial(self.count.add, scenario, trials, len(trials))
            if chunk.use():
                self.count_whole[chunk.key]()
            chunks.append(chunk)
        return chunks

    def wait(self, chunks: Iterable[Chunk], what: str) -> None:
        for chunk in chunks:
            self.tasks.finish(chunk.key)
            self.count_whole[chunk.key]()
        self.tasks.log.say(f"Simulated {what}")


def _seal(attempt: Attempt, tasks: TaskGraph, files: dict[str, bytes], pdf: object, settings: object) -> Path:
    tasks.log.say(f"Rendered the report. {tasks.tally()}")
    files = {**files, **tasks.log.files()}
    return seal(attempt, files, new_manifest(settings=settings, pdf=pdf, tasks=tasks.record()))
