"""Trials that are analysed in a batch, against the graph that analyses a real one."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbmi.methods.numerics.batches import BLOCK
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.simulation import batch, outcomes
from rtbmi.methods.simulation.batch import batch_size, is_ordinary
from rtbmi.methods.simulation.outcomes import Outcomes, joined_outcomes, simulate_trials
from rtbmi.methods.simulation.scenario import Scenario, draw_trial
from rtbmi.methods.trial import Term
from rtbmi.schemas.design import ArmDesign, Candidate
from rtbmi.schemas.study.versions import as_of_version
from rtbmi.sources.settings.design_file import paper_scenario, published

FIGURES = [field.name for field in fields(Outcomes) if field.name != "subgroups"]
QUICK = {"id": "a", "imputations": 5, "resamples": 20}


def scenario_with(*analyses, size=50, means=(0, 0, -1), **keys):
    arm = {"size": size, "means": means, "sd": 1.0, "correlation": 0.5, "dropout": {"alpha0": -2.0}, **keys}
    arms = tuple(ArmDesign.model_validate({"name": name, **arm}) for name in "PA")
    return Scenario(arms, 0, tuple(Candidate.model_validate({**QUICK, **each}) for each in analyses or [{}]), 1, 0)


def compared(scenario, replicates):
    """Requires the graph's numbers, and returns how many analyses were not made in a batch."""
    alone = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outcomes, "batch_size", lambda *arguments: 0)
        expected = simulate_trials(scenario, replicates)
    with pytest.MonkeyPatch.context() as patch:
        by_graph = outcomes._by_graph
        patch.setattr(outcomes, "_by_graph", lambda *arguments: alone.append(1) or by_graph(*arguments))
        patch.setattr(outcomes, "_must_agree", lambda *arguments: alone.pop())
        found = simulate_trials(scenario, replicates)
    for ours, theirs in zip(found, expected, strict=True):
        for name in FIGURES:
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, 1e-9, err_msg=name)
    return len(alone)


def random_analysis(rng, name, arms, visits, is_positive):
    strategy = str(rng.choice(batch.ONLY["strategy"]))
    keys = {"id": name, "strategy": strategy, "alpha": rng.choice([0.05, 0.2]), "resamples": int(rng.integers(2, 30))}
    keys |= {"imputations": int(rng.integers(2, 9)), "return_to": rng.choice(["pooled", "arm"])}
    if strategy == "rtb-variance":
        keys["inference"] = ["rubin"]
    elif rng.random() < 0.3:
        keys |= {"estimator": "conditional-mean", "inference": [rng.choice(["bootstrap", "jackknife"])]}
    elif rng.random() < 0.7:
        keys["inference"] = list(rng.permutation(batch.ONLY["inference"])[: rng.integers(1, 4)])
    optional = [
        {"better": rng.choice(["lower", "higher"]), "margin": 0.3},
        {"contrasts": {"Last two": {arms[-1]: 2, arms[-2]: -2}}},
        {"average": {"Some": [str(k + 1) for k in sorted(set(rng.integers(visits, size=2)))]}},
        {"lsmeans": "equal"},
        rng.choice([{"transform": "log"}, {"response": "percent-change"}]) if is_positive else {},
    ]
    for each in optional:
        keys |= each if rng.random() < 0.4 else {}
    analysis = Candidate.model_validate({**keys, "rho": 0.4 if strategy == "rtb-bivariate" else None})
    return as_of_version(analysis, int(rng.integers(1, 4)))


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    names, visits, on_logs = list("ABCD")[: rng.integers(2, 5)], int(rng.integers(1, 5)), bool(rng.random() < 0.4)
    arms = []
    for name in names:
        root = rng.normal(size=(visits + 1, visits + 3)) * (0.1 if on_logs else 1)
        alpha0 = rng.choice([-30, -3.5, -2.5]) if arms else -1.5 - visits / 4
        keys = {"name": name, "size": int(rng.integers(50, 70)), "means": rng.normal(size=visits + 1).tolist()}
        keys |= {"covariance": (root @ root.T).tolist(), "dropout": {"alpha0": alpha0, "alpha1": rng.uniform(0, 0.3)}}
        keys |= {"events": {"death": {"alpha0": -4.0}}} if rng.random() < 0.2 else {}
        arms.append(ArmDesign.model_validate(keys))
    analyses = tuple(random_analysis(rng, name, names, visits, on_logs) for name in "abc")
    tested_visits = {"b": ("1",)} if rng.random() < 0.3 else {}
    return Scenario(tuple(arms), int(rng.integers(len(names))), analyses, seed, 0, (), on_logs, (), tested_visits)


@pytest.mark.slow
@settings(max_examples=30)
@given(seed=st.integers(0, 2**32), first=st.integers(0, 200))
def test_a_batch_gives_the_graphs_numbers_in_random_designs(seed, first):
    scenario = random_scenario(seed)
    assert all(batch_size(scenario, analysis) for analysis in scenario.analyses)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "SIZES", (5,))
        assert compared(scenario, range(first, first + 3)) < 9


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 11])
def test_every_trial_of_the_papers_scenarios_is_batched(number):
    assert compared(paper_scenario(number, published()[number]), range(8)) == 0


