"""This report sets our simulations beside those of Qu and Dai's paper."""

from typing import Any

import pandas as pd

from rtbmi.methods.simulation.operating_characteristics import PAPER_KEYS, paper_table
from rtbmi.methods.wording import fixed
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.simulation.design import simulation_pdf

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
ABBREVIATIONS = (
    "P = placebo; E = experimental; TIM = traditional method (rtb-zhang); NIM = new method (rtb); MCAR = missing "
    "completely at random; MDO = missingness depends on the observed values; K = visits after baseline."
)
STAR_NOTE = (
    f"* More than {FAR:g} standard errors from the published figure, counting its Monte Carlo error and rounding too."
)
BOOTSTRAP_NOTE = (
    "Our bootstrap coverage uses the expanded t interval that the paper describes, and runs a little above the "
    "published figure, which a normal interval matches. Both are shown."
)
PAPER_TITLES = {"2": "One Visit", "3": "Five Visits", "4": "Unequal Covariances, and the Bootstrap"}


def paper_deliverables(cells: pd.DataFrame, trials: int) -> dict[str, bytes]:
    """Return the report and its CSV files, by name. `cells` has a row for each figure that the paper prints."""
    shares = cells[cells["figure"] == "missing"]
    results = cells[cells["figure"] != "missing"]
    outputs = [_agreement_table(cells), _missing_shares_table(shares)]
    for number in PAPER_TITLES:
        outputs.append(_beside_the_paper(number, results[results["table"] == number]))
    return {
        "simulation.csv": csv_bytes(paper_table(cells)),
        "comparison.csv": csv_bytes(cells),
        "report.pdf": simulation_pdf("The simulations of Qu and Dai, repeated", outputs, trials, "arXiv:2111.09423"),
    }


def _agreement_table(cells: pd.DataFrame) -> Output:
    far = cells[cells["z"].abs() > FAR]
    counts = [
        ["Cells compared", "", "", str(len(cells))],
        [f"More than {FAR:g} standard errors apart", "", "", str(len(far))],
    ]
    far_rows = []
    for _, cell in far.iterrows():
        figure = HEADS[cell["figure"]].replace("\n", " ")
        label = f"{_scenario_name(cell)}: {cell['method']}, {cell['group']}, {figure}"
        far_rows.append([label, fixed(cell["ours"], 4), fixed(cell["published"], 3), fixed(cell["z"], 1)])
    groups = [Group("", counts)]
    if far_rows:
        groups.append(Group("Those cells", far_rows))
    table = TextTable([text_column(), Column("Ours"), Column("Published"), Column("Count, or\ndistance")], groups)
    by_chance = f"By chance alone about {fixed(len(cells) / 370, 1)} cells are that far apart."
    return Output("Agreement with the Published Figures", table, [by_chance, BOOTSTRAP_NOTE, ABBREVIATIONS])


def _missing_shares_table(cells: pd.DataFrame) -> Output:
    rows = []
    for _, cell in cells.iterrows():
        numbers = [_starred_if_far(cell["ours"], cell["z"]), fixed(cell["published"], 3), fixed(cell["mc_error"], 4)]
        rows.append([_scenario_name(cell), cell["group"], *numbers])
    columns = [text_column("Scenario"), text_column("Arm"), *map(Column, ("Ours", "Published", "Our MC error"))]
    title = "Share Missing at the Endpoint (the Paper's Table 1)"
    return Output(title, TextTable(columns, [Group("", rows)]), [ABBREVIATIONS, STAR_NOTE])


def _beside_the_paper(number: str, cells: pd.DataFrame) -> Output:
    """Return the paper's table of this number, with our figure and its Monte Carlo error beside each of theirs."""
    present = set(cells["figure"])
    figures = [figure for figure in HEADS if figure in present]
    scenario_and_method = [key for key in PAPER_KEYS if key != "group"]
    groups = []
    for _, block in cells.groupby(scenario_and_method, sort=False):
        rows = []
        for group, printed_row in block.groupby("group", sort=False):
            by_figure: dict[Any, Any] = {cell.figure: cell for cell in printed_row.itertuples()}
            ours, published, mc_errors = [str(group), "Ours"], ["", "Published"], ["", "Our MC error"]
            for figure in figures:
                cell = by_figure.get(figure)
                ours.append("" if cell is None else _starred_if_far(cell.ours, cell.z))
                published.append("" if cell is None else fixed(cell.published, 3))
                mc_errors.append("" if cell is None or figure == "true" else fixed(cell.mc_error, 4))
            rows += [ours, published, mc_errors]
        first = block.iloc[0]
        groups.append(Group(f"{_scenario_name(first)}: {first['method']}", rows))
    columns = [text_column("Group"), text_column(), *(Column(HEADS[figure]) for figure in figures)]
    meaning = "SD is of the estimates; SE and coverage follow Rubin's rules, with a normal interval. MC = Monte Carlo."
    title = f"{PAPER_TITLES[number]} (the Paper's Table {number})"
    return Output(title, TextTable(columns, groups, stub=2), [meaning, ABBREVIATIONS, STAR_NOTE])


def _scenario_name(row: Any) -> str:
    rho = f", ρ = {row['rho']}" if row["rho"] else ""
    return f"K = {row['visits']}, {row['missingness']}{rho}, α0 = {row['alpha0']}, α1 = {row['alpha1']}"


def _starred_if_far(value: float, z: float) -> str:
    star = "*" if abs(z) > FAR else ""
    return fixed(value, 3) + star
