"""A testing procedure's power and familywise error, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from designs import arm, loaded
from reports import words
from rtbmi import InputError
from rtbmi.methods.simulation.nulls import AT_THE_MARGIN, NO_EFFECT, global_nulls
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.testing_power import AS_DESIGNED, power_table
from rtbmi.methods.simulation.true_values import true_values
from rtbmi.tlf.simulation.characteristics import power_output

TRIALS, N = 800, 60
QUICK = {"id": "a", "strategy": "mar", "inference": ["rubin"], "imputations": 2}


def _of_a(hypothesis):
    return hypothesis if {"all_of", "source"} & set(hypothesis) else {"analysis": "a", **hypothesis}


def power_of(folder, effects, hypotheses, scenarios, **keys):
    """Of a sequence, by scenario and then by hypothesis or outcome."""
    arms = [arm(name, [0, effect], size=N) for name, effect in {"Placebo": 0, **effects}.items()]
    testing = {"procedure": "sequence", "hypotheses": [_of_a(each) for each in hypotheses]}
    design, scenario = loaded(folder, arms, [{**QUICK, **keys}], testing=testing)
    every = {AS_DESIGNED: scenario, **global_nulls(scenario, design.testing)}
    outcomes = {name: {"a": simulate_trials(every[name], range(TRIALS))[0]} for name in scenarios}
    table = power_table(scenario, design.testing, true_values(scenario), outcomes)
    return table.set_index(["scenario", table["name"].fillna(table["outcome"])])


def t_test_power(distance, arms):
    """One-sided at 2.5%, for an ANCOVA that leaves a variance of 0.75."""
    df = arms * N - arms - 1
    return stats.nct.sf(stats.t.isf(0.025, df), df, distance / np.sqrt(0.75 * 2 / N * df / (df - 1)))


def share(expected):
    return pytest.approx(expected, abs=3 * np.sqrt(expected * (1 - expected) / TRIALS))


@pytest.mark.slow
def test_a_sequence_of_two_doses(tmp_path):
    hypotheses = [{"name": dose, "arm": dose} for dose in ("High", "Low")]
    power = power_of(tmp_path, {"Low": -0.3, "High": -0.35}, hypotheses, [AS_DESIGNED, NO_EFFECT], better="lower")
    high, low = t_test_power(0.35, arms=3), t_test_power(0.3, arms=3)
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(stats.norm.ppf([high, low]))  # they share Placebo

    designed = power.loc[AS_DESIGNED]
    assert designed["rejected"].to_dict() == {
        "High": share(high),
        "Low": share(both),
        "all": share(both),
        "any": share(high),
    }
    assert designed.loc["Low", "unadjusted"] == share(low)
    assert designed.loc["Low", "reached"] == designed.loc["High", "rejected"]
    assert power.loc[NO_EFFECT].loc["familywise error", "rejected"] == share(0.025)


@pytest.mark.slow
def test_non_inferiority_and_then_superiority_of_an_equal_arm(tmp_path):
    hypotheses = [{"name": "NI", "test": "non-inferiority"}, {"name": "Better"}]
    power = power_of(tmp_path, {"Active": 0}, hypotheses, [AS_DESIGNED, AT_THE_MARGIN], better="higher", margin=0.4)
    designed, at_margin = power.loc[AS_DESIGNED], power.loc[AT_THE_MARGIN]
    assert list(designed["null_is_true"].dropna()) == [False, True]
    assert designed.loc["NI", "rejected"] == share(t_test_power(0.4, arms=2))
    assert designed.loc["familywise error", "rejected"] == share(0.025)
    assert list(at_margin["null_is_true"].dropna()) == [True, True]
    assert at_margin.loc["familywise error", "rejected"] == share(0.025)


@pytest.mark.slow
def test_co_primary_doses_and_then_an_assumed_power(tmp_path):
    both = {"name": "Both", "all_of": [{"analysis": "a", "arm": dose} for dose in ("High", "Low")]}
    hypotheses = [both, {"name": "Death", "assumed_power": 0.7, "source": "An earlier trial"}]
    power = power_of(tmp_path, {"Low": -0.4, "High": -0.45}, hypotheses, [AS_DESIGNED, NO_EFFECT], better="lower")
    high, low = t_test_power(0.45, arms=3), t_test_power(0.4, arms=3)
    joint = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(stats.norm.ppf([high, low]))

    designed = power.loc[AS_DESIGNED]
    assert designed.loc["Both", "rejected"] == share(joint)
    assert designed.loc["Both (part 1)", "rejected"] == designed.loc["Both", "rejected"]
    assert designed.loc["Both (part 1)", "unadjusted"] == share(high)
    assert designed.loc["Death", "unadjusted"] == share(0.7)
    assert designed.loc["Death", "rejected"] == share(0.7 * joint)
    assert "familywise error" not in designed.index
    assert power.loc[NO_EFFECT].loc["Death", "unadjusted"] == share(0.025)


@pytest.mark.slow
def test_a_level_and_a_whole_whose_null_is_that_of_one_part(tmp_path, monkeypatch):
    monkeypatch.setattr("rtbmi.methods.simulation.true_values.LARGE", 20_000)
    monkeypatch.setattr("rtbmi.methods.simulation.testing_power.LARGE", 20_000)
    women, men = ({"analysis": "a", "subgroup": "SEX", "level": level} for level in "FM")
    hypotheses = [
        {"name": "Women", **women},
        {"name": "Both", "all_of": [women, men, {"assumed_power": 0.99, "source": "A guess"}]},
    ]
    design, scenario = loaded(
        tmp_path,
        [arm("Placebo", [0, 0]), arm("Active", [0, -2])],
        [{**QUICK, "better": "lower", "subgroups": ["SEX"]}],
        subgroup=[{"name": "SEX", "shares": {"M": 0.5, "F": 0.5}, "effect": {"M": 0}}],
        testing={"procedure": "holm", "hypotheses": hypotheses},
    )
    every = {AS_DESIGNED: scenario, **global_nulls(scenario, design.testing)}
    outcomes = {name: {"a": simulate_trials(each, range(20))[0]} for name, each in every.items()}
    table = power_table(scenario, design.testing, true_values(scenario), outcomes)

    designed, null = (table[(table["scenario"] == name) & table["name"].notna()] for name in every)
    assert list(designed["null_is_true"]) == [False, True, False, True, False]
    assert list(designed["rejected"] > 0.5) == [True, False, False, False, False]
    assert (null["trials"] == 20).all()
    assert (null["unadjusted"] < 0.3).all()
    text = words(power_output(design, design.testing, table))
    assert "where SEX is M" in text
    assert "an assumed power of 99%. Source: A guess" in text


@pytest.mark.parametrize(
    ("hypotheses", "said"),
    [
        ([{"name": "Mean"}, {"name": "Death", "p_value": 0.001, "source": "SAS"}], "assumed_power = 0.9"),
        ([{"name": "Death", "assumed_power": 0.9, "source": "SAS"}], "Every test is by another program"),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, hypotheses, said):
    with pytest.raises(InputError, match=said):
        power_of(tmp_path, {"Active": 0}, hypotheses, [])
