"""Posterior draws from monotone data, against their closed form."""

import numpy as np
import pytest

import slow
from rtbmi.methods.imputation.draws import fit_model
from trials import plan_for, wide_trial


def test_posterior_draws_have_their_closed_form_moments():
    wide, m = wide_trial(n=25, visits=1), 200_000
    draws = fit_model(plan_for(wide).samples[0], m, 1).parameters
    fit = slow.smf.ols("Q('Week 1') ~ BASE", wide[wide["TRT01P"] == "Placebo"]).fit()
    inflation = fit.df_resid / (fit.df_resid - 2)  # a t distribution's variance
    assert np.mean(draws.sigma**2) == pytest.approx(fit.scale * inflation, rel=0.005)
    np.testing.assert_allclose(np.cov(draws.beta[:, 0, 0]), fit.cov_params() * inflation, rtol=0.02)
    assert (np.abs(draws.beta[:, 0, 0].mean(axis=1) - fit.params) < 4 * fit.bse / np.sqrt(m)).all()
