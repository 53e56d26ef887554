"""Responder analyses, against statsmodels' logistic regression."""

import numpy as np
import pytest
from scipy import stats

import slow
from rtbmi.methods.estimators.responder import analyse_responders, responds
from rtbmi.methods.inference.bootstrap import bootstrap_weights
from rtbmi.schemas.study import Responder
from trials import RULE, analyse, datasets, endpoint, plan_for, wide_trial

WIDE = wide_trial(gaps=0.1)
ACTIVE = (WIDE["TRT01P"] == "Active").to_numpy()


def test_responders_against_statsmodels():
    m, keys = 8, {"responder": RULE, "factors": ["SITE"], "imputations": 8}
    table, found = analyse(WIDE, inference=["rubin"], **keys), []
    for y in datasets(WIDE, **keys)[:, -1].T:
        data = WIDE.assign(y=((y - WIDE["BASE"]).round(9) <= -2).astype(int), active=ACTIVE.astype(int))
        fit = slow.smf.logit("y ~ active + BASE + SITE", data).fit(disp=0, tol=1e-12)
        p0, p1 = data.groupby("active")["y"].mean()
        variances = [p1 * (1 - p1) / 40, (p1 * (1 - p1) + p0 * (1 - p0)) / 40, fit.bse["active"] ** 2]
        found.append([[p1, p1 - p0, fit.params["active"]], variances])
    estimates, variances = np.array(found).transpose(1, 2, 0)
    se = np.sqrt(variances.mean(axis=1) + (1 + 1 / m) * estimates.var(axis=1, ddof=1))
    share, difference, odds = (endpoint(table, name) for name in ("proportion", "risk-difference", "odds-ratio"))
    np.testing.assert_allclose([share.estimate, difference.estimate, np.log(odds.estimate)], estimates.mean(axis=1))
    np.testing.assert_allclose([share.se, difference.se, odds.se], se, rtol=1e-5)
    assert odds.upper == pytest.approx(odds.estimate * np.exp(stats.t.ppf(0.975, odds.df) * odds.se))


def test_responders_in_a_resample_with_a_level_that_never_responds():
    wide = wide_trial(n=80, dropout=0, visits=1)
    wide.loc[wide["SITE"] == "West", "Week 1"] += 50
    plan = plan_for(wide, responder=RULE, factors=["SITE"])
    weights = bootstrap_weights(plan.trial.arm, 1, np.random.default_rng(0))
    nothing_imputed = [np.empty((1, 0, 1, 1))] * 2
    ours = analyse_responders(plan.completed_data(nothing_imputed, weights), with_variance=False)
    data = wide.loc[wide.index.repeat(weights[:, 0].astype(int))].query("SITE != 'West'")
    data = data.assign(y=((data["Week 1"] - data["BASE"]).round(9) <= -2).astype(int))
    fit = slow.smf.logit("y ~ TRT01P + BASE + SITE", data).fit(disp=0)
    assert ours.estimate[-1, 0, 0] == pytest.approx(-fit.params["TRT01P[T.Placebo]"], abs=1e-5)


def test_an_arm_with_no_responder_has_no_odds_ratio():
    wide = wide_trial(dropout=0, visits=1)
    wide.loc[wide["TRT01P"] == "Placebo", "Week 1"] += 50
    table = analyse(wide, responder=RULE, resamples=30)
    assert table.query("quantity == 'odds-ratio'")[["estimate", "p_value"]].isna().all(axis=None)
    assert endpoint(table, "risk-difference", "bootstrap").lower > 0


def test_a_value_on_the_threshold_is_on_it():
    y, x = np.array([7.1, 7.3]), np.array([8.1, 8.3])
    assert responds(Responder(of="change", op="<=", threshold=-1), y, x).all()
    assert not responds(Responder(of="change", op="<", threshold=-1), y, x).any()
    assert responds(Responder(of="percent-change", op="<=", threshold=-10), 0.9 * x, x).all()