def test_resamples_in_several_chunks_keep_their_streams():
    assert compared(scenario_with({"resamples": 1100}, {"id": "b", "resamples": 600}), range(2)) == 0


def test_retrieved_dropouts_are_batched_unless_the_strategy_must_not_see_them():
    dropout = {"alpha0": -1.5, "retrieved": 0.5, "means": [0, 1, 1]}
    analyses = [{"id": name, "strategy": name} for name in ("mar", "rtb-zhang", "rtb")]
    assert compared(scenario_with(*analyses, dropout=dropout), range(4)) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        scenario_with({}, size=16, dropout={"alpha0": -1.5}),  # too few observed
        scenario_with({}, size=20, dropout={"alpha0": -4.5}),  # nobody to impute, so that Rubin's rules are primary
        scenario_with({"transform": "log"}, means=(2.9, 2.9, 2.9)),  # the scale refuses a value
        scenario_with({}, correlation=1 - 1e-5),  # near singular
        scenario_with({"strategy": "mar"}, means=(325, 325, 325)),  # few digits are left
    ],
)
def test_unusual_trials_go_through_the_graph(scenario):
    assert 0 < compared(scenario, range(20)) < 20


def test_a_design_in_which_resamples_fail_has_the_graphs_failures():
    scenario = scenario_with({"inference": ["bootstrap"]}, size=8, dropout={"alpha0": -1.8})
    assert compared(scenario, range(12)) == 12
    assert np.isnan(simulate_trials(scenario, range(12))[0].estimate).any()


def test_what_no_design_can_draw_is_not_ordinary():
    trial = draw_trial(scenario_with(), generator(1, Stream.SIMULATED_TRIAL))
    with_gap = trial.outcome.copy()
    with_gap[np.isfinite(with_gap[:, -1]).argmax(), 0] = np.nan
    assert is_ordinary(trial)
    for change in ({"outcome": with_gap}, {"terms": (Term("AGE", trial.baseline),)}, {"ancillary": {"X": with_gap}}):
        assert not is_ordinary(replace(trial, **change))


def test_a_trial_is_the_same_to_the_last_digit_whichever_others_are_asked_for():
    scenario = scenario_with()
    (whole,) = simulate_trials(scenario, range(60))
    parts = [simulate_trials(scenario, part)[0] for part in (range(1), range(1, 53), range(53, 60))]
    for name in FIGURES:
        np.testing.assert_array_equal(getattr(joined_outcomes(parts), name), getattr(whole, name))


def test_every_key_of_an_analysis_is_placed_once():
    """A new key keeps every analysis out of batches, until someone has decided where in `scope` it belongs."""
    assert sorted([*batch.FOLLOWED, *batch.WITHOUT_EFFECT, *batch.ONLY]) == sorted(Candidate.model_fields)


def test_a_key_that_is_added_later_is_left_to_the_graph():
    class Later(Candidate):
        shrinkage: float = 0.0

    assert batch_size(scenario_with(), Candidate.model_validate(QUICK))
    assert not batch_size(scenario_with(), Later.model_validate(QUICK))


@pytest.mark.parametrize(
    "keys",
    [
        {"strategy": "jr"},
        {"strategy": "rtb-variance"},  # whose bootstrap draws imputations
        {"estimator": "direct"},
        {"estimator": "mmrm"},
        {"model": "common"},
        {"variance": "hc0"},
        {"interactions": True},
        {"factors": ["SEX"]},
        {"subgroups": ["SEX"]},
        {"events": {"after": "discard"}},
        {"responder": {"of": "change", "op": "<=", "threshold": 0}, "inference": ["rubin"]},
        {"bounds": [0, 1], "inference": ["rubin"]},
        {"pmm_donors": 5, "inference": ["rubin"]},
        {"bootstrap_imputations": 2},
    ],
    ids=str,
)
def test_other_settings_are_left_to_the_graph(keys):
    scenario = scenario_with(keys)
    assert batch_size(scenario, scenario.analyses[0]) == 0


def test_batches_shrink_as_trials_grow():
    scenarios = [scenario_with({"imputations": 200}, size=size) for size in (50, 500, 2000, 10_000)]
    sizes = [batch_size(scenario, scenario.analyses[0]) for scenario in scenarios]
    assert sizes == sorted(set(sizes), reverse=True)
    assert sizes[-1] == 0
    assert all(size * 2 * each.arms[0].size * 200 <= BLOCK for size, each in zip(sizes, scenarios, strict=True))


def test_a_batch_that_strays_from_the_graph_stops_the_simulation(monkeypatch):
    monkeypatch.setattr(batch, "response", lambda values, baseline, method: 1.0001 * (values - baseline))
    with pytest.raises(RuntimeError, match='trial 4, analysis "a" has the estimate'):
        simulate_trials(scenario_with(), range(3, 5))
