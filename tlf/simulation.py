"""The outputs of a simulation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isnan
from typing import Any

import pandas as pd

from rtbmi.methods.operating import PAPER_KEYS, paper_table
from rtbmi.methods.simulate import LARGE
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.schemas.design import Design
from rtbmi.schemas.study import ReportSettings
from rtbmi.sources.spreadsheet import csv_bytes
from rtbmi.tlf.layout import PAPERS
from rtbmi.tlf.model import Column, Group, Output, Table, stub
from rtbmi.tlf.numbers import fixed
from rtbmi.tlf.pdf import render_pdf
from rtbmi.tlf.prose import INFERENCES
from rtbmi.tlf.report import Report, number_outputs, program

FAR = 3.0  # standard errors; about 1 cell in 370 is further by chance

HEADS = {
    "missing": "Share missing",
    "y_mean": "Completed\nmean",
    "y_sd": "Completed\nSD",
    "true": "True",
    "bias": "Bias",
    "sd": "SD",
    "se": "SE",
    "cp": "Coverage",
    "se_boot": "Bootstrap\nSE",
    "cp_boot": "Bootstrap\ncoverage",
    "cp_boot_normal": "The same,\nnormal interval",
}
PAPER_NOTES = [
    "P = placebo; E = experimental; TIM = traditional method (rtb-zhang); NIM = new method (rtb); MCAR = missing "
    "completely at random; MDO = missingness depends on the observed values; K = visits after baseline.",
    f"* More than {FAR:g} standard errors from the published figure, counting its Monte Carlo error and rounding too.",
]
BOOTSTRAP_NOTE = (
    "Our bootstrap coverage uses the expanded t interval that the paper describes, and runs a little above the "
    "published figure, which a normal interval matches. Both are shown."
)
PAPER_TITLES = {"2": "One Visit", "3": "Five Visits", "4": "Unequal Covariances, and the Bootstrap"}


def _pdf(header: str, outputs: Sequence[Output], trials: int, source: str) -> bytes:
    outputs = [
        replace(o, population=f"{trials:,} simulated trials", source=f"Source: {source}. {program()}") for o in outputs
    ]
    return render_pdf(Report(header, PAPERS["letter"], number_outputs(outputs, ReportSettings())), {})


def _scenario_name(row: Any) -> str:
    rho = f", ρ = {row['rho']}" if row["rho"] else ""
    return f"K = {row['visits']}, {row['missingness']}{rho}, α0 = {row['alpha0']}, α1 = {row['alpha1']}"


def _missing_shares(cells: pd.DataFrame) -> Table:
    rows = [
        [
            _scenario_name(cell),
            cell["group"],
            _ours(cell["ours"], cell["z"]),
            fixed(cell["published"], 3),
            fixed(cell["mc_error"], 4),
        ]
        for _, cell in cells.iterrows()
    ]
    return Table(
        [stub("Scenario"), stub("Arm"), *map(Column, ("Ours", "Published", "Our MC error"))], [Group("", rows)]
    )


def _ours(value: float, z: float) -> str:
    return fixed(value, 3) + "*" * (abs(z) > FAR)


def _beside_the_paper(cells: pd.DataFrame) -> Table:
    """Three lines for each printed row: ours, its Monte Carlo error, and the published one."""
    names, groups = [name for name in HEADS if name in set(cells["figure"])], []
    for _, part in cells.groupby(PAPER_KEYS[:7], sort=False):
        rows = []
        for group, found in part.groupby("group", sort=False):
            at: dict[Any, Any] = {cell.figure: cell for cell in found.itertuples()}
            lines = {
                "Ours": {n: _ours(c.ours, c.z) for n, c in at.items()},
                "Published": {n: fixed(c.published, 3) for n, c in at.items()},
                "Our MC error": {n: fixed(c.mc_error, 4) for n, c in at.items() if n != "true"},
            }
            rows += [
                [str(group) * (label == "Ours"), label, *(line.get(n, "") for n in names)]
                for label, line in lines.items()
            ]
        first = part.iloc[0]
        groups.append(Group(f"{_scenario_name(first)}: {first['method']}", rows))
    return Table([stub("Group"), stub(), *(Column(HEADS[name]) for name in names)], groups, stub=2)


def _agreement(cells: pd.DataFrame) -> Output:
    far = cells[cells["z"].abs() > FAR]
    counts = [
        ["Cells compared", "", "", str(len(cells))],
        [f"More than {FAR:g} standard errors apart", "", "", str(len(far))],
    ]
    listed = [
        [
            f"{_scenario_name(row)}: {row['method']}, {row['group']}, {' '.join(HEADS[row['figure']].split())}",
            *(fixed(row["ours"], 4), fixed(row["published"], 3), fixed(row["z"], 1)),
        ]
        for _, row in far.iterrows()
    ]
    table = Table(
        [stub(), Column("Ours"), Column("Published"), Column("Count, or\ndistance")],
        [Group("", counts), *([Group("Those cells", listed)] if listed else [])],
    )
    notes = [
        f"By chance alone about {fixed(len(cells) / 370, 1)} cells are that far apart.",
        BOOTSTRAP_NOTE,
        PAPER_NOTES[0],
    ]
    return Output("agreement", "Agreement with the Published Figures", table, notes)


def paper_deliverables(cells: pd.DataFrame, trials: int) -> dict[str, bytes]:
    shares, results = cells[cells["figure"] == "missing"], cells[cells["figure"] != "missing"]
    title = "Share Missing at the Endpoint (the Paper's Table 1)"
    outputs = [_agreement(cells), Output("missing", title, _missing_shares(shares), PAPER_NOTES)]
    meaning = "SD is of the estimates; SE and coverage follow Rubin's rules, with a normal interval. MC = Monte Carlo."
    outputs += [
        Output(
            "paper",
            f"{name} (the Paper's Table {number})",
            _beside_the_paper(results[results["table"] == number]),
            [meaning, *PAPER_NOTES],
        )
        for number, name in PAPER_TITLES.items()
    ]
    return {
        "simulation.csv": csv_bytes(paper_table(cells)),
        "comparison.csv": csv_bytes(cells),
        "report.pdf": _pdf("The simulations of Qu and Dai, repeated", outputs, trials, "arXiv:2111.09423"),
    }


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
            yield Group(f"{analysis.id}: {what}; {INFERENCES[inference]}; α = {analysis.alpha:g}", rows)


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
    body = Table([stub(), *map(Column, heads)], list(_characteristics(design, table)))
    outputs = [
        _design(design, table),
        Output("characteristics", "Operating Characteristics at the Endpoint", body, notes),
    ]
    simulation = design.simulation
    header = f"Design {simulation.id}" + f": {simulation.title}" * bool(simulation.title)
    return {
        "simulation.csv": csv_bytes(table),
        "report.pdf": _pdf(header, outputs, simulation.replicates, f"design.toml, seed {simulation.seed}"),
    }
