"""Contrasts, averages and the ANCOVA's variances, in complete data, against statsmodels."""

import numpy as np
import pytest

import slow
from trials import RUBIN, THREE, analyse, endpoint, run, to_bds, wide_trial

WHOLE = wide_trial(arms=THREE, dropout=0)
POOLED = {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}}


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["model", "hc0", "hc1", "hc2", "hc3"])
def test_a_contrast_of_an_average(variance):
    keys = {"contrasts": POOLED, "average": {"Late": ["Week 2", "week 3"]}, "factors": ["SITE"], "variance": variance}
    row = endpoint(analyse(WHOLE, **keys, **RUBIN), "contrast")
    data = WHOLE.assign(y=(WHOLE["Week 2"] + WHOLE["Week 3"]) / 2 - WHOLE["BASE"])
    cov_type = "nonrobust" if variance == "model" else variance.upper()
    fit = slow.smf.ols("y ~ 0 + TRT01P + BASE + SITE", data).fit(cov_type=cov_type, use_t=True)
    wanted = fit.t_test([[0.5, 0.5, -1, 0, 0, 0]])  # High, Low, Placebo
    assert (row.visit, row.arm) == ("Late", "Both")
    assert (row.estimate, row.se, row.df) == pytest.approx((wanted.effect[0], wanted.sd[0, 0], fit.df_resid))


def test_hc3_with_a_subject_who_is_fitted_exactly():
    wide = WHOLE.assign(SITE=WHOLE["SITE"].mask(WHOLE.index == 0, "Alone"))
    with_them = endpoint(analyse(wide, factors=["SITE"], variance="hc3", **RUBIN))
    without = endpoint(analyse(wide[1:], factors=["SITE"], variance="hc3", **RUBIN))
    assert (with_them.estimate, with_them.se) == pytest.approx((without.estimate, without.se))


def test_interactions_are_centred_and_allow_for_the_estimated_means():
    wide = wide_trial(n=300, dropout=0, visits=1)
    active = (wide["TRT01P"] == "Active").astype(int)
    wide["Week 1"] += 2 * active * (wide["BASE"] - 20)  # slopes so far apart that the means' variance dominates
    table = analyse(wide, interactions=True, inference=["rubin", "jackknife"], imputations=2)
    data = wide.assign(y=wide["Week 1"] - wide["BASE"], active=active, x=wide["BASE"] - wide["BASE"].mean())
    fit = slow.smf.ols("y ~ active * x", data).fit(cov_type="HC0")

    by_formula, by_jackknife = (endpoint(table, inference=name) for name in ("rubin", "jackknife"))
    assert by_formula.estimate == pytest.approx(fit.params["active"])
    assert by_formula.se == pytest.approx(by_jackknife.se, rel=0.01)
    assert by_formula.se > 1.3 * fit.bse["active"]


@pytest.mark.parametrize("keys", [{"variance": "hc0"}, {"interactions": True}])
def test_a_variance_that_is_too_small_in_a_small_trial_is_a_warning(keys):
    def warnings(n):
        findings = run(to_bds(wide_trial(n=n, dropout=0)), factors=["SITE"], **keys, **RUBIN).findings
        return [finding.problem for finding in findings if "too narrow" in finding.problem and "few" in finding.problem]

    assert warnings(15)
    assert not warnings(60)


def test_a_contrast_has_the_margin_of_a_difference():
    table = analyse(WHOLE, contrasts={"Same": {"Low": 1, "Placebo": -1}}, better="higher", margin=9.0, **RUBIN)
    contrast, difference = endpoint(table, "contrast"), endpoint(table)
    assert difference.arm == "Low"
    assert contrast.conclusion == difference.conclusion == "non-inferior"
    np.testing.assert_allclose(contrast.p_noninferiority, difference.p_noninferiority)
