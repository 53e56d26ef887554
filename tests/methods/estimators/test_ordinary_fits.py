"""The quick logistic fits of resamples, against statsmodels and against the careful fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbmi.methods.estimators.responder import model
from rtbmi.methods.estimators.responder.logistic import ordinary_fits
from rtbmi.methods.numerics.design_matrix import make_design
from trials import RULE, THREE, analyse, wide_trial


def fits(design, y, weights):
    xy = np.einsum("np,nr,nrm->prm", design.matrix, weights, y)
    return ordinary_fits(design, xy, weights, xy[:2] / (design.matrix[:, :2].T @ weights)[..., None])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1e-3, 1, 1e4]), st.integers(1, 3))
def test_against_statsmodels(seed, unit, imputations):
    rng = np.random.default_rng(seed)
    arm, baseline = np.arange(200) % 2, rng.standard_normal(200)
    design, weights = make_design(np.eye(2)[arm], unit * baseline, []), rng.poisson(1, (200, 2)).astype(float)
    latent = (arm + baseline + rng.logistic(size=200))[:, None, None] + 0.5 * rng.normal(size=(200, 2, imputations))
    y = (latent > 0).astype(float)
    beta = fits(design, y, weights)
    for r, m in np.ndindex(y.shape[1:]):
        expected = sm.GLM(y[:, r, m], design.matrix, sm.families.Binomial(), freq_weights=weights[:, r]).fit(tol=1e-12)
        np.testing.assert_allclose(design.matrix @ beta[:, r, m], design.matrix @ expected.params, atol=1e-6)


@pytest.mark.parametrize("response", [0, 1])
def test_an_arm_that_responds_as_one_in_a_single_imputation_has_no_fit_there(response):
    rng = np.random.default_rng(0)
    arm = np.arange(60) % 2
    y = (rng.random((60, 1, 1)) < 0.5).repeat(3, axis=2).astype(float)
    y[arm == 1] = response
    y[[1, 3], 0, 1:] = 1 - response
    beta = fits(make_design(np.eye(2)[arm], rng.standard_normal(60), []), y, np.ones((60, 1)))
    assert np.isnan(beta[0, 0]).tolist() == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "factors"), [(-2, []), (-2, ["SITE"]), (-4, ["SITE"]), (-5, [])])
def test_results_are_those_of_the_careful_fits(threshold, factors, monkeypatch):
    """At the lower thresholds, an arm or a site has no responder in some resamples."""
    rule = {**RULE, "threshold": threshold, "adjusted": True}
    keys = {"responder": rule, "factors": factors, "imputations": 4, "resamples": 100}
    wide = wide_trial(arms=THREE, gaps=0.1)
    quick = analyse(wide, **keys)
    monkeypatch.setattr(model, "ordinary_fits", lambda design, xy, *rest: np.full(xy.shape, np.nan))
    np.testing.assert_allclose(quick["se"], analyse(wide, **keys)["se"], rtol=1e-6)
