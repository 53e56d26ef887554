"""These tables give a design's operating characteristics, and its testing procedure's power."""

from collections.abc import Iterator
from math import isnan
from typing import Any

import pandas as pd

from rtbmi.methods.contract import all_measures, estimators_of, is_on_log_scale, observed_model
from rtbmi.methods.simulation.nulls import AT_THE_MARGIN, NO_EFFECT
from rtbmi.methods.simulation.scenario import scenario_of
from rtbmi.methods.simulation.testing_power import AS_DESIGNED
from rtbmi.methods.simulation.true_values import AVERAGED, LARGE, depends_on_size, has_closed_form
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import fixed
from rtbmi.schemas.design import Candidate, Design
from rtbmi.schemas.study import Testing
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.text.terms import INFERENCES


def with_error(value: float, mc_error: float, places: int = 3) -> str:
    return "" if isnan(value) else f"{fixed(value, places)} ({fixed(mc_error, places)})"


def percent_with_error(share: float, mc_error: float) -> str:
    return with_error(100 * share, 100 * mc_error, places=1)


def visit_label(design: Design, analysis: Candidate, visit: str) -> str:
    """Of a visit or an average. A design's visits are only numbered, unless it names them."""
    return visit if design.simulation.visits or visit in analysis.average else f"visit {visit}"


# --- The tables of a design's operating characteristics: of the main analyses, and by subgroup.

HEADS = ["Trials", "True", "Bias", "SD of\nestimates", "Mean SE", "Coverage, %", "Power, %", "Type I\nerror, %"]


def characteristics_tables(design: Design, table: pd.DataFrame) -> Iterator[Output]:
    names = {name: table[name].astype(object).fillna("") for name in ("responder", "subgroup", "level")}
    repeats = [name for name, measure in all_measures().items() if measure.same_test_as]  # on the log scale, they would
    table = table.assign(**names)[~table["quantity"].isin(repeats)]
    main, by_subgroup = table[table["subgroup"] == ""], table[table["subgroup"] != ""]
    columns = [text_column(), *map(Column, HEADS)]

    title = "Operating Characteristics" + (" at the Endpoint" if main["visit"].nunique() == 1 else "")
    yield Output(title, TextTable(columns, list(_groups(design, main))), _notes(design))
    if len(by_subgroup):
        notes = [
            *_notes(design),
            "An interaction's power is how often its test rejects as designed. For the type I error, no level has an "
            "effect of its own.",
        ]
        yield Output(
            "Operating Characteristics by Subgroup", TextTable(columns, list(_groups(design, by_subgroup))), notes
        )


def _notes(design: Design) -> list[str]:
    notes = [_about_tests(design), _about_the_null(design), _about_true_values(design)]
    if any("bootstrap" in analysis.inference and not analysis.inference_listed for analysis in design.analysis):
        notes.append(
            "Where a default bootstrap cannot be fitted, the jackknife stands in; failing that, Rubin's rules."
        )
    return notes


def _about_tests(design: Design) -> str:
    note = (
        f"Monte Carlo errors are in brackets. Differences are from {design.simulation.reference}. Trials counts those "
        "that could be analysed, and the figures are of those alone."
    )
    if not any(analysis.better for analysis in design.analysis):
        return f"{note} Tests are two-sided."
    note += (
        " Where an analysis has a direction of benefit, a test of means counts only benefit, at half of α, or "
        "non-inferiority if there is a margin."
    )
    for estimator in dict.fromkeys(each for analysis in design.analysis for each in estimators_of(analysis)):
        if not any(measure.takes_margin or measure.better for measure in estimator.measures):
            note += f" Tests of {estimator.name} are two-sided."
    return note


def _about_the_null(design: Design) -> str:
    note = (
        "For the type I error, every arm has the reference's mean response, or drifts from it to the margin, and keeps "
        "its own covariance and dropout."
    )
    if any(arm.events for arm in design.arm):
        note += " Its other events are the reference's."
    if any(analysis.margin and (analysis.contrasts or estimators_of(analysis)[1:]) for analysis in design.analysis):
        note += " The error is left out for a comparison that the drift does not put at its own null."
    return note


