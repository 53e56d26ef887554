"""The true values and nulls of a plan's analyses, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from designs import arm, loaded
from rtbmi.methods.simulation.nulls import under_the_null
from rtbmi.methods.simulation.operating_characteristics import characteristics
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.true_values import LARGE, true_values

QUICK = {"strategy": "mar", "inference": ["rubin"], "imputations": 2}


def near(expected, sd, subjects=LARGE):
    """To within four Monte Carlo errors of a mean."""
    return pytest.approx(expected, abs=4 * sd / np.sqrt(subjects))


@pytest.mark.slow
def test_log_normal_values(tmp_path):
    arms = [arm("Placebo", [4.6, 4.6], sd=0.2), arm("Active", [4.6, 4.5], sd=0.2)]
    rule = {"of": "percent-change", "op": "<=", "threshold": -5}
    analyses = [
        {"id": "percent", "response": "percent-change", "responder": rule, **QUICK},
        {"id": "log", "transform": "log", **QUICK},
    ]
    percent, log = true_values(loaded(tmp_path, arms, analyses, {"scale": "log"})[1])
    change, sd = np.array([0, -0.1]), 0.2  # of log(Y / X)
    assert percent[:2] == near(100 * (np.exp(change + sd**2 / 2) - 1), sd=21)
    assert percent[3:5] == near(stats.norm.cdf(np.log(0.95), change, sd), sd=0.5)
    assert log == pytest.approx([0, -0.1, -0.1] * 2)


@pytest.mark.slow
def test_a_delta_is_part_of_the_true_value(tmp_path):
    arms = [arm(name, [0, 0], dropout={"alpha0": -1.0}) for name in ("Placebo", "Active")]
    (truth,) = true_values(loaded(tmp_path, arms, [{"id": "a", "delta": {"Active": 2}}])[1])
    assert truth[-1] == near(2 * expit(-1), sd=2)


def test_contrasts_and_averages_of_a_return_to_baseline(tmp_path):
    dropout = {"alpha0": -1.0}
    arms = [arm(name, [0, -dose, -3 * dose], dropout=dropout) for dose, name in enumerate(["Placebo", "Low", "High"])]
    keys = {"contrasts": {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}}, "average": {"All": [1, 2]}}
    (truth,) = true_values(loaded(tmp_path, arms, [{"id": "a", **keys}])[1])
    stays = expit(1.0)
    assert truth[-1] == near(-1.5 * (stays + 3 * stays**2) / 2, sd=1.5)


@pytest.mark.slow
def test_an_mmrm_of_many_visits_and_its_subgroups(tmp_path):
    """One trial of the whole size is more than an MMRM accepts."""
    arms = [arm("Placebo", [0] * 9), arm("Active", [0] + [-1] * 8)]
    column = {"name": "SEX", "shares": {"M": 1, "F": 3}, "shift": {"M": 2}, "effect": {"M": 0.2}}
    analysis = {"id": "a", "estimator": "mmrm", "mmrm": {"covariance": "cs"}, "subgroups": ["SEX"]}
    (truth,) = true_values(loaded(tmp_path, arms, [analysis], subgroup=[column])[1])
    overall, women, men = truth[2::3]
    assert overall == near(-0.8, sd=1.5)
    assert women == near(-1, sd=1.5, subjects=0.75 * LARGE)
    assert men == near(-0.2, sd=1.5, subjects=0.25 * LARGE)


@pytest.mark.slow
def test_death_as_the_worst_value_and_rescue_kept_or_discarded(tmp_path):
    events = {"death": {"alpha0": -2.0}, "rescue": {"alpha0": -1.0, "retrieved": 1, "shift": -2.0}}
    arms = [arm("Placebo", [0, 0]), arm("Active", [0, -1], events=events)]
    composite = {"events": {"name": "death", "strategy": "worst"}, "worst_value": 4, "better": "lower"}
    analyses = [
        {"id": "composite", **composite, **QUICK},
        {"id": "hypothetical", "events": {"name": "rescue", "after": "discard"}, **QUICK},
    ]
    with_worst, hypothetical = true_values(loaded(tmp_path, arms, analyses)[1])
    dies, is_rescued = expit(-2.0), expit(-1.0)
    assert with_worst[-1] == near(4 * dies + (1 - dies) * (-1 - 2 * is_rescued), sd=2.5)
    assert hypothetical[-1] == near(-1, sd=1.5)


@pytest.mark.parametrize("margin", [None, 3.0])
def test_the_null_of_percent_change_allows_for_the_variance(tmp_path, margin):
    """With equal means of logs, the arm that varies more would have the higher mean percent change."""
    arms = [arm("Placebo", [4.6, 4.5], sd=0.1), arm("Active", [4.6, 4.3], sd=0.3)]
    keys = {"margin": margin, "better": "lower"} if margin else {}
    _, scenario = loaded(tmp_path, arms, [{"id": "a", "response": "percent-change", **keys}], {"scale": "log"})
    null = under_the_null(scenario, scenario.analyses[0])
    placebo, active = (100 * np.exp(each.means[1] - each.means[0] + each.sd[0] ** 2 / 2) for each in null.arms)
    assert active - placebo == near(margin or 0, sd=30, subjects=200_000)


@pytest.mark.slow
def test_the_worst_observed_value_is_that_of_the_designs_own_size(tmp_path, monkeypatch):
    monkeypatch.setattr("rtbmi.methods.simulation.true_values.AVERAGED", 110)
    dies = expit(-1.0)
    arms = [arm(name, [0, 0], dropout={"alpha0": -1.0}) for name in ("Placebo", "Active")]
    worst = [{**QUICK, "id": better, "strategy": "worst", "better": better} for better in ("lower", "higher")]
    highest, mar, lowest = true_values(loaded(tmp_path, arms, [worst[0], {"id": "mar", **QUICK}, worst[1]])[1])
    observed = 120 * (1 - dies)
    largest = stats.norm.ppf((observed - 0.375) / (observed + 0.25))  # Blom's approximation
    assert highest[:2] == near(dies * largest, sd=0.25, subjects=110)
    assert lowest[:2] == near(-dies * largest, sd=0.25, subjects=110)
    assert not mar.any()


def test_coverage_is_unknown_without_a_true_value(tmp_path):
    _, scenario = loaded(tmp_path, [arm("Placebo", [0, 0]), arm("Active", [0, -1])], [{"id": "a", **QUICK}])
    found = characteristics(simulate_trials(scenario, range(3))[0], np.nan, q=2, inference=0)
    assert np.isnan(found.coverage.value)
    assert found.trials == 3
