"""One graph serves `analyze` and simulations, and nothing in it is fitted twice."""

import numpy as np
import pytest

from calls import count_calls
from rtbmi.methods.graph import Runner, call, run_analysis
from rtbmi.methods.imputation.em import em, few_have_every_visit
from rtbmi.methods.simulation.outcomes import analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from trials import RUBIN, analyse, plan_for, wide_trial


def test_the_steps_and_their_order():
    steps = []

    def noting(label, function, *arguments):
        steps.append(function.__name__)
        return call(label, function, *arguments)

    run_analysis(plan_for(wide_trial(), imputations=5, resamples=600), Runner(noting))
    assert steps == [
        *["fit_model"] * 2,
        *["impute_block"] * 2,
        "strategy_block",
        "analyse_block",
        *["resample_chunk"] * 2,
        "pool_analysis",
    ]


def test_a_simulated_trial_gets_the_numbers_of_a_real_one():
    plan = plan_for(wide_trial(gaps=0.1), imputations=10, resamples=30)
    real = run_analysis(plan).table.query("visit == 'Week 3'")
    simulated = analyse_trial(endpoint_plan(plan.trial, plan.method))
    np.testing.assert_allclose(np.tile(simulated.estimate, 2), real["estimate"], rtol=1e-12)
    np.testing.assert_allclose(simulated.se.ravel(), real["se"], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "decides_on_a_prior"), [(40, False), (16, True)])
def test_em_runs_once_for_each_model(n, decides_on_a_prior, monkeypatch):
    wide = wide_trial(n=n, dropout=0, gaps=0.2)
    samples = plan_for(wide, strategy="mar").samples.values()
    assert [few_have_every_visit(sample) for sample in samples] == [decides_on_a_prior] * 2
    calls = count_calls(monkeypatch, em)
    analyse(wide, strategy="mar", **RUBIN)
    assert len(calls) == 2