def _about_true_values(design: Design) -> str:
    scenario = scenario_of(design)
    in_closed_form = [analysis.id for analysis in design.analysis if has_closed_form(scenario, analysis)]
    at_own_size = [analysis.id for analysis in design.analysis if depends_on_size(analysis)]
    in_the_limit = [each.id for each in design.analysis if each.id not in (*in_closed_form, *at_own_size)]
    meanings = {
        "the mean change, times the share observed under a return to baseline": in_closed_form,
        f"the analysis's own result with {LARGE:,} subjects in each arm": in_the_limit,
        f"its mean result in {AVERAGED:,} trials of this size, on which the worst observed value depends": at_own_size,
    }
    return " ".join(f"True, for {', '.join(ids)}: {meaning}." for meaning, ids in meanings.items() if ids)


def _groups(design: Design, table: pd.DataFrame) -> Iterator[Group]:
    """For each analysis and inference, and within those each visit, responder rule and subgroup column."""
    analyses, has_several_visits = {each.id: each for each in design.analysis}, table["visit"].nunique() > 1
    for _, results in table.groupby(["analysis", "inference", "visit", "responder", "subgroup"], sort=False):
        first = results.iloc[0]
        analysis = analyses[first["analysis"]]
        inference = INFERENCES[first["inference"]]
        if len(analysis.inference) > 1 and first["primary"]:
            inference += " (primary)"
        parts = [f"{analysis.id}: {_method_name(analysis)}", inference, f"α = {analysis.alpha:g}"]
        if analysis.margin and not first["responder"]:
            parts.append(f"margin {analysis.margin:g}")
        if first["responder"]:
            parts.append(f"rule: {first['responder']}")
        elif first["subgroup"]:
            parts.append(f"by {first['subgroup']}")
        elif has_several_visits:
            parts.append(visit_label(design, analysis, first["visit"]))
        yield Group("; ".join(parts), [_row(analysis, result) for result in results.itertuples()])


def _method_name(analysis: Candidate) -> str:
    if model := observed_model(analysis):
        return analysis.title or model.abbreviation
    return analysis.title or " or ".join(STRATEGIES[name].label for name in analysis.strategies)


def _quantity_name(analysis: Candidate, quantity: str) -> str:
    names = {"lsmean": analysis.response.replace("-", " ")}
    if analysis.on_logs:
        names |= {"lsmean": "log ratio to baseline", "difference": "log ratio", "contrast": "contrast of logs"}
    return names.get(quantity, "log " * is_on_log_scale(quantity) + quantity.replace("-", " "))


def _row(analysis: Candidate, result: Any) -> list[str]:
    is_interaction = result.quantity == "interaction"
    of_whom = f"{result.level}, {result.arm}" if result.level else result.arm
    places = 4 if analysis.on_logs else 3  # a log ratio of 0.01 is 1%
    return [
        "Interaction" if is_interaction else f"{of_whom}: {_quantity_name(analysis, result.quantity)}",
        str(result.trials),
        "" if isnan(result.true) else fixed(result.true, places),
        with_error(result.bias, result.bias_mc_error, places),
        with_error(result.sd, result.sd_mc_error, places),
        with_error(result.se, result.se_mc_error, places),
        percent_with_error(result.coverage, result.coverage_mc_error),
        percent_with_error(result.power, result.power_mc_error),
        percent_with_error(result.type_1_error, result.type_1_error_mc_error),
    ]


# --- The table of a testing procedure's power and familywise error.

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
    table = TextTable([*map(text_column, WORDS), *map(Column, NUMBERS)], power_groups(design, power))
    return Output("Power and Familywise Error of the Testing Procedure", table, _power_notes(design, testing, power))


def power_groups(design: Design, power: pd.DataFrame) -> list[Group]:
    """One for each scenario."""
    groups = []
    for name, heading in SCENARIOS.items():
        if rows := [_power_row(design, result) for result in power[power["scenario"] == name].itertuples()]:
            groups.append(Group(heading.format(reference=design.simulation.reference), rows))
    return groups


def _power_notes(design: Design, testing: Testing, power: pd.DataFrame) -> list[str]:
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


def _power_row(design: Design, result: Any) -> list[str]:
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
