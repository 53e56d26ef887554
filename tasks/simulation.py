"""These tasks simulate trials, find the true values, and render a simulation's report."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Lock

import pandas as pd

from rtbmi.methods.numerics.progress import working
from rtbmi.methods.simulation.nulls import tested_analyses
from rtbmi.methods.simulation.operating_characteristics import compare_with_paper, design_table
from rtbmi.methods.simulation.outcomes import Outcomes, joined_outcomes, simulate_trials
from rtbmi.methods.simulation.scenario import Scenario, scenario_of
from rtbmi.methods.simulation.testing_power import AS_DESIGNED, power_table
from rtbmi.methods.simulation.true_values import Job, true_values
from rtbmi.methods.trial import Floats
from rtbmi.schemas.design import Design
from rtbmi.sources.settings.design_file import published
from rtbmi.tasks.processes import each_in_a_process, in_a_process
from rtbmi.tasks.step import Step
from rtbmi.tasks.study import REPORTING, Rendered, rendered

Chunks = Sequence[Sequence[Outcomes]]  # by chunk of trials, then by analysis
Count = Callable[[Scenario, range, int], None]  # is told how many more trials of a chunk are done


_count: ContextVar[Count | None] = ContextVar("count", default=None)


@contextmanager
def counting_trials(total: int) -> Iterator[Count]:
    """Have the tasks that are submitted within count their trials as they go, unless they run on a cluster."""
    done: Counter[object] = Counter()  # by chunk, so that no trial counts twice, however often it runs or is reported
    lock = Lock()

    def count(scenario: Scenario, replicates: range, trials: int) -> None:
        chunk = (scenario.stream, *(analysis.id for analysis in scenario.analyses), replicates)
        with lock:
            new = min(trials, len(replicates) - done[chunk])
            done[chunk] += new
            work.advance(new)

    with working("Simulating", total) as work:
        token = _count.set(count)
        try:
            yield count
        finally:
            _count.reset(token)


def trials(scenario: Scenario, replicates: range) -> list[Outcomes]:
    count = _count.get()
    advance = partial(count, scenario, replicates) if count else None
    return in_a_process(simulate_trials, scenario, replicates, advance=advance)


def truth(scenario: Scenario) -> list[Floats]:
    def on_every_core(jobs: Sequence[Job]) -> list[list[Floats]]:
        results = []
        with working("Finding the true values", len(jobs)) as work:
            for result in each_in_a_process(jobs):
                results.append(result)
                work.advance(1)
        return results

    return true_values(scenario, on_every_core)


def render_paper(truths: Sequence[Sequence[Floats]], by_scenario: Sequence[Chunks], replicates: int) -> Rendered:
    from rtbmi.tlf.simulation.paper import paper_deliverables

    cells = pd.DataFrame(
        cell
        for printed, true, chunks in zip(published(), truths, by_scenario, strict=True)
        for cell in compare_with_paper(printed, true, _by_analysis(chunks))
    )
    return rendered(lambda: paper_deliverables(cells, replicates))


def render_design(
    design: Design,
    truths: Sequence[Floats],
    as_designed: Chunks,
    nulls: Sequence[Chunks],
    family_nulls: Mapping[str, Chunks],
) -> Rendered:
    """Return the report of a design's simulation.

    `nulls` has a null scenario for each analysis, in which it is the only one. `family_nulls` has the scenarios that
    the analyses of the testing procedure share.
    """
    from rtbmi.tlf.simulation.design import design_deliverables

    scenario, designed = scenario_of(design), _by_analysis(as_designed)
    under_null = [outcomes for chunks in nulls for outcomes in _by_analysis(chunks)]
    table, power = design_table(scenario, truths, designed, under_null), None
    if design.testing:
        tested = [analysis.id for analysis in tested_analyses(scenario, design.testing)]
        outcomes = {AS_DESIGNED: dict(zip([analysis.id for analysis in design.analysis], designed, strict=True))}
        for name, chunks in family_nulls.items():
            outcomes[name] = dict(zip(tested, _by_analysis(chunks), strict=True))
        power = power_table(scenario, design.testing, truths, outcomes)
    return rendered(lambda: design_deliverables(design, table, power))


def _by_analysis(chunks: Chunks) -> list[Outcomes]:
    return [joined_outcomes(of_analysis) for of_analysis in zip(*chunks, strict=True)]


TRIALS = Step("trials", trials, ("methods",))
TRUTH = Step("truth", truth, ("methods",))
RENDER_PAPER = Step("render", render_paper, REPORTING)
RENDER_DESIGN = Step("render", render_design, REPORTING)
