"""The table of a testing procedure's power and familywise error."""

from typing import Any

import pandas as pd

from rtbmi.methods.simulation.nulls import AT_THE_MARGIN, NO_EFFECT
from rtbmi.methods.simulation.testing_power import AS_DESIGNED
from rtbmi.schemas.design import Design
from rtbmi.schemas.study import Testing
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.simulation.cells import percent_with_error, visit_label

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
WORDS = ["", "Analysis", "Of", "Its null is"]
NUMBERS = ["Trials", "Rejected, %", "Reached, %", "Rejected if\ntested alone, %"]


def power_output(design: Design, testing: Testing, power: pd.DataFrame) -> Output:
    table = Table([*map(text_column, WORDS), *map(Column, NUMBERS)], power_groups(design, power))
    return Output("Power and Familywise Error of the Testing Procedure", table, _notes(design, testing, power))


def power_groups(design: Design, power: pd.DataFrame) -> list[Group]:
    """One for each scenario."""
    groups = []
    for name, heading in SCENARIOS.items():
        if rows := [_row(design, result) for result in power[power["scenario"] == name].itertuples()]:
            groups.append(Group(heading.format(reference=design.simulation.reference), rows))
    return groups


def _notes(design: Design, testing: Testing, power: pd.DataFrame) -> list[str]:
    notes = [
        f"Testing is by {PROCEDURES[testing.procedure]}, at a two-sided α of {testing.alpha:g}, under each analysis's "
        "primary inference. All analyses see the same trials. Reached: tested at some α above 0.",
        "Monte Carlo errors are in brackets. Trials counts those that gave a p-value; in the others the hypothesis "
        "counts as not rejected.",
    ]
    tested = [analysis for analysis in design.analysis if analysis.id in set(power["analysis"])]
    if all(analysis.better for analysis in tested):
        notes.append("Only benefit rejects a hypothesis, so the familywise error should be at most half of α.")
    else:
        either_way = ", ".join(analysis.id for analysis in tested if not analysis.better)
        notes.append(f"Harm rejects a hypothesis too, where the analysis has no direction of benefit: {either_way}.")
    if AT_THE_MARGIN in set(power["scenario"]):
        notes.append(
            "At the margin, it is the values before any go missing that differ by the margin. An imputation that draws "
            "the arms together, as a return to baseline does, may then conclude non-inferiority too often."
        )
    return notes


def _row(design: Design, result: Any) -> list[str]:
    names = [OVERALL.get(result.outcome, ""), "", "", ""]
    if result.outcome == "hypothesis":
        null = {True: "true", False: "false"}.get(result.null_is_true, "not known")
        names = [result.name, result.analysis, _what_is_tested(design, result), null]
    return [
        *names,
        str(result.trials),
        percent_with_error(result.rejected, result.rejected_mc_error),
        percent_with_error(result.reached, result.reached_mc_error),
        percent_with_error(result.unadjusted, result.unadjusted_mc_error),
    ]


def _what_is_tested(design: Design, result: Any) -> str:
    analysis = next(each for each in design.analysis if each.id == result.analysis)
    when = result.responder or visit_label(design, analysis, result.visit)
    words = f"{result.arm}: {result.quantity.replace('-', ' ')}, {when}"
    return f"{words}, non-inferiority" if result.test == "non-inferiority" else words
