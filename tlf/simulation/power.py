"""The table of a testing procedure's power and familywise error."""

from typing import Any

import pandas as pd

from rtbmi.methods.simulation.nulls import AT_THE_MARGIN, NO_EFFECT
from rtbmi.methods.simulation.testing_power import AS_DESIGNED
from rtbmi.schemas.design import Design
from rtbmi.schemas.study import Testing
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.simulation.cells import percent_with_error

PROCEDURES = {
    "sequence": "a fixed sequence",
    "holm": "Holm's procedure",
    "hochberg": "Hochberg's procedure",
    "graph": "a graph of weighted Bonferroni tests",
}
SCENARIOS = {
    AS_DESIGNED: "As designed",
    NO_EFFECT: "With no effect: every arm is like {reference}",
    AT_THE_MARGIN: "At the margin: every other arm is like {reference}, but worse by the widest margin",
}
OVERALL = {"all": "All hypotheses", "any": "At least one", "familywise error": "Any true null (familywise error)"}


def power_output(design: Design, testing: Testing, power: pd.DataFrame) -> Output:
    columns = [
        *map(text_column, ["", "Analysis", "Its null is"]),
        *map(Column, ["Trials", "Rejected, %", "Reached, %", "Rejected if\ntested alone, %"]),
    ]
    groups = [
        Group(heading.format(reference=design.simulation.reference), [_row(result) for result in rows.itertuples()])
        for name, heading in SCENARIOS.items()
        if len(rows := power[power["scenario"] == name])
    ]
    notes = [
        f"Testing is by {PROCEDURES[testing.procedure]}, at a two-sided α of {testing.alpha:g}, under each analysis's "
        "primary inference. All analyses see the same trials. Reached: tested at some α above 0.",
        "Monte Carlo errors are in brackets. Trials counts those that gave a p-value; in the others the hypothesis "
        "counts as not rejected.",
    ]
    tested = [analysis for analysis in design.analysis if analysis.id in set(power["analysis"])]
    if all(analysis.better for analysis in tested):
        notes.append("Only benefit rejects a hypothesis, so the familywise error to expect is at most half of α.")
    else:
        either_way = ", ".join(analysis.id for analysis in tested if not analysis.better)
        notes.append(f"Harm rejects a hypothesis too, where the analysis has no direction of benefit: {either_way}.")
    return Output("Power and Familywise Error of the Testing Procedure", Table(columns, groups), notes)


def _row(result: Any) -> list[str]:
    names = [OVERALL.get(result.outcome, ""), "", ""]
    if result.outcome == "hypothesis":
        names = [result.name, result.analysis, "true" if result.null_is_true else "false"]
    return [
        *names,
        str(result.trials),
        percent_with_error(result.rejected, result.rejected_mc_error),
        percent_with_error(result.reached, result.reached_mc_error),
        percent_with_error(result.unadjusted, result.unadjusted_mc_error),
    ]
