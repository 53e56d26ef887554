"""The outputs of a simulated design."""

from collections.abc import Iterable, Iterator
from math import isnan
from typing import Any

import pandas as pd

from rtbmi.methods.simulation.true_values import LARGE
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas.design import Design
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.simulation.pdf import simulation_pdf
from rtbmi.tlf.text.headings import page_header
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import INFERENCES

QUANTITIES = {"lsmean": "change", "difference": "difference", "odds-ratio": "log odds ratio"}


def design_deliverables(design: Design, table: pd.DataFrame) -> dict[str, bytes]:
    simulation = design.simulation
    header = page_header(f"Design {simulation.id}", simulation.title)
    outputs = [_design_table(design, table), _characteristics_table(design, table)]
    return {
        "simulation.csv": csv_bytes(table),
        "report.pdf": simulation_pdf(header, outputs, simulation.replicates, f"design.toml, seed {simulation.seed}"),
    }


def _design_table(design: Design, table: pd.DataFrame) -> Output:
    share_missing = table[table["quantity"] == "lsmean"].groupby("arm")["missing"].first()
    rows = []
    for arm in design.arm:
        sds = arm.covariance_matrix.diagonal() ** 0.5
        rows.append(
            [
                arm.name,
                str(arm.size),
                _number_list(arm.means),
                _number_list(sds),
                "as given" if arm.correlation is None else f"{arm.correlation:g}",
                f"{arm.dropout.alpha0:g}, {arm.dropout.alpha1:g}",
                fixed(100 * share_missing[arm.name], 1),
            ]
        )
    columns = [
        text_column("Arm"),
        Column("N"),
        text_column("Means, baseline first"),
        text_column("SDs"),
        text_column("Correlation"),
        text_column("α0, α1"),
        Column("Missing at the\nendpoint, %"),
    ]
    notes = ["A subject stays for the next visit with probability 1 / (1 + exp(α0 + α1 × last value))."]
    return Output("The Design", Table(columns, [Group("", rows)]), notes)


def _number_list(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _characteristics_table(design: Design, table: pd.DataFrame) -> Output:
    heads = ["Trials", "True", "Bias", "SD of\nestimates", "Mean SE", "Coverage, %", "Power, %", "Type I\nerror, %"]
    notes = [
        f"Monte Carlo errors are in brackets. Differences are from {design.simulation.reference}. Trials counts those "
        "that could be analysed. Tests are two-sided, unless the analysis has a direction of benefit.",
        "For the type I error, every arm has the reference's means, or drifts from them to the margin, and keeps its "
        "own covariance and dropout.",
        "True: the mean change under MAR; times the share observed under a return to baseline; and otherwise the "
        f"analysis's own result with {LARGE:,} subjects in each arm.",
    ]
    if not all(analysis.inference_listed for analysis in design.analysis):
        notes.append(
            "Where a default bootstrap cannot be fitted, the jackknife stands in; failing that, Rubin's rules."
        )
    body = Table([text_column(), *map(Column, heads)], list(_characteristics_groups(design, table)))
    return Output("Operating Characteristics at the Endpoint", body, notes)


def _characteristics_groups(design: Design, table: pd.DataFrame) -> Iterator[Group]:
    for analysis in design.analysis:
        method = analysis.title or " or ".join(STRATEGIES[name].label for name in analysis.strategies)
        for inference in analysis.inference:
            results = table[(table["analysis"] == analysis.id) & (table["inference"] == inference)]
            inference_name = INFERENCES[inference]
            if len(analysis.inference) > 1 and results["primary"].all():
                inference_name += " (primary)"
            rows = [_characteristics_row(result) for result in results.itertuples()]
            yield Group(f"{analysis.id}: {method}; {inference_name}; α = {analysis.alpha:g}", rows)


def _characteristics_row(result: Any) -> list[str]:
    quantity = QUANTITIES.get(result.quantity, result.quantity.replace("-", " "))
    return [
        f"{result.arm}: {quantity}",
        str(result.trials),
        fixed(result.true, 3),
        _with_error(result.bias, result.bias_mc_error),
        _with_error(result.sd, result.sd_mc_error),
        _with_error(result.se, result.se_mc_error),
        _percent_with_error(result.coverage, result.coverage_mc_error),
        _percent_with_error(result.power, result.power_mc_error),
        _percent_with_error(result.type_1_error, result.type_1_error_mc_error),
    ]


def _with_error(value: float, mc_error: float, places: int = 3) -> str:
    return "" if isnan(value) else f"{fixed(value, places)} ({fixed(mc_error, places)})"


def _percent_with_error(share: float, mc_error: float) -> str:
    return _with_error(100 * share, 100 * mc_error, places=1)
