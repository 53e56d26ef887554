"""Many visits with gaps: a weak ridge prior where the likelihood has no maximum, and only there."""

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS

import rtbmi
import slow
from rtbmi.methods.imputation import em
from trials import RUBIN, endpoint, plan_for, study, to_bds, visits_of, wide_trial


def weekly(visits=12, n=30, gaps=0.2):
    return wide_trial(visits=visits, n=n, dropout=0.01, gaps=gaps)


def run(wide, **keys):
    return rtbmi.analyze(study(visits_of(wide), **keys), bds=to_bds(wide))


def posterior_mode(x, y, subjects):
    """Run EM with full covariance matrices, in which Σ = (residual products + ε·D) / (n + ε), with D diagonal."""
    seen = [~np.isnan(column) for column in y.T]
    prior = np.diag([OLS(column[rows], x[rows]).fit().scale for column, rows in zip(y.T, seen, strict=True)])
    b, covariance = np.linalg.lstsq(x, np.where(np.isnan(y), np.nanmean(y, 0), y))[0], prior
    for _ in range(300):
        filled, left = slow.condition(y, x @ b, covariance)
        b = np.linalg.lstsq(x, filled)[0]
        residual = filled - x @ b
        covariance = (residual.T @ residual + left.sum(axis=0) + subjects * prior) / (len(y) + subjects)
    return filled


@pytest.mark.slow
def test_conditional_means_are_those_of_the_posterior_mode():
    wide = weekly()
    done, visits = wide.copy(), visits_of(wide)
    for _, arm in wide.groupby("TRT01P"):
        done.loc[arm.index, visits] = posterior_mode(slow.design(arm), arm[visits].to_numpy(), em.PRIOR_SUBJECTS)
    results = run(wide, estimator="conditional-mean", resamples=20)
    slow.assert_estimates(results.table, slow.returned(wide, done))
    assert [fit.ridge for fit in results.diagnostics["a"].models] == [em.PRIOR_SUBJECTS] * 2
    assert sum("ridge prior" in finding.problem for finding in results.findings) == 2

    drawn = endpoint(run(wide, inference=["rubin"], imputations=40).table)
    assert abs(drawn.estimate - endpoint(results.table).estimate) < 4 * drawn.mc_error


def test_a_model_with_a_fit_gets_no_prior():
    samples = plan_for(weekly(visits=8, n=60)).samples.values()
    assert all(em.few_have_every_visit(sample) and not sample.ridge for sample in samples)


def test_a_prior_hides_neither_a_repeated_visit_nor_a_barely_observed_one():
    repeated, bare = weekly(), weekly()
    repeated["Week 5"] = repeated["Week 4"] + 1
    bare.loc[12:, "Week 5"] = np.nan
    for wide in (repeated, bare):
        with pytest.raises(rtbmi.InputError, match=r'visit "Week \d+": (Only|The imputation model has no unique fit)'):
            run(wide, **RUBIN)


@pytest.mark.slow
def test_resamples_get_the_prior_when_only_they_need_it():
    results = run(weekly(visits=7, n=36), estimator="conditional-mean", inference=["bootstrap"], resamples=40)
    diagnostics = results.diagnostics["a"]
    assert not any(fit.ridge for fit in diagnostics.models)
    assert [(used.inference, used.ridge, used.failed) for used in diagnostics.resampling] == [("bootstrap", True, 0)]
    assert any("the bootstrap needed a weak ridge prior" in finding.problem for finding in results.findings)
