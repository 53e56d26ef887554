"""The tasks of a simulation."""

from collections.abc import Sequence

import pandas as pd

from rtbmi.methods.simulation import operating_characteristics as operating
from rtbmi.methods.simulation import trials as simulate
from rtbmi.methods.simulation.trials import Outcomes, Scenario
from rtbmi.methods.trial import Floats
from rtbmi.schemas.design import Design
from rtbmi.sources.settings.paper_scenarios import published
from rtbmi.tasks.processes import in_a_process
from rtbmi.tasks.report import Rendered, rendered
from rtbmi.tasks.step import step

Parts = Sequence[Sequence[Outcomes]]  # by chunk of trials, then by analysis


def _by_analysis(parts: Parts) -> list[Outcomes]:
    return [simulate.joined(each) for each in zip(*parts, strict=True)]


@step("trials", "methods")
def trials(scenario: Scenario, replicates: range) -> list[Outcomes]:
    return in_a_process(simulate.simulate_trials, scenario, replicates)


@step("truth", "methods")
def truth(scenario: Scenario) -> list[Floats]:
    return simulate.true_values(scenario)


@step("render", "methods", "sources", "templates", "tlf")
def render_paper(truths: Sequence[Sequence[Floats]], parts: Sequence[Parts], replicates: int) -> Rendered:
    from rtbmi.tlf.simulation.paper import paper_deliverables

    scenarios = zip(published(), truths, map(_by_analysis, parts), strict=True)
    cells = pd.DataFrame(row for each in scenarios for row in operating.compare_with_paper(*each))
    return rendered(lambda: paper_deliverables(cells, replicates))


@step("render", "methods", "sources", "templates", "tlf")
def render_design(design: Design, truths: Sequence[Floats], parts: Parts, null: Sequence[Parts]) -> Rendered:
    from rtbmi.tlf.simulation.design import design_deliverables

    table = operating.design_table(
        simulate.scenario_of(design), truths, _by_analysis(parts), [_by_analysis(each)[0] for each in null]
    )
    return rendered(lambda: design_deliverables(design, table))
