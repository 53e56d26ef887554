"""The tables of a design's operating characteristics: of the main analyses, and by subgroup."""

from collections.abc import Iterator
from math import isnan
from typing import Any

import pandas as pd

from rtbmi.methods.estimators.means import AS_RATIO
from rtbmi.methods.simulation.scenario import scenario_of
from rtbmi.methods.simulation.true_values import AVERAGED, LARGE, depends_on_size, has_closed_form
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas.design import Candidate, Design
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.simulation.cells import percent_with_error, visit_label, with_error
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import INFERENCES

HEADS = ["Trials", "True", "Bias", "SD of\nestimates", "Mean SE", "Coverage, %", "Power, %", "Type I\nerror, %"]
RATIOS = [measure.name for measure in AS_RATIO.values()]  # on the log scale, their rows only repeat others


def characteristics_tables(design: Design, table: pd.DataFrame) -> Iterator[Output]:
    names = {name: table[name].astype(object).fillna("") for name in ("responder", "subgroup", "level")}
    table = table.assign(**names)[~table["quantity"].isin(RATIOS)]
    main, by_subgroup = table[table["subgroup"] == ""], table[table["subgroup"] != ""]
    columns = [text_column(), *map(Column, HEADS)]

    title = "Operating Characteristics" + (" at the Endpoint" if main["visit"].nunique() == 1 else "")
    yield Output(title, Table(columns, list(_groups(design, main))), _notes(design))
    if len(by_subgroup):
        notes = [
            *_notes(design),
            "An interaction's power is how often its test rejects as designed. For the type I error, no level has an "
            "effect of its own.",
        ]
        yield Output("Operating Characteristics by Subgroup", Table(columns, list(_groups(design, by_subgroup))), notes)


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
    if any(analysis.responder for analysis in design.analysis):
        note += " Tests of responders are two-sided."
    return note


def _about_the_null(design: Design) -> str:
    note = (
        "For the type I error, every arm has the reference's mean response, or drifts from it to the margin, and keeps "
        "its own covariance and dropout."
    )
    if any(arm.events for arm in design.arm):
        note += " Its other events are the reference's."
    if any(analysis.margin and (analysis.contrasts or analysis.responder) for analysis in design.analysis):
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
    if analysis.is_mmrm:
        return analysis.title or "MMRM"
    return analysis.title or " or ".join(STRATEGIES[name].label for name in analysis.strategies)


def _quantity_name(analysis: Candidate, quantity: str) -> str:
    names = {"lsmean": analysis.response.replace("-", " "), "odds-ratio": "log odds ratio"}
    if analysis.on_logs:
        names |= {"lsmean": "log ratio to baseline", "difference": "log ratio", "contrast": "contrast of logs"}
    return names.get(quantity, quantity.replace("-", " "))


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
