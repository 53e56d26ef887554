"""The flows that find operating characteristics by simulation."""

from pathlib import Path

from prefect import flow

from rtbmi.audit.manifest import new_manifest
from rtbmi.audit.run_folder import Attempt, recording_failure, seal
from rtbmi.flows.report import render_report
from rtbmi.flows.task_graph import THREADS, Work
from rtbmi.methods.numerics.cores import one_blas_thread
from rtbmi.methods.simulation.trials import Outcomes, Scenario, scenario_of, under_the_null
from rtbmi.sources.settings.design_file import load_design
from rtbmi.sources.settings.paper_scenarios import REPLICATES, paper_scenario, published
from rtbmi.tasks import simulation as tasks
from rtbmi.tasks.processes import worker_processes
from rtbmi.tasks.store import Stored

CHUNK = 250  # trials in one task. Chunks start at multiples of it, so asking for more trials reuses them.


@flow(name="rtbmi simulate paper", task_runner=THREADS, persist_result=False)
def simulate_paper(replicates: int = REPLICATES, out: str | Path = "reports") -> Path:
    """Run the twelve scenarios of Qu and Dai into a new folder under `out`, and return that folder."""
    attempt, work = Attempt(Path(out), "simulate", "", "paper"), Work()
    with recording_failure(attempt), one_blas_thread(), worker_processes():
        scenarios = [paper_scenario(*each) for each in enumerate(published())]
        truths = [work.submit(tasks.truth, f"scenario {n}", s) for n, s in enumerate(scenarios, 1)]
        parts = [_submit_trials(work, f"scenario {n}", s, replicates) for n, s in enumerate(scenarios, 1)]
        for number, chunks in enumerate(parts, 1):
            _wait(work, chunks, f"scenario {number} of {len(parts)}")
        files, pdf = render_report(work, tasks.render_paper, truths, parts, replicates)
        return _seal(attempt, work, files, pdf, {"paper": True, "replicates": replicates, "seed": scenarios[0].seed})


@flow(name="rtbmi simulate", task_runner=THREADS, persist_result=False)
def simulate_design(design: str | Path, replicates: int | None = None, out: str | Path = "reports") -> Path:
    """Simulate a design file's trial, as it is and under the null hypothesis."""
    attempt, work = Attempt(Path(out), "simulate", Path(design).name), Work()
    with recording_failure(attempt), one_blas_thread(), worker_processes():
        settings, content = load_design(Path(design), replicates)
        attempt.study, scenario, count = settings.simulation.id, scenario_of(settings), settings.simulation.replicates
        truths = work.submit(tasks.truth, "design", scenario)
        parts = _submit_trials(work, "design", scenario, count)
        null = [
            _submit_trials(work, f"{a.id} under the null", under_the_null(scenario, a), count)
            for a in settings.analysis
        ]
        _wait(work, parts, "the design")
        _wait(work, [chunk for chunks in null for chunk in chunks], "the null hypothesis")
        files, pdf = render_report(work, tasks.render_design, settings, truths, parts, null)
        return _seal(attempt, work, {**files, "design.toml": content}, pdf, settings.model_dump(mode="json"))


def _submit_trials(work: Work, label: str, scenario: Scenario, replicates: int) -> list[Stored[list[Outcomes]]]:
    chunks = (range(start, min(start + CHUNK, replicates)) for start in range(0, replicates, CHUNK))
    return [work.submit(tasks.trials, f"{label}, {c.start + 1}-{c.stop}", scenario, c) for c in chunks]


def _wait(work: Work, chunks: list[Stored[list[Outcomes]]], what: str) -> None:
    for chunk in chunks:
        work.finish(chunk.key)
    work.say(f"Simulated {what}")


def _seal(attempt: Attempt, work: Work, files: dict[str, bytes], pdf: object, settings: object) -> Path:
    work.say(f"Rendered the report. {work.tally()}")
    files = {**files, "findings.csv": work.findings_file(), "run.log": work.log_file()}
    return seal(attempt, files, new_manifest(settings=settings, pdf=pdf, tasks=work.record()))
