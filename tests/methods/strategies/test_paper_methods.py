"""The paper's other methods, against their formulas and the plain version in `slow`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rtbmi
import slow
from rtbmi.methods.estimators.responder import analyse_responders, responds
from rtbmi.methods.imputation.matching import match_baselines
from rtbmi.methods.impute import follow_strategies
from rtbmi.methods.inference.resampling import bootstrap_weights
from rtbmi.methods.numerics.random_streams import Chance
from rtbmi.schemas.study import Responder
from trials import EXACT, RUBIN, analyse, datasets, endpoint, plan_for, study, to_bds, visits_of, wide_trial

WIDE = wide_trial(gaps=0.1)
LOST = WIDE["Week 3"].isna().to_numpy()
ACTIVE = (WIDE["TRT01P"] == "Active").to_numpy()


def test_rtb_variance_is_equation_7():
    mar, ours = (datasets(WIDE, strategy=name, imputations=4)[:, -1] for name in ("mar", "rtb-variance"))
    arm = mar[ACTIVE]
    expected = (mar - arm.mean(axis=0)) * WIDE["BASE"].std() / arm.std(axis=0, ddof=1) + WIDE["BASE"].mean()
    np.testing.assert_allclose(ours[LOST & ACTIVE], expected[LOST & ACTIVE])


def test_rtb_variance_in_a_resample_is_that_of_the_repeated_subjects():
    plan = plan_for(WIDE, strategy="rtb-variance")
    weights, arm = bootstrap_weights(plan, 1, np.random.default_rng(0)), plan.arms[1]
    mar = datasets(WIDE, strategy="mar", imputations=2)
    parts = [mar[a.rows[: a.incomplete]].swapaxes(0, 1)[:, :, None] for a in plan.arms]
    ours = follow_strategies(plan, {}, parts, weights, Chance())[1][-1, 0, 0, 0]
    counts = weights[:, 0].astype(int)
    y, x = mar[:, -1, 0].repeat(counts * ACTIVE), WIDE["BASE"].repeat(counts)
    assert ours == pytest.approx((mar[arm.rows[0], -1, 0] - y.mean()) * x.std() / y.std(ddof=1) + x.mean())


@pytest.mark.parametrize("name", ["rtb-zhang", "rtb-quan", "rtb-bivariate", "bocf"])
def test_draws_have_the_stated_mean_and_sd(name):
    x, arm, m = WIDE["BASE"], WIDE[ACTIVE], 20_000
    mean, sd = {
        "rtb-zhang": (x, (arm["Week 3"] - arm["BASE"]).std()),
        "rtb-quan": (x, np.sqrt(2 * ((arm["Week 1"] - arm["BASE"]) ** 2).mean())),
        "rtb-bivariate": (x.mean() + 0.6 * (x - x.mean()), 0.8 * x.std()),
        "bocf": (x, 0),
    }[name]
    keys = {"strategy": name, **({"rho": 0.6} if name == "rtb-bivariate" else {})}
    draws = datasets(WIDE, imputations=m, **keys)[LOST & ACTIVE, -1]
    np.testing.assert_allclose(draws.mean(axis=1), mean[LOST & ACTIVE], atol=4 * sd / m**0.5 + 1e-9)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.02, atol=1e-9)
    done = slow.mar_means(WIDE)
    done[visits_of(WIDE)] = done[visits_of(WIDE)].mask(slow.after_last(WIDE), mean, axis=0)
    slow.assert_estimates(analyse(WIDE, **keys, **EXACT), done)


def test_the_direct_estimator_is_the_share_observed_times_the_mar_change():
    table, mar = analyse(WIDE, estimator="direct", resamples=50), slow.mar_means(WIDE)
    expected = (1 - LOST[ACTIVE].mean()) * (mar["Week 3"] - mar["BASE"])[ACTIVE].mean()
    assert set(table["inference"]) == {"bootstrap"}
    assert endpoint(table, "lsmean").estimate == pytest.approx(expected, abs=1e-6)


def test_bounds_truncate_imputed_values_only():
    free, bounded = datasets(WIDE, imputations=9), datasets(WIDE, imputations=9, bounds=[18, float("inf")])
    missing = WIDE[visits_of(WIDE)].isna().to_numpy()
    assert free[missing].min() < 18
    np.testing.assert_array_equal(bounded, np.where(missing[:, :, None], free.clip(18), free))


@given(st.integers(0, 999), st.integers(1, 6))
def test_matching_picks_evenly_among_the_nearest_with_ties_at_random(seed, k):
    rng = np.random.default_rng(seed)
    baseline, values = rng.integers(0, 9, 12) / 10, rng.integers(-4, 22, 5) / 20
    weights = rng.multinomial(12, np.full(12, 1 / 12), 2).T.astype(float)
    matched = match_baselines(np.tile(values[:, None, None], (2, 4000)), baseline, weights, k, rng)
    for r in range(2):
        donors = baseline.repeat(weights[:, r].astype(int))
        for value, chosen in zip(values, matched[:, r], strict=True):
            distance = np.abs(donors - value).round(9)
            edge = np.sort(distance)[k - 1]
            chance = (distance < edge) + (distance == edge) * (k - (distance < edge).sum()) / (distance == edge).sum()
            for donor in np.unique(baseline):
                assert np.mean(chosen == donor) == pytest.approx(chance[donors == donor].sum() / k, abs=0.04)


def test_matching_in_an_analysis():
    assert np.isin(datasets(WIDE, imputations=9, pmm_donors=3)[LOST, -1], WIDE["BASE"]).all()
    results = rtbmi.analyze(study(pmm_donors=3, imputations=10, resamples=20), bds=to_bds(WIDE))
    assert results.diagnostics["a"].resampling[0].imputations == 10


def test_an_ancillary_parameter_with_its_own_missing_values():
    rng, wide, visits = np.random.default_rng(4), wide_trial(visits=2, dropout=0.2), ["Week 1", "Week 2"]
    other = wide.copy()
    other[visits] = (wide[visits].fillna(25) + rng.normal(0, 2, (80, 2))).mask(rng.random((80, 2)) < 0.15)
    bds = pd.concat([to_bds(wide), to_bds(other).assign(PARAMCD="OTHER")])
    table = rtbmi.analyze(study(2, parameter="SCORE", ancillary={"parameters": ["OTHER"]}, **EXACT), bds=bds).table
    both = wide.assign(Z1=other["Week 1"], Z2=other["Week 2"])
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(both, columns=[*visits, "Z1", "Z2"])))
    assert abs(endpoint(table, "lsmean").estimate - endpoint(analyse(wide, **EXACT), "lsmean").estimate) > 0.01


RULE = {"of": "change", "op": "<=", "threshold": -2}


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
    weights = bootstrap_weights(plan, 1, np.random.default_rng(0))
    ours = analyse_responders(plan.trial, plan.design, Responder(**RULE), plan.trial.outcome[:, :, None], weights)
    data = wide.loc[wide.index.repeat(weights[:, 0].astype(int))].query("SITE != 'West'")
    data = data.assign(y=((data["Week 1"] - data["BASE"]).round(9) <= -2).astype(int))
    fit = slow.smf.logit("y ~ TRT01P + BASE + SITE", data).fit(disp=0)
    assert ours[0, -1, 0, 0] == pytest.approx(-fit.params["TRT01P[T.Placebo]"], abs=1e-5)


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


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"strategy": "rtb-variance", **EXACT}, "not linear"),
        ({"bounds": [0, 30], **EXACT}, "not linear"),
        ({"responder": RULE, "inference": ["jackknife"]}, "jackknife would magnify"),
        ({"estimator": "direct", "strategy": "mar"}, "one of return to baseline"),
        ({"estimator": "direct", "inference": ["rubin"]}, "draws none"),
        ({"bootstrap_imputations": 5, **EXACT}, "draws no imputations"),
        ({"strategy": "rtb-bivariate"}, "needs a correlation"),
        ({"rho": 0.5}, "Only the strategy"),
        ({"strategy": "mar", "pmm_donors": 5}, "does not return to baseline"),
        ({"pmm_donors": 81}, "only 80 baselines"),
        ({"bounds": [3, 2]}, "must be below"),
        ({"bounds": [-3, 3]}, "not of the change"),
        ({"parameter": "SCORE", "ancillary": {"parameters": ["score"]}}, "the outcome itself"),
    ],
)
def test_combinations_that_make_no_sense(keys, why):
    with pytest.raises(rtbmi.InputError, match=why):
        analyse(WIDE, **{**({} if "estimator" in keys else RUBIN), **keys})
