"""The outputs of a simulated design."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isnan
from typing import Any

import pandas as pd

from rtbmi.methods.simulation.true_values import LARGE
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas.design import Design
from rtbmi.schemas.study import ReportSettings
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.model import Column, Group, Output, Table, stub
from rtbmi.tlf.render.layout import PAPERS
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.report import Report, number_outputs, program
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.prose import INFERENCES


def simulation_pdf(header: str, outputs: Sequence[Output], trials: int, source: str) -> bytes:
    outputs = [
        replace(o, population=f"{trials:,} simulated trials", source=f"Source: {source}. {program()}") for o in outputs
    ]
    return render_pdf(Report(header, PAPERS["letter"], number_outputs(outputs, ReportSettings())), {})


def _design(design: Design, table: pd.DataFrame) -> Output:
    missing = table[table["quantity"] == "lsmean"].groupby("arm")["missing"].first()
    rows = []
    for arm in design.arm:
        matrix = arm.covariance_matrix
        means, sd = (", ".join(f"{value:.4g}" for value in values) for values in (arm.means, matrix.diagonal() ** 0.5))
        correlation = "as given" if arm.correlation is None else f"{arm.correlation:g}"
        dropout = f"{arm.dropout.alpha0:g}, {arm.dropout.alpha1:g}"
        rows.append([arm.name, str(arm.size), means, sd, correlation, dropout, fixed(100 * missing[arm.name], 1)])
    columns = [
        stub("Arm"),
        Column("N"),
        stub("Means, baseline first"),
        stub("SDs"),
        stub("Correlation"),
        stub("α0, α1"),
    ]
    notes = ["A subject stays for the next visit with probability 1 / (1 + exp(α0 + α1 × last value))."]
    return Output(
        "design", "The Design", Table([*columns, Column("Missing at the\nendpoint, %")], [Group("", rows)]), notes
    )


def _characteristics(design: Design, table: pd.DataFrame) -> Iterator[Group]:
    def cell(row: Any, name: str, percent: bool = False) -> str:
        value, error = (getattr(row, key) * (100 if percent else 1) for key in (name, f"{name}_mc_error"))
        return "" if isnan(value) else f"{fixed(value, 1 if percent else 3)} ({fixed(error, 1 if percent else 3)})"

    names = {"lsmean": "change", "difference": "difference", "odds-ratio": "log odds ratio"}
    for analysis in design.analysis:
        for inference in analysis.inference:
            chosen: Any = table[(table["analysis"] == analysis.id) & (table["inference"] == inference)]
            rows = [
                [
                    *(
                        f"{row.arm}: {names.get(row.quantity, row.quantity.replace('-', ' '))}",
                        str(row.trials),
                        fixed(row.true, 3),
                    ),
                    *(cell(row, name) for name in ("bias", "sd", "se")),
                    *(cell(row, name, percent=True) for name in ("coverage", "power", "type_1_error")),
                ]
                for row in chosen.itertuples()
            ]
            what = analysis.title or " or ".join(STRATEGIES[name].label for name in analysis.strategies)
            how = INFERENCES[inference] + " (primary)" * (len(analysis.inference) > 1 and bool(chosen["primary"].all()))
            yield Group(f"{analysis.id}: {what}; {how}; α = {analysis.alpha:g}", rows)


def design_deliverables(design: Design, table: pd.DataFrame) -> dict[str, bytes]:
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
    body = Table([stub(), *map(Column, heads)], list(_characteristics(design, table)))
    outputs = [
        _design(design, table),
        Output("characteristics", "Operating Characteristics at the Endpoint", body, notes),
    ]
    simulation = design.simulation
    header = f"Design {simulation.id}" + f": {simulation.title}" * bool(simulation.title)
    return {
        "simulation.csv": csv_bytes(table),
        "report.pdf": simulation_pdf(header, outputs, simulation.replicates, f"design.toml, seed {simulation.seed}"),
    }
