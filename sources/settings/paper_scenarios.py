"""The twelve scenarios of Qu and Dai's simulations, and the figures that they published."""

import tomllib
from importlib.resources import files
from typing import Any

from rtbmi.methods.simulation.scenario import Scenario
from rtbmi.schemas.design import ArmDesign, Candidate, Dropout
from rtbmi.schemas.study import DEFAULT_SEED

REPLICATES = 5000
METHODS = {"TIM": "rtb-zhang", "NIM": "rtb"}


def published() -> list[dict[str, Any]]:
    return list(tomllib.loads(files("rtbmi.sources.settings").joinpath("paper_scenarios.toml").read_text())["scenario"])


def paper_scenario(number: int, printed: dict[str, Any]) -> Scenario:
    visits, dropout = printed["visits"], Dropout(alpha0=printed["alpha0"], alpha1=printed["alpha1"])
    # The mean at visit k is −k/K. The paper's text gives it a plus sign, but its tables need the minus.
    falling = tuple(-k / visits for k in range(visits + 1))
    unequal = printed["table"] == 4
    rho, sd = (0.5, 0.2) if unequal else (printed["rho"],) * 2, (1.0, *[0.8 if unequal else 1.0] * visits)
    inference = ["rubin", "bootstrap"] if unequal else ["rubin"]
    arms = (
        ArmDesign(name="P", size=100, means=(0.0,) * (visits + 1), sd=(1.0,), correlation=rho[0], dropout=dropout),
        ArmDesign(name="E", size=100, means=falling, sd=sd, correlation=rho[1], dropout=dropout),
    )
    settings = {"inference": inference, "imputations": 200, "resamples": 100}
    analyses = tuple(Candidate.model_validate({"id": name, "strategy": s, **settings}) for name, s in METHODS.items())
    return Scenario(arms, 0, analyses, DEFAULT_SEED, number)
