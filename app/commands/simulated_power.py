"""The terminal's table of a simulated testing procedure."""

from pathlib import Path

import pandas as pd

from rtbmi.flows.findings import say
from rtbmi.methods.multiplicity.hypotheses import OF_A_ROW
from rtbmi.schemas.design import Design
from rtbmi.terminal import show_table
from rtbmi.tlf.datasets.csv_files import unguarded
from rtbmi.tlf.simulation.characteristics import NUMBERS, WORDS, power_groups

TEXTS = ["scenario", "outcome", "name", "analysis", *OF_A_ROW, "test"]


def show_power(design: Design, folder: Path) -> None:
    if not design.testing:
        return
    heads = ["Hypothesis", *WORDS[1:], *NUMBERS]
    for group in power_groups(design, _read_power(folder / "power.csv")):
        show_table(group.heading, heads, group.rows, len(WORDS))
    say("Monte Carlo errors are in brackets.")


def _read_power(path: Path) -> pd.DataFrame:
    """An arm called "NA" or a visit called "07" stays that text."""
    table = pd.read_csv(path, dtype=dict.fromkeys(TEXTS, str), keep_default_na=False, na_values=[""])
    return table.assign(**{name: table[name].fillna("").map(unguarded) for name in TEXTS})
