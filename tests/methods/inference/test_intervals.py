"""The t intervals of resampling, and the bootstrap within strata."""

import numpy as np
import pytest
from scipy import stats
from worlds import World, as_trial, draw, plan_of

from ordinary import EXACT, analysed, caution_on, keys_in, row_of, trial_of, warnings_of
from rtbmi.methods.inference.resamples import merged_strata, stratified_weights
from rtbmi.methods.inference.resampling import joined_replicates, resample_all
from rtbmi.methods.simulation.outcomes import analyse_trial

BOOTSTRAP = {"estimator": "conditional-mean", "resamples": 400}
WEIGHT = World((150, 150), correlation=0.97, strata=2, stopping=(0.3, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["bootstrap", "jackknife"])
def test_the_t_interval_has_satterthwaites_degrees_of_freedom(inference):
    drawn, data = trial_of(World((30, 60, 45)))
    keys = {"inference": [inference], "contrasts": {"Both": {"Drug": 0.5, "High": 0.5, "Placebo": -1}}}
    results, released = analysed(data, **keys), analysed(data, version=2, **keys)
    np.testing.assert_array_equal(results.table[["estimate", "se"]], released.table[["estimate", "se"]])

    n = np.bincount(drawn.arm, ~np.isnan(drawn.observed[:, -1]))
    for quantity, arm, c in (
        ("lsmean", "Drug", [0, 1, 0]),
        ("difference", "Drug", [-1, 1, 0]),
        ("contrast", "Both", [-1, 0.5, 0.5]),
    ):
        row, shares = row_of(results, quantity, arm), np.square(c) / n
        assert row.df == pytest.approx(shares.sum() ** 2 / (shares**2 / (n - 2)).sum())
        assert (row.lower, row.upper) == pytest.approx(stats.t.interval(0.95, row.df, row.estimate, row.se))
        assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.estimate) / row.se, row.df))


def test_a_small_trial_is_warned_of_the_expanded_interval():
    _, data = trial_of(World((24, 24), stopping=(0.15, 0.15)))
    expanded = analysed(data, version=2)
    mended = analysed(data, version=2, **keys_in(caution_on(expanded, "interval").remedy))
    assert row_of(mended).upper - row_of(mended).lower < 0.95 * (row_of(expanded).upper - row_of(expanded).lower)
    assert not warnings_of(mended)


def test_the_robust_interval_takes_its_se_from_the_quartiles():
    trial = as_trial(draw(World((30, 30)), np.random.default_rng(0)))
    plan = plan_of(trial, 0, interval="robust-t", **BOOTSTRAP)
    replicates = joined_replicates(resample_all(plan, "bootstrap")).estimates
    assert analyse_trial(plan).se[0] == pytest.approx(stats.iqr(replicates, axis=1, scale="normal", nan_policy="omit"))


def test_wild_resamples_are_a_warning():
    """Two subjects carry a covariate's slope. With one of them alone, and tiny noise in the rest, it runs wild."""
    _, (bds, adsl) = trial_of(World((40, 40)))
    seen = adsl["USUBJID"].isin(bds.query("AVISIT == 'Week 12'")["USUBJID"])
    carriers = seen & (seen.groupby(adsl["TRT01P"]).cumsum() <= 3)
    adsl["DOSE"] = np.random.default_rng(0).normal(0, 1e-3, len(adsl)) + (carriers | ~seen)
    keys = {"strategy": "mar", "ancillary": {"covariates": ["DOSE"]}, **BOOTSTRAP}
    plain = analysed((bds, adsl), **keys)
    robust = analysed((bds, adsl), **keys, **keys_in(caution_on(plain, "interval").remedy))
    assert row_of(plain).se > 10 * row_of(robust).se
    assert not warnings_of(robust)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"interval": "robust-t"},
        {"strata": ["SEX"]},
        {"inference": ["rubin"], "transform": "log"},
        {"response": "percent-change", "transform": "log", "inference": ["rubin"]},
    ],
)
def test_a_tipping_cell_is_the_run_with_that_delta(keys):
    _, data = trial_of(World((40, 40), (0, -1), sd_of_logs=0.2))
    (cell,) = analysed(data, tipping={"Drug": [0.5, 0.5, 1]}, **keys).tipping.query("primary").itertuples()
    row = row_of(analysed(data, delta={"Drug": 0.5}, **keys))
    assert (cell.estimate, cell.se, cell.lower, cell.p_value) == pytest.approx(
        (row.estimate, row.se, row.lower, row.p_value)
    )


@pytest.mark.parametrize("strata", [2, 8, 50])
def test_every_weight_has_a_mean_and_a_variance_of_one(strata):
    drawn = draw(World((110, 110), sites=strata), np.random.default_rng(0))
    weights = stratified_weights(drawn.arm, merged_strata(drawn.arm, drawn.stratum), 4000, np.random.default_rng(0))
    assert weights.min() >= 0
    assert (weights.mean(), weights.var(axis=1).mean()) == pytest.approx((1, 1), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [WEIGHT, World((100, 100), correlation=0.9, sites=50), World((80, 80), (0, -3), strata=2, correlation=0.97)],
)
def test_the_se_within_strata_is_that_over_trials(world):
    rng = np.random.default_rng(0)
    plans = (
        plan_of(as_trial(draw(world, rng), True), seed, estimator="conditional-mean", resamples=12)
        for seed in range(400)
    )
    estimate, se = np.array([(each.estimate[-1], each.se[0, -1]) for each in map(analyse_trial, plans)]).T
    assert np.sqrt(np.mean(se**2)) / estimate.std() == pytest.approx(1, abs=0.11)  # three Monte Carlo errors


@pytest.mark.slow
@pytest.mark.parametrize("as_factor", [False, True])
def test_strata_that_no_key_names_are_a_warning(as_factor):
    _, (bds, adsl) = trial_of(WEIGHT)
    data = bds, adsl if as_factor else adsl.rename(columns={"BLOCKGR": "STRATAR"})
    keys = {"factors": ["BLOCKGR"] * as_factor, **BOOTSTRAP}
    plain = analysed(data, version=2, **keys)
    stratified = analysed(data, version=2, **keys, **keys_in(caution_on(plain, "strata").remedy))
    assert row_of(stratified).estimate == row_of(plain).estimate
    assert row_of(stratified).se < 0.85 * row_of(plain).se
    assert not warnings_of(stratified)


@pytest.mark.slow
def test_what_is_done_with_strata_is_said():
    _, (bds, adsl) = trial_of(WEIGHT)
    assert "The jackknife ignores" in caution_on(analysed((bds, adsl), strata=["BLOCKGR"], **EXACT), "strata").problem

    adsl.loc[:2, "BLOCKGR"] = ["Rare", "Rarer", "Rarest"]
    said = " ".join(map(str, analysed((bds, adsl), strata=["BLOCKGR"]).findings))
    assert "3 of the 5 strata have fewer than 2 subjects in some arm" in said
