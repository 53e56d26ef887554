"""What must hold of every registered estimator."""

from dataclasses import replace

import numpy as np
import pytest

from rtbmi.methods.completed import fit_one_by_one
from rtbmi.methods.contract import all_estimators, estimators_of
from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.inference.resamples import bootstrap_weights
from rtbmi.schemas.study import Analysis
from trials import RULE, THREE, plan_for, wide_trial

POOLED = {"Pooled": {"Low": 0.5, "High": 0.5, "Placebo": -1}}
DOSES = {"Placebo": 0, "Low": 10, "High": 40}
TERMS = {"covariates": ["AGE"], "factors": ["SITE"], "contrasts": POOLED}

# For each estimator that has a batched fit, by its name: analyses that between them take every path through it.
ANALYSES = {
    "means": [
        {**TERMS, "average": {"Late": ["Week 2", "Week 3"]}},
        {**TERMS, "variance": "hc3", "lsmeans": "equal", "response": "percent-change"},
        {**TERMS, "interactions": True, "transform": "log"},
        {**TERMS, "analysis_model": "mmrm", "average": {"Late": ["Week 2", "Week 3"]}},
        {**TERMS, "analysis_model": "mmrm", "mmrm": {"covariance": "ar1h", "by_arm": True}, "transform": "log"},
    ],
    "ranks": [
        {"ranks": True, "better": "lower", "strata": ["SITE"], "response": "percent-change"},
        {"ranks": True, "transform": "log", "ranks_round_to": 0.5},
    ],
    "dose slopes": [
        {**TERMS, "doses": DOSES, "average": {"Late": ["Week 2", "Week 3"]}, "interactions": True},
        {**TERMS, "doses": DOSES, "variance": "hc3", "response": "percent-change"},
    ],
    "responders": [
        {**TERMS, "responder": {**RULE, "adjusted": True, "round_to": 1.0}},
        {**TERMS, "strata": ["SITE"], "responder": {**RULE, "stratified": True, "firth": True, "adjusted": True}},
        {"transform": "log", "responder": [{**RULE, "name": "a"}, {**RULE, "name": "b", "missing": "non-responder"}]},
    ],
}
BATCHED = {estimator.name: estimator for estimator in reversed(all_estimators()) if estimator.batched}


def assert_batched_is_plain(estimator, keys):
    """Three imputations are fitted in the trial itself, with variances, and then under four resamples' weights."""
    plan = plan_for(wide_trial(n=60, arms=THREE), imputations=3, **keys)
    completed, quantities = complete_block(plan, fit_models(plan), range(3)), plan.quantities_of(estimator)

    in_trial = plan.completed_data(completed)
    batched, plain = estimator.batched(in_trial, True), fit_one_by_one(estimator, in_trial, quantities)
    assert np.isfinite(plain.variance).all()
    np.testing.assert_allclose(batched.estimate, plain.estimate, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(batched.variance, plain.variance, rtol=1e-7)

    weights = bootstrap_weights(plan.trial.arm, 4, np.random.default_rng(0))
    resampled = plan.completed_data([np.repeat(values, 4, axis=2) for values in completed], weights)
    plain = fit_one_by_one(estimator, resampled, quantities)
    assert np.isfinite(plain.estimate).all()
    np.testing.assert_allclose(estimator.batched(resampled, False).estimate, plain.estimate, rtol=1e-6, atol=1e-8)


def test_every_batched_fit_has_analyses_to_be_tried_on():
    assert set(BATCHED) == set(ANALYSES)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "keys"), [(name, keys) for name, analyses in ANALYSES.items() for keys in analyses])
def test_a_batched_fit_gives_what_the_plain_one_does(name, keys):
    analysis = Analysis(id="a", visits=["1"], reference="0", **keys)
    (used,) = (estimator for estimator in estimators_of(analysis) if estimator.name == name)
    assert_batched_is_plain(used, keys)


def test_a_batched_fit_that_overlooks_the_weights_is_caught():
    right = BATCHED["means"]

    def careless(data, with_variance):
        return right.batched(replace(data, weights=np.ones_like(data.weights)), with_variance)

    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_batched_is_plain(replace(right, batched=careless), {})


@pytest.mark.parametrize("estimator", all_estimators(), ids=lambda estimator: estimator.title)
def test_it_can_be_fitted(estimator):
    assert bool(estimator.fit) != bool(estimator.observed)


def test_the_means_come_first():
    gives_means = [estimator.gives_means for estimator in all_estimators()]
    assert gives_means == sorted(gives_means, reverse=True)
