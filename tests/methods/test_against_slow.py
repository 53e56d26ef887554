"""The batched engine against the plain version in `slow`, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import slow
from rtbmi.methods.estimators import ancova
from rtbmi.methods.estimators.cross_check import CrossCheckError
from rtbmi.methods.graph import run_analysis
from rtbmi.methods.imputation.draws import fit_model
from rtbmi.methods.inference import intervals as pool
from rtbmi.methods.inference.resampling import analyse_resamples, bootstrap_weights
from rtbmi.methods.numerics.random_streams import Chance
from trials import EXACT, RUBIN, analyse, datasets, endpoint, plan_for, visits_of, wide_trial

THREE = ("Placebo", "Low", "High")


@pytest.mark.parametrize("return_to", ["pooled", "arm"])
@pytest.mark.parametrize("shape", [{"visits": 1}, {"gaps": 0.0}, {"gaps": 0.25, "visits": 4, "arms": THREE}])
def test_conditional_means(shape, return_to):
    wide = wide_trial(**shape)
    mar = slow.mar_means(wide)
    slow.assert_estimates(analyse(wide, strategy="mar", **EXACT), mar)
    slow.assert_estimates(analyse(wide, return_to=return_to, **EXACT), slow.returned(wide, mar, return_to))


@pytest.mark.parametrize("lsmeans", ["observed", "equal"])
def test_covariates_and_factors(lsmeans):
    wide, terms = wide_trial(gaps=0.15), ["AGE", "SITE"]
    table = analyse(wide, covariates=["AGE"], factors=["SITE"], lsmeans=lsmeans, **EXACT)
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(wide, terms)), terms, lsmeans == "equal")


def test_ancillary_variables_inform_imputation_only():
    wide = wide_trial(gaps=0.1)
    table = analyse(wide, ancillary={"covariates": ["AGE"], "factors": ["SITE"]}, **EXACT)
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(wide, ["AGE", "SITE"])))


def test_a_level_with_no_observation_gets_the_average_effect():
    wide = wide_trial(visits=1)
    lost = wide.index[wide["TRT01P"] == "Active"][:3]
    wide.loc[lost, ["SITE", "Week 1"]] = "East", np.nan
    result = run_analysis(plan_for(wide, strategy="mar", ancillary={"factors": ["SITE"]}, **EXACT))

    seen = wide[wide["TRT01P"] == "Active"].dropna()
    fit = slow.smf.ols("Q('Week 1') ~ BASE + SITE", seen).fit()
    expected = np.mean([fit.predict(wide.loc[lost].assign(SITE=site)) for site in seen["SITE"].unique()], axis=0)
    np.testing.assert_allclose(result.imputed_mean[lost], expected)
    assert [(u.arm, u.level) for u in result.diagnostics.unseen_levels] == [("Active", "East")]


def test_weights_are_the_same_as_repeating_subjects():
    wide = wide_trial(gaps=0.2)
    plan = plan_for(wide, factors=["SITE"], **EXACT)
    weights = bootstrap_weights(plan, 3, np.random.default_rng(1))
    assert (pd.DataFrame(weights).groupby(wide["TRT01P"]).sum() == 40).all(axis=None)
    estimates = analyse_resamples(plan, weights, Chance())
    for r in range(3):
        resample = wide.loc[wide.index.repeat(weights[:, r].astype(int))].reset_index(drop=True)
        expected, _ = slow.ancova(slow.returned(resample, slow.mar_means(resample, ["SITE"])), "Week 3", ["SITE"])
        assert estimates[-1, r, 0] == pytest.approx(expected["difference", "Active"][0], abs=1e-6)


def test_jackknife():
    wide = wide_trial(n=14, visits=2)
    parts = [wide.drop(i) for i in wide.index]
    values = [slow.ancova(slow.returned(p, slow.mar_means(p)), "Week 2")[0]["difference", "Active"][0] for p in parts]
    row, n = endpoint(analyse(wide, **EXACT)), len(wide)
    assert row.se == pytest.approx(np.sqrt((n - 1) / n * np.sum((values - np.mean(values)) ** 2)), abs=1e-6)
    assert row.upper == pytest.approx(row.estimate + stats.norm.ppf(0.975) * row.se)
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate) / row.se))


def test_rubins_rules_on_the_products_own_imputations():
    wide, m = wide_trial(gaps=0.1), 12
    plan = plan_for(wide, covariates=["AGE"], inference=["rubin"], imputations=m, alpha=0.1)
    completed = datasets(wide, covariates=["AGE"], imputations=m)
    observed = wide[visits_of(wide)].notna().to_numpy()
    assert (completed[observed] == wide[visits_of(wide)].to_numpy()[observed, None]).all()

    fits = [slow.ancova(wide.assign(y=y), "y", ["AGE"]) for y in completed[:, -1].T]
    q, se = np.array([fit["difference", "Active"] for fit, _ in fits]).T
    nu, b = fits[0][1], q.var(ddof=1)
    total = np.mean(se**2) + (1 + 1 / m) * b
    lam, r = (1 + 1 / m) * b / total, (1 + 1 / m) * b / np.mean(se**2)
    df = 1 / (lam**2 / (m - 1) + (nu + 3) / ((nu + 1) * nu * (1 - lam)))
    row = endpoint(run_analysis(plan).table)
    expected = [q.mean(), total**0.5, df, q.mean() + stats.t.ppf(0.95, df) * total**0.5, (b / m) ** 0.5]
    np.testing.assert_allclose([row.estimate, row.se, row.df, row.upper, row.mc_error], expected, rtol=1e-9)
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(q.mean()) / total**0.5, df))
    assert row.fmi == pytest.approx((r + 2 / (df + 3)) / (r + 1))


def test_with_nothing_missing_it_is_the_ancova():
    wide = wide_trial(dropout=0, arms=THREE)
    expected, df = slow.ancova(wide, "Week 3", ["SITE"])
    for row in analyse(wide, factors=["SITE"], **RUBIN).query("visit == 'Week 3'").itertuples():
        assert (row.estimate, row.se) == pytest.approx(expected[row.quantity, row.arm])
        assert (row.df, row.mc_error, row.fmi) == (df, 0, 0)


def test_posterior_draws_have_their_closed_form_moments():
    wide, m = wide_trial(n=25, visits=1), 200_000
    draws = fit_model(plan_for(wide).samples[0], m, 1).parameters
    fit = slow.smf.ols("Q('Week 1') ~ BASE", wide[wide["TRT01P"] == "Placebo"]).fit()
    inflation = fit.df_resid / (fit.df_resid - 2)  # a t distribution's variance
    assert np.mean(draws.sigma**2) == pytest.approx(fit.scale * inflation, rel=0.005)
    np.testing.assert_allclose(np.cov(draws.beta[:, 0, 0]), fit.cov_params() * inflation, rtol=0.02)
    assert (np.abs(draws.beta[:, 0, 0].mean(axis=1) - fit.params) < 4 * fit.bse / np.sqrt(m)).all()


def test_data_augmentation_reaches_the_posterior():
    """With gaps only at the first of two visits the data are monotone backwards, so the posterior is known."""
    wide = wide_trial(n=400, visits=2, dropout=0, gaps=0.5)
    gappy = fit_model(plan_for(wide).samples[0], 8000, 1)
    swapped = wide.rename(columns={"Week 1": "Week 2", "Week 2": "Week 1"}).sort_index(axis=1)
    exact = fit_model(plan_for(swapped).samples[0], 8000, 1).parameters
    at = np.array([[1.0, 20.0]])
    ours = gappy.parameters.offset(at)[0].ravel()
    theirs = (exact.offset(at)[1] + exact.gamma[0, 1] * exact.offset(at)[0]).ravel()
    assert gappy.report.augmentation_steps > 5
    assert abs(ours.mean() - theirs.mean()) < 4 * theirs.std() * np.sqrt(2 / 8000)
    assert ours.std() == pytest.approx(theirs.std(), rel=0.04)


def test_expanded_t_interval_and_its_p_value():
    wide = wide_trial()
    row, n = endpoint(analyse(wide, inference=["bootstrap"], resamples=100)), wide["Week 3"].count()
    tail = stats.norm.cdf(n / (n - 2) * stats.t.ppf(0.025, n - 2))
    assert row.df == n - 2
    assert row.upper - row.estimate == pytest.approx(stats.t.isf(tail, n - 2) * row.se)
    pooled = pool.Pooled(np.array([row.se]), np.array([row.df]), expanded=True)
    assert pooled.half_width(row.p_value) == pytest.approx(abs(row.estimate))


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_drawing_in_each_resample_agrees_with_conditional_means(gaps):
    wide = wide_trial(gaps=gaps)
    keys = {"inference": ["bootstrap"], "resamples": 400}
    shortcut, drawn = analyse(wide, **keys), analyse(wide, bootstrap_imputations=100, **keys)
    assert not np.array_equal(drawn["se"], shortcut["se"])
    np.testing.assert_allclose(drawn["se"], shortcut["se"], rtol=0.02)


def test_blocks_of_imputations_pool_as_one(monkeypatch):
    wide = wide_trial(gaps=0.1)
    whole = run_analysis(plan_for(wide, inference=["rubin"], imputations=3000))
    monkeypatch.setattr("rtbmi.methods.plan.BLOCK", 20_000)
    plan = plan_for(wide, inference=["rubin"], imputations=3000)
    parts = run_analysis(plan)
    assert len(plan.imputation_blocks) > 10
    assert (abs(parts.table["estimate"] - whole.table["estimate"]) <= 6 * whole.table["mc_error"]).all()
    np.testing.assert_allclose(parts.imputed_sd, whole.imputed_sd, rtol=0.08)


def test_the_cross_check_stops_a_wrong_ancova(monkeypatch):
    right = ancova.estimate
    monkeypatch.setattr(ancova, "estimate", lambda model, xy: right(model, xy) * (1 + 1e-7))
    with pytest.raises(CrossCheckError):
        analyse(wide_trial(), **RUBIN)
