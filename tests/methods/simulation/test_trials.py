"""Simulated trials, their analyses and their true values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import slow
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.scenario import draw_trial, scenario_of
from rtbmi.methods.simulation.true_values import true_values
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.sources.settings.design_file import load_design
from trials import EXACT, design, toml


def test_a_simulated_trial_gets_the_ordinary_analysis(tmp_path):
    scenario = scenario_of(load_design(design(tmp_path / "d.toml", alpha0=-1.5, **EXACT), None)[0])
    trial = draw_trial(scenario, generator(scenario.seed, Stream.SIMULATED_TRIAL, 0, 3))
    wide = pd.DataFrame(trial.outcome, columns=["Week 1", "Week 2"])
    wide = wide.assign(BASE=trial.baseline, TRT01P=np.array(trial.arms)[trial.arm])
    expected, _ = slow.ancova(slow.returned(wide, slow.mar_means(wide)), "Week 2")
    assert simulate_trials(scenario, range(3, 4))[0].estimate[0, -1] == pytest.approx(
        expected["difference", "Active"][0]
    )


@pytest.mark.slow
def test_every_strategy_can_be_simulated(tmp_path):
    dropout = {"alpha0": -1.2, "retrieved": 0.6, "means": [0, 0, 0], "reasons": {"AE": 1, "OTHER": 3}}
    arm = {"size": 80, "sd": 1.0, "correlation": 0.5, "dropout": dropout}
    arms = [{"name": "Placebo", "means": [0, 0, 0], **arm}, {"name": "Active", "means": [0, -1, -1], **arm}]
    analyses = [{"id": name, "strategy": name, "imputations": 5, "resamples": 20} for name in STRATEGIES]
    analyses[list(STRATEGIES).index("rtb-bivariate")]["rho"] = 0.5
    analyses[list(STRATEGIES).index("worst")]["better"] = "lower"
    analyses.append({"id": "mix", "based_on": "mar", "events": {"strategies": {"AE": "jr"}, "after": "discard"}})
    path = tmp_path / "d.toml"
    path.write_text(
        toml({"version": 1, "simulation": {"id": "D", "reference": "Placebo"}, "arm": arms, "analysis": analyses})
    )
    scenario = scenario_of(load_design(path, None)[0])
    assert all(np.isfinite(outcomes.half_width).all() for outcomes in simulate_trials(scenario, range(3)))
    # Those who stay, 1/(1 + e^−1.2)² of all, have the whole effect. Of the others, a quarter jump to reference.
    staying, by_id = 1 / (1 + np.exp(-1.2)) ** 2, {analysis.id: analysis for analysis in scenario.analyses}
    chosen = replace(scenario, analyses=(by_id["retrieved-dropout"], by_id["mix"]))
    retrieved, mix = (truth[-1] for truth in true_values(chosen))
    assert (retrieved, mix) == pytest.approx((-staying, -staying - 0.75 * (1 - staying)), abs=0.01)
