"""The tasks of a simulation."""

from collections.abc import Sequence

import pandas as pd

from rtbmi.methods.simulation.operating_characteristics import design_table
from rtbmi.methods.simulation.outcomes import Outcomes, joined_outcomes, simulate_trials
from rtbmi.methods.simulation.paper_comparison import compare_with_paper
from rtbmi.methods.simulation.scenario import Scenario, scenario_of
from rtbmi.methods.simulation.true_values import true_values
from rtbmi.methods.trial import Floats
from rtbmi.schemas.design import Design
from rtbmi.sources.settings.paper_scenarios import published
from rtbmi.tasks.processes import in_a_process
from rtbmi.tasks.report import REPORTING, Rendered, rendered
from rtbmi.tasks.step import Step

Chunks = Sequence[Sequence[Outcomes]]  # by chunk of trials, then by analysis


def trials(scenario: Scenario, replicates: range) -> list[Outcomes]:
    return in_a_process(simulate_trials, scenario, replicates)


def render_paper(truths: Sequence[Sequence[Floats]], by_scenario: Sequence[Chunks], replicates: int) -> Rendered:
    from rtbmi.tlf.simulation.paper import paper_deliverables

    cells = pd.DataFrame(
        cell
        for printed, truth, chunks in zip(published(), truths, by_scenario, strict=True)
        for cell in compare_with_paper(printed, truth, _by_analysis(chunks))
    )
    return rendered(lambda: paper_deliverables(cells, replicates))


def render_design(design: Design, truths: Sequence[Floats], as_designed: Chunks, nulls: Sequence[Chunks]) -> Rendered:
    """Each analysis has a null scenario of its own, in which it is the only one."""
    from rtbmi.tlf.simulation.design import design_deliverables

    under_null = [outcomes for chunks in nulls for outcomes in _by_analysis(chunks)]
    table = design_table(scenario_of(design), truths, _by_analysis(as_designed), under_null)
    return rendered(lambda: design_deliverables(design, table))


def _by_analysis(chunks: Chunks) -> list[Outcomes]:
    return [joined_outcomes(of_analysis) for of_analysis in zip(*chunks, strict=True)]


TRIALS = Step("trials", trials, ("methods",))
TRUTH = Step("truth", true_values, ("methods",))
RENDER_PAPER = Step("render", render_paper, REPORTING)
RENDER_DESIGN = Step("render", render_design, REPORTING)
