"""Responder analyses, against statsmodels' logistic regression."""

import numpy as np
import pytest
from scipy import stats

import slow
from rtbmi.methods.estimators.responder.model import analyse_responders
from rtbmi.methods.estimators.responder.settings import Responder, responds
from rtbmi.methods.inference.resamples import bootstrap_weights
from trials import EXACT, RUBIN, RULE, analyse, datasets, endpoint, plan_for, run, to_bds, wide_trial, with_events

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
    results = run(to_bds(wide), responder=RULE, resamples=30)
    table = results.table
    assert any('no interval for "odds-ratio" of "Active"' in finding.problem for finding in results.findings)
    assert table.query("quantity == 'odds-ratio'")[["estimate", "p_value"]].isna().all(axis=None)
    assert endpoint(table, "risk-difference", "bootstrap").lower > 0


def test_a_value_on_the_threshold_is_on_it():
    y, x = np.array([7.1, 7.3]), np.array([8.1, 8.3])
    assert responds(Responder(of="change", op="<=", threshold=-1), y, x).all()
    assert not responds(Responder(of="change", op="<", threshold=-1), y, x).any()
    assert responds(Responder(of="percent-change", op="<=", threshold=-10), 0.9 * x, x).all()


@pytest.mark.slow
def test_each_of_several_rules_gives_what_it_would_alone():
    rules = [{**RULE, "name": "2"}, {**RULE, "name": "4", "threshold": -4, "adjusted": True}]
    keys = {"imputations": 5, "resamples": 20}
    together = analyse(WIDE, responder=rules, **keys)
    for rule in rules:
        alone = analyse(WIDE, responder=rule, **keys).dropna(subset="responder")
        assert (
            together[together["responder"] == rule["name"]].reset_index(drop=True).equals(alone.reset_index(drop=True))
        )


def test_adjusted_proportions_average_each_subjects_predictions():
    wide = wide_trial(n=200, dropout=0, visits=1)
    keys = {"responder": {**RULE, "adjusted": True, "missing": "non-responder"}, "factors": ["SITE"]}
    table = analyse(wide, inference=["rubin", "jackknife"], imputations=2, **keys)
    data = wide.assign(y=((wide["Week 1"] - wide["BASE"]).round(9) <= -2).astype(int))
    fit = slow.smf.logit("y ~ TRT01P + BASE + SITE", data).fit(disp=0, tol=1e-12)
    active, placebo = (fit.predict(data.assign(TRT01P=arm)).mean() for arm in ("Active", "Placebo"))
    for quantity, wanted in (("adjusted-proportion", active), ("adjusted-risk-difference", active - placebo)):
        by_formula, by_jackknife = (endpoint(table, quantity, name) for name in ("rubin", "jackknife"))
        assert by_formula.estimate == pytest.approx(wanted, abs=1e-8)
        assert by_formula.se == pytest.approx(by_jackknife.se, rel=0.03)


def test_an_arm_with_no_responder_still_has_an_adjusted_difference():
    wide = wide_trial(dropout=0, visits=1)
    wide.loc[wide["TRT01P"] == "Placebo", "Week 1"] += 50
    table = analyse(wide, responder={**RULE, "adjusted": True}, resamples=30)
    data = wide.assign(y=((wide["Week 1"] - wide["BASE"]).round(9) <= -2).astype(int))
    fit = slow.smf.logit("y ~ BASE", data.query("TRT01P == 'Active'")).fit(disp=0)
    for inference in ("rubin", "bootstrap"):
        row = endpoint(table, "adjusted-risk-difference", inference)
        assert row.estimate == pytest.approx(fit.predict(data).mean(), abs=1e-6)
        assert 0 < row.lower < row.upper < 1


def test_non_responder_imputation_needs_no_draws():
    row = endpoint(analyse(WIDE, responder={**RULE, "missing": "non-responder"}, **EXACT), "proportion")
    assert row.estimate == pytest.approx(((WIDE["Week 3"] - WIDE["BASE"]).round(9) <= -2)[ACTIVE].mean())


def test_a_failure_is_no_response_whatever_was_measured():
    wide, bds, _ = with_events(wide_trial(dropout=0))
    rule = {**RULE, "failures": ["adverse event", "Death"]}
    results = run(bds, responder=rule, events={"reason": "REASON"}, **RUBIN)
    measured = (wide["Week 3"] - wide["BASE"]).round(9) <= -2
    counted = measured & (wide["REASON"] != "Adverse Event")
    assert endpoint(results.table, "proportion").estimate == pytest.approx(counted[ACTIVE].mean())
    assert counted[ACTIVE].sum() < measured[ACTIVE].sum()
    assert [f.problem for f in results.findings if "failures" in f.place] == ['No subject has an event for "Death".']
