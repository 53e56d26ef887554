"""`rtbmi demo --trial blinded` takes a simulated trial through its life. docs/life.md goes through the steps."""

import os
import sqlite3
from contextlib import closing
from importlib.resources import files
from pathlib import Path

from rtbmi import flows
from rtbmi.commands import analyse
from rtbmi.commands.lock import lock
from rtbmi.commands.plan import write_plan
from rtbmi.commands.status import status
from rtbmi.demos.growing import as_of
from rtbmi.flows.server.connection import explaining_server_faults
from rtbmi.schemas.findings import Finding, raise_errors
from rtbmi.terminal import answer, say

VARIABLE = "DEMO_303_DB"  # The study file names it.
BLINDED_CUTS, LAST_CUT = ("2025-06-01", "2025-12-01", "2026-06-01"), "2026-12-01"
# These two edits are made to the study file at the end. Only the second is a deviation.
UNBLINDING = ("blind = true", "blind = false")
DEVIATION = ('inference = ["rubin"]\n', 'inference = ["rubin"]\nimputations = 500\n')


def run_life(folder: Path, out: Path) -> None:
    """Write the plan, refresh three blinded cuts, lock the plan, unblind with one deviation, and make the report."""
    study, database = folder / "study.toml", folder / "trial.db"
    problem = "It exists, and this demo starts a trial from nothing."
    taken = [path for path in (study, database, folder / "plan.docx", out / "ledger.jsonl") if path.exists()]
    raise_errors(Finding(str(path), "", problem, "Name a new folder.") for path in taken)
    folder.mkdir(parents=True, exist_ok=True)
    text = files("rtbmi.templates").joinpath("demo-blinded.toml").read_text("utf-8")
    study.write_text(text, "utf-8")
    os.environ[VARIABLE] = f"sqlite:///{database.name}"  # A relative path starts at the study file's folder.

    _step("Before any data: rtbmi plan")
    write_plan(study, folder / "plan.docx")
    with explaining_server_faults(), flows.prefect_server():  # One server does for all the refreshes.
        for cut in BLINDED_CUTS:
            _step(f"The blinded data of {cut}: rtbmi refresh")
            _load(database, cut, with_arms=False)
            analyse.refresh(study, out)

        _step("The plan is signed: rtbmi lock")
        lock(study, out)

        _step("The real arms arrive, and one analysis is given more imputations: rtbmi refresh")
        _load(database, LAST_CUT, with_arms=True)
        study.write_text(text.replace(*UNBLINDING).replace(*DEVIATION), "utf-8")
        final = analyse.refresh(study, out)

    _step("In the end: rtbmi status")
    status(out)
    say(f"To go on from here, set {VARIABLE}={os.environ[VARIABLE]}")
    answer(str(final))


def _step(what: str) -> None:
    say(f"\n--- {what}")


def _load(database: Path, cut: str, with_arms: bool) -> None:
    """Replace the database's tables with what had been entered by the day of the cut."""
    with closing(sqlite3.connect(database)) as connection:
        for name, table in as_of(cut, with_arms).items():
            dates = {str(column): table[column].dt.strftime("%Y-%m-%d") for column in table.select_dtypes("datetime")}
            table.assign(**dates).to_sql(name, connection, if_exists="replace", index=False)
