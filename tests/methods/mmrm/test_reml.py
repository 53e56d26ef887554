"""The REML fit under each covariance structure, against dense matrices, a general optimiser and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

from rtbmi.audit.fingerprint import fingerprint
from rtbmi.methods.contract import CrossCheckError
from rtbmi.methods.estimators.mmrm.cross_check import cross_check
from rtbmi.methods.estimators.mmrm.inference import infer_quantities
from rtbmi.methods.estimators.mmrm.model import quantity_rows
from rtbmi.methods.estimators.mmrm.pattern_sums import summed_adw
from rtbmi.methods.estimators.mmrm.reml import differentiate, evaluate, fit_mmrm
from rtbmi.methods.estimators.mmrm.structures import STRUCTURES
from rtbmi.methods.feasibility.data import check_plan
from rtbmi.methods.pool import analyse_observed
from trials import analyse, endpoint, plan_for, run, to_bds, wide_trial

WIDE = wide_trial(n=20, visits=4, gaps=0.1)
MMRM = {"estimator": "mmrm", "inference": ["satterthwaite"], "covariates": ["AGE"]}
ROWS = to_bds(WIDE).dropna().assign(CHG=lambda rows: rows["AVAL"] - rows["BASE"]).reset_index(drop=True)
FORMULA = "CHG ~ 0 + AVISIT + AVISIT:I(1 * (TRT01P == 'Active')) + AVISIT:BASE + AGE"
OLS = smf.ols(FORMULA, ROWS)
DIFFERENCE = next(i for i, name in enumerate(OLS.exog_names) if "Week 4]" in name and "Active" in name)
VISIT = ROWS["AVISIT"].str[-1].astype(int).to_numpy() - 1
SAME_SUBJECT = ROWS["USUBJID"].to_numpy()[:, None] == ROWS["USUBJID"].to_numpy()
LAG = np.abs(np.arange(4)[:, None] - np.arange(4))

# The SDs and correlations that each has, and its correlation matrix.
PLAIN = {
    "toeph": (4, 3, lambda rho: np.append(1, rho)[LAG]),
    "ar1h": (4, 1, lambda rho: rho**LAG),
    "csh": (4, 1, lambda rho: np.where(LAG, rho, 1)),
    "toep": (1, 3, lambda rho: np.append(1, rho)[LAG]),
    "ar1": (1, 1, lambda rho: rho**LAG),
    "cs": (1, 1, lambda rho: np.where(LAG, rho, 1)),
}


def gls(covariance):
    """Return W, Φ, β and −2 times the REML log-likelihood, from dense matrices."""
    x, y, v = OLS.exog, OLS.endog, covariance[VISIT[:, None], VISIT] * SAME_SUBJECT
    inverse = np.linalg.inv(v)
    phi = np.linalg.inv(x.T @ inverse @ x)
    beta = phi @ x.T @ inverse @ y
    r = y - x @ beta
    constant = (len(y) - len(beta)) * np.log(2 * np.pi)
    return inverse, phi, beta, np.linalg.slogdet(v)[1] - np.linalg.slogdet(phi)[1] + r @ inverse @ r + constant


@pytest.mark.slow
@pytest.mark.parametrize("structure", PLAIN)
def test_each_structure_against_a_general_optimiser(structure):
    sds, correlations, correlation = PLAIN[structure]

    def covariance(theta):
        sd = np.broadcast_to(theta[:sds], 4)
        return np.outer(sd, sd) * correlation(theta[sds:])

    start, bounds = [2.5] * sds + [0.3] * correlations, [(1, 6)] * sds + [(0, 0.6)] * correlations
    best = optimize.minimize(lambda theta: gls(covariance(theta))[-1], start, bounds=bounds, tol=1e-13)
    _, phi, beta, deviance = gls(covariance(best.x))

    results = run(to_bds(WIDE), **MMRM, mmrm={"covariance": [structure]})
    fit, row = results.diagnostics["a"].mmrm, endpoint(results.table)
    assert fit.covariance_parameters == len(start)
    assert fit.minus_2_log_likelihood == pytest.approx(deviance, abs=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance(best.x), rtol=1e-3)
    assert (row["estimate"], row["se"]) == pytest.approx(
        (beta[DIFFERENCE], phi.diagonal()[DIFFERENCE] ** 0.5), abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_derivatives_are_the_deviances(name):
    """The derivatives are compared away from the maximum, where the gradient is not 0."""
    fit, structure = fit_mmrm(plan_for(WIDE, **MMRM, mmrm={"covariance": [name]})), STRUCTURES[name]
    theta = fit.point.theta * np.random.default_rng(0).uniform(0.85, 1.15, len(fit.point.theta))

    def at(theta):
        point = evaluate(fit.model, structure, theta)
        return point.deviance, differentiate(fit.model, structure, point)

    steps = 1e-6 * np.eye(len(theta))
    pairs = [(at(theta + step), at(theta - step)) for step in steps]
    _, analytic = at(theta)
    np.testing.assert_allclose(analytic.gradient, [(up[0] - down[0]) / 2e-6 for up, down in pairs], 1e-5, 1e-5)
    hessian = [(up[1].gradient - down[1].gradient) / 2e-6 for up, down in pairs]
    np.testing.assert_allclose(analytic.hessian, hessian, 1e-5, 1e-3)


@pytest.mark.parametrize("name", ["us", "toeph", "ar1"])
def test_the_sums_over_patterns_are_those_of_plain_products(name):
    rng, structure = np.random.default_rng(0), STRUCTURES[name]
    factors, (a, w) = rng.normal(size=(200, 7)), rng.normal(size=(2, 7, 5, 5))  # The factors take two pieces.
    a, w, d = a + a.mT, w + w.mT, structure.derivatives(rng.random(structure.parameters(5)), 5)
    expected = np.tensordot(factors, a[:, None] @ d @ w[:, None], 1)
    np.testing.assert_allclose(summed_adw(factors, a, d, w), expected, rtol=0, atol=1e-12)


def test_no_result_depends_on_how_many_parameters_are_taken_at_a_time(monkeypatch):
    keys = {**MMRM, "inference": ["kenward-roger"], "factors": ["SITE"]}
    at_once = analyse(WIDE, **keys)
    monkeypatch.setattr("rtbmi.methods.estimators.mmrm.reml.BATCH", 1)
    pd.testing.assert_frame_equal(analyse(WIDE, **keys), at_once, rtol=1e-10)


def test_the_analysis_starts_from_the_maximum_that_the_checks_found(monkeypatch):
    """No subject has both of the first two visits, so the structure that was left must be remembered too."""
    wide = WIDE.copy()
    wide.loc[wide.index % 4 < 2, "Week 1"] = wide.loc[wide.index % 4 >= 2, "Week 2"] = np.nan
    plan = plan_for(wide, **MMRM, mmrm={"covariance": ["us", "csh"]})
    key, afresh = fingerprint(plan), analyse_observed(replace(plan))
    assert not check_plan(plan)
    assert fingerprint(plan) == key
    assert not replace(plan, trial=plan_for(WIDE, **MMRM).trial).kept

    monkeypatch.delattr("rtbmi.methods.estimators.mmrm.reml._maximise")
    result = analyse_observed(plan)
    pd.testing.assert_frame_equal(result.table, afresh.table, check_exact=True)
    assert (result.diagnostics, result.findings) == (afresh.diagnostics, afresh.findings)
    assert result.diagnostics.mmrm.structure == "csh"


def test_compound_symmetry_is_a_random_intercept():
    theirs = smf.mixedlm(FORMULA, ROWS, groups="USUBJID").fit(reml=True, gtol=1e-8)
    results = run(to_bds(WIDE), **MMRM, mmrm={"covariance": ["cs"]})
    assert endpoint(results.table)["estimate"] == pytest.approx(theirs.fe_params.iloc[DIFFERENCE], abs=1e-5)
    assert results.diagnostics["a"].mmrm.minus_2_log_likelihood == pytest.approx(-2 * theirs.llf, abs=1e-6)


def test_the_sandwich_and_its_degrees_of_freedom():
    results = run(to_bds(WIDE), **{**MMRM, "inference": ["sandwich"]})
    inverse, phi, _, _ = gls(np.array(results.diagnostics["a"].mmrm.covariance))
    x, y = OLS.exog, OLS.endog
    to_residuals = np.eye(len(y)) - x @ phi @ x.T @ inverse
    influence = (phi @ x.T @ inverse)[DIFFERENCE]
    form = to_residuals.T @ (np.outer(influence, influence) * SAME_SUBJECT) @ to_residuals  # the variance is y'Qy
    scaled = form @ np.linalg.inv(inverse)

    row = endpoint(results.table)
    assert row["se"] == pytest.approx(np.sqrt(y @ form @ y), rel=1e-6)
    assert row["df"] == pytest.approx(np.trace(scaled) ** 2 / np.trace(scaled @ scaled), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["kenward-roger", "satterthwaite"])
@pytest.mark.parametrize("visits", [1, 3])
def test_with_nothing_missing_it_is_each_visits_ancova(inference, visits):
    wide, keys = wide_trial(n=12, visits=visits, dropout=0), {"factors": ["SITE"]}
    mixed = analyse(wide, **keys, estimator="mmrm", inference=[inference], mmrm={"by_visit": ["baseline", "SITE"]})
    ancova = analyse(wide, **keys, inference=["rubin"], imputations=2)
    columns = ["estimate", "se", "df", "p_value"]
    np.testing.assert_allclose(mixed[columns], ancova[columns], rtol=1e-6, atol=1e-9)


def steep_slopes(seed, visits):
    """Each subject's values lie almost on a line of their own, so a visit is almost a function of two others."""
    rng, n = np.random.default_rng(seed), 100
    baseline, slope = rng.normal(50, 10, n), rng.normal(0, 20, n)
    values = (baseline + rng.normal(0, 5, n))[:, None] + slope[:, None] * np.arange(1, visits + 1)
    values += rng.normal(0, 0.2, (n, visits))
    subjects = {"USUBJID": range(n), "TRT01P": ["Placebo", "Active"] * (n // 2), "BASE": baseline}
    return pd.DataFrame({**subjects, **{f"Week {k + 1}": values[:, k] for k in range(visits)}})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("visits", [3, 6])
def test_very_high_correlations_give_each_visits_ancova(seed, visits):
    wide = steep_slopes(seed, visits)
    assert np.linalg.eigvalsh(wide.filter(like="Week").corr())[0] < 1e-4
    row = endpoint(analyse(wide, estimator="mmrm", inference=["kenward-roger"]))
    theirs = smf.ols(f"Q('Week {visits}') ~ I(1 * (TRT01P == 'Active')) + BASE", wide).fit()
    expected = (theirs.params.iloc[1], theirs.bse.iloc[1], theirs.df_resid)
    assert (row["estimate"], row["se"], row["df"]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["us", "toeph"])
def test_very_high_correlations_with_dropout_converge(structure):
    wide = steep_slopes(0, 6)
    wide.loc[:19, ["Week 5", "Week 6"]] = np.nan
    wide.loc[20:29, "Week 2"] = np.nan
    results = run(to_bds(wide), estimator="mmrm", mmrm={"covariance": [structure, "cs"]})
    assert results.diagnostics["a"].mmrm.structure == structure


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_no_result_depends_on_the_coordinates(name, monkeypatch):
    keys = {**MMRM, "inference": ["kenward-roger"], "mmrm": {"covariance": [name]}}
    in_theta = analyse(WIDE, **keys)
    # The first derivatives must be in θ, since they say which parameter the data leave open.
    monkeypatch.setattr("rtbmi.methods.estimators.mmrm.reml._check_identified", lambda *_: None)
    monkeypatch.setattr("rtbmi.methods.estimators.mmrm.reml.ILL_CONDITIONED", 0)
    columns = ["estimate", "se", "df"]
    np.testing.assert_allclose(analyse(WIDE, **keys)[columns], in_theta[columns], rtol=1e-7)


def test_the_cross_check_notices_a_wrong_estimate():
    plan = plan_for(WIDE, **MMRM)
    fit = fit_mmrm(plan)
    ours = infer_quantities(fit, quantity_rows(fit.model), ("satterthwaite",))
    assert cross_check(fit, ours.estimate, ours.pooled["satterthwaite"].se) < 1e-8
    with pytest.raises(CrossCheckError):
        cross_check(fit, ours.estimate + 1e-4, ours.pooled["satterthwaite"].se)
