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
    text = files("rtbmi.sources.settings").joinpath("paper_scenarios.toml").read_text(encoding="utf-8")
    return list(tomllib.loads(text)["scenario"])


def paper_scenario(number: int, printed: dict[str, Any]) -> Scenario:
    visits = printed["visits"]
    dropout = Dropout(alpha0=printed["alpha0"], alpha1=printed["alpha1"])
    flat = (0.0,) * (visits + 1)
    # The mean at visit k is −k/K. The paper's text gives it a plus sign, but its tables need the minus.
    falling = tuple(-k / visits for k in range(visits + 1))
    if printed["table"] == 4:  # the arms have unequal covariances
        placebo_rho, experimental_rho = 0.5, 0.2
        sd_after_baseline = 0.8
        inference = ["rubin", "bootstrap"]
    else:
        placebo_rho = experimental_rho = printed["rho"]
        sd_after_baseline = 1.0
        inference = ["rubin"]
    experimental_sd = (1.0,) + (sd_after_baseline,) * visits
    arms = (
        ArmDesign(name="P", size=100, means=flat, sd=(1.0,), correlation=placebo_rho, dropout=dropout),
        ArmDesign(name="E", size=100, means=falling, sd=experimental_sd, correlation=experimental_rho, dropout=dropout),
    )
    settings = {"inference": inference, "imputations": 200, "resamples": 100}
    analyses = tuple(
        Candidate.model_validate({"id": name, "strategy": strategy, **settings}) for name, strategy in METHODS.items()
    )
    return Scenario(arms, 0, analyses, DEFAULT_SEED, number)
