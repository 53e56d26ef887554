"""Accelerated EM in resamples, against the plain EM of the trial itself."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from rtbmi.methods.imputation.em import em
from rtbmi.methods.imputation.regression import prior_squares
from rtbmi.methods.imputation.resample_fits import Fitter, Resamples, fit_with_gaps, model_of, resamples_of
from rtbmi.methods.inference.resamples import bootstrap_weights
from trials import plan_for, wide_trial


def bootstrap(sample, resamples, seed=0):
    return bootstrap_weights(np.zeros(len(sample.values), int), resamples, np.random.default_rng(seed))


def by_plain_em(model, weights):
    """Each resample is fitted as a trial of its own, with whole matrices, in which a subject may have several rows."""
    data, ridge, thetas = model.data, model.sample.ridge, []
    for times_drawn in weights.T.astype(int):
        rows = np.repeat(np.arange(len(times_drawn)), times_drawn)
        fit, _ = em(data.design.take(rows), data.values[rows], prior_squares(data.design, data.values, ridge), ridge)
        thetas.append(model.theta(data.restore(fit)))
    return np.hstack(thetas)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 5), st.sampled_from([0.1, 0.3]), st.booleans(), st.sampled_from([0, 4.0]))
def test_ordinary_resamples_get_the_same_fit_in_either_version(seed, visits, gaps, with_factor, ridge):
    plan = plan_for(wide_trial(seed, n=150, visits=visits, gaps=gaps), factors=["SITE"] * with_factor)
    model = model_of(replace(plan.samples[0], ridge=ridge))
    leaving_one_out = 1 - np.eye(150, 6, 1)  # the first leaves out nobody
    for weights, jackknife in ((bootstrap(model.sample, 6, seed), False), (leaving_one_out, True)):
        expected = by_plain_em(model, weights)
        for as_plain_em in (True, False):
            fit = fit_with_gaps(Fitter(model, as_plain_em, jackknife), weights)
            np.testing.assert_allclose(model.theta(fit), expected, atol=1e-5, rtol=0)


def test_resamples_of_many_small_sites_get_the_fit_of_whole_matrices():
    """Each resample loses some sites, and has others in which a visit is only ever a gap."""
    wide = wide_trial(n=150, visits=3, gaps=0.2)
    wide["SITE"] = [f"Site {site}" for site in np.random.default_rng(0).integers(30, size=len(wide))]
    model = model_of(plan_for(wide, factors=["SITE"]).samples[0])
    weights = bootstrap(model.sample, 5)
    expected = by_plain_em(model, weights)
    assert np.isfinite(expected).all()
    fit = fit_with_gaps(Fitter(model, False, False), weights)
    np.testing.assert_allclose(model.theta(fit), expected, atol=1e-5, rtol=0)


def test_the_jackknife_of_a_large_arm_takes_newtons_steps(monkeypatch):
    fitter = Fitter(model_of(plan_for(wide_trial(n=400, gaps=0.2)).samples[0]), True, jackknife=True)
    assert fitter.newton is not None
    steps, weights = count_steps(monkeypatch), 1 - np.eye(400, 50)
    fit = fit_with_gaps(fitter, weights)
    assert sum(steps) <= 4 * 50
    np.testing.assert_allclose(fitter.model.theta(fit), by_plain_em(fitter.model, weights), atol=1e-6, rtol=0)


def count_steps(monkeypatch):
    steps, step = [], Resamples.step
    monkeypatch.setattr(Resamples, "step", lambda *each: steps.append(len(each[-1])) or step(*each))
    return steps


@pytest.mark.slow
def test_slow_em_takes_far_fewer_steps(monkeypatch):
    """Only one subject in 25 has the first visit, so that nearly all that it could tell is missing."""
    wide = wide_trial(n=600, visits=2, dropout=0)
    wide.loc[wide.index >= 48, "Week 1"] = np.nan
    sample = plan_for(wide).samples[0]
    steps, model, weights = count_steps(monkeypatch), model_of(sample), bootstrap(sample, 10)
    fit = fit_with_gaps(Fitter(model, False, False), weights)
    assert sum(steps) / 10 < sample.maximum_likelihood.convergence.iterations / 10  # for each of the ten
    np.testing.assert_allclose(model.theta(fit), by_plain_em(model, weights), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_version_1_finds_and_fails_as_plain_em_where_few_have_every_visit():
    sample = plan_for(wide_trial(n=40, visits=5, gaps=0.3)).samples[0]
    model, weights = model_of(sample), bootstrap(sample, 40)
    expected = by_plain_em(model, weights)
    assert 0 < np.isnan(expected[0]).sum() < 40
    theta = model.theta(fit_with_gaps(Fitter(model, True, False), weights))
    theta[:, np.isnan(theta).any(axis=0)] = np.nan  # one singular regression is enough to fail a resample
    np.testing.assert_allclose(theta, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("factors", [[], ["SITE"]])
def test_the_likelihood_that_guards_acceleration_is_the_observed_datas(factors):
    model = model_of(plan_for(wide_trial(gaps=0.3), factors=factors).samples[0])
    weights, data = bootstrap(model.sample, 1), model.data
    thetas = model.of_trial + np.random.default_rng(0).uniform(0, 0.3, (len(model.of_trial), 2))

    def log_likelihood(theta):
        at = model.parameters(theta[:, None])
        from_residuals = np.linalg.inv(np.eye(3) - at.gamma[..., 0, 0])
        means = data.design.matrix @ at.beta[..., 0, 0] @ from_residuals
        covariance = from_residuals.T @ np.diag(at.sigma.ravel() ** 2) @ from_residuals
        effects = at.beta[1 : data.design.indicators, :, 0, 0] / at.sigma.ravel()
        of_constraints = (effects.sum(axis=0) ** 2).sum() / (len(effects) + 1) / 2  # they pull each sum towards 0
        return -of_constraints + sum(
            w * multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y[seen])
            for w, mean, y, seen in zip(weights[:, 0], means, data.values, model.sample.observed, strict=True)
            if seen.any()
        )

    _, ours = resamples_of(model, weights).step(thetas, np.zeros(2, int))
    assert ours[1] - ours[0] == pytest.approx(log_likelihood(thetas[:, 1]) - log_likelihood(thetas[:, 0]))
