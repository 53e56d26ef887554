"""Our simulations beside the paper's."""

from typing import Any

import pandas as pd

from rtbmi.methods.simulation.paper_comparison import PAPER_KEYS, paper_table
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.model import Column, Group, Output, Table, stub
from rtbmi.tlf.simulation.design import simulation_pdf
from rtbmi.tlf.text.numbers import fixed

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
        "report.pdf": simulation_pdf("The simulations of Qu and Dai, repeated", outputs, trials, "arXiv:2111.09423"),
    }
